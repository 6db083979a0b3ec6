"""Which columns matter: what changes when one is shuffled among the validation rows."""

from typing import NamedTuple, TypedDict

import torch
from torch import Tensor

from cirlight.conformal.families.tails import median, quantile_spread
from cirlight.data.schema import Schema
from cirlight.model.interval_model import IntervalModel

# Each column takes one pass through the network. About TOTAL_ROWS go through it in all, with
# MIN_ROWS to MAX_ROWS in a pass. A table of more than MAX_COLUMNS is passed over.
TOTAL_ROWS = 30_000
MIN_ROWS = 100
MAX_ROWS = 2000
MAX_COLUMNS = 1000
# So that no outlier rules the mean, an error counts for at most ERROR_CAP times the distance
# from the median within which INLIER_SHARE of the targets lie.
ERROR_CAP = 20
INLIER_SHARE = 0.9
# The features that a horizon computes are shuffled together, under this name.
LAGS_NAME = "(the target's past, and the calendar)"


class ColumnImportance(TypedDict):
    """What shuffling a column does.

    Attributes:
        column: Its name.
        median: The rise in the mean error of the median, as a share of that error.
        width: The mean change in a row's width, up or down, as a share of the mean width.
    """

    column: str
    median: float
    width: float


class _Estimates(NamedTuple):
    """The (n,) medians and widths that a model gives."""

    medians: Tensor
    widths: Tensor


def importance(model: IntervalModel, x: Tensor, y: Tensor) -> list[ColumnImportance]:
    """The columns by their effect on the median, greatest first. x is (n, columns), y is (n,)."""
    positions_by_name = _positions_by_name(model.schema)
    if len(positions_by_name) > MAX_COLUMNS or len(y) < 2:
        return []
    row_count = min(MAX_ROWS, max(MIN_ROWS, TOTAL_ROWS // len(positions_by_name)))
    rows = torch.randperm(len(y), generator=torch.Generator().manual_seed(0))[:row_count]
    x = x.cpu()[rows]
    y = y.cpu().double().reshape(-1)[rows]
    cap = _error_cap(y)

    def mean_error(estimates: _Estimates) -> Tensor:
        return (estimates.medians - y).abs().clamp(max=cap).mean()

    before = _estimate(model, x)
    error = mean_error(before)
    table: list[ColumnImportance] = []
    for name, positions in positions_by_name.items():
        # The rows are in random order, so moving a column on by one row shuffles it.
        shuffled = x.clone()
        shuffled[:, positions] = x[:, positions].roll(1, 0)
        after = _estimate(model, shuffled)
        error_rise = mean_error(after) - error
        width_change = (after.widths - before.widths).abs().mean()
        table.append(
            {
                "column": name,
                "median": _share(error_rise, error),
                "width": _share(width_change, before.widths.mean()),
            }
        )
    return sorted(table, key=lambda column: -column["median"])


def _positions_by_name(schema: Schema) -> dict[str, list[int]]:
    """What to shuffle: the name to show, and the positions of the features that move together."""
    features = schema.features
    positions = {features[i].name: [i] for i in schema.inputs if features[i].is_read}
    lags = [i for i, column in enumerate(features) if column.kind == "lag"]
    if lags:
        positions[LAGS_NAME] = lags
    return positions


def _estimate(model: IntervalModel, x: Tensor) -> _Estimates:
    edges = model.edges(x).cpu().double()
    return _Estimates(median(edges), quantile_spread(edges))


def _error_cap(y: Tensor) -> float:
    """The most that one row's error counts. There is no limit if nearly all targets are equal."""
    spread = float((y - y.median()).abs().quantile(INLIER_SHARE))
    return ERROR_CAP * spread if spread else torch.inf


def _share(part: Tensor, whole: Tensor) -> float:
    return float(part / whole) if whole else 0.0
