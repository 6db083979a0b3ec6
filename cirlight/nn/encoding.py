"""What any network needs to know of the columns: normal scores, cycles and categories."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cirlight.common.stats import centre_and_scale

FITTED_ROWS = 200_000
GRID = 256
FEW_VALUES = 6
# A category with this many training rows always gets an embedding.
MANY_ROWS, EMBEDDING = 20, 8


class ColumnKinds(NamedTuple):
    """The columns of the raw features that the network reads. A category has a count of codes."""

    numbers: Sequence[int]
    dates: Sequence[int]
    codes: Mapping[int, int]


def fit_columns(x: Tensor, y: Tensor, kinds: ColumnKinds) -> dict[str, Tensor]:
    """The constants that describe the columns of these training rows.

    Returns:
        dates: The raw columns that are dates, whose cycles follow the raw columns.
        numbers: The columns that vary.
        units: (2, numbers): centre and 1 ÷ scale.
        grid: (2, numbers): the first point of the grid, and 1 ÷ its step.
        scores: (numbers, GRID): the normal score at each point.
        wavy: The numbers with many distinct values.
        incomplete: The numbers that had missing values.
        labels: (3, categorical): the column, its count of codes, its start in `slots`.
        slots: For each column: the embedding of an unseen code, each code, a missing value.
    """
    numbers, dates, codes = kinds
    date_columns = torch.tensor(dates, dtype=torch.int64)
    sample = with_cycles(x[:: math.ceil(len(x) / FITTED_ROWS)], date_columns)
    candidates = [*numbers, *dates, *range(x.shape[1], sample.shape[1])]
    fits = {i: _normal_scores(sample[:, i]) for i in candidates}
    # A constant column stays if it is the only one, since a layer needs an input.
    kept = [i for i, fit in fits.items() if fit[3] + fit[4] > 1] or [0]
    fitted = [fits.get(i) or _normal_scores(torch.zeros(1)) for i in kept]
    units, grid, scores, distinct, incomplete = (
        torch.tensor(np.array(p)) for p in zip(*fitted, strict=True)
    )

    labels, slots, used = [], [torch.zeros(0, dtype=torch.int64)], 0
    for column, count in codes.items():
        labels.append([column, count, sum(map(len, slots))])
        common = _embedded(_positions(x[:, column], torch.tensor(count)), count + 2, y)
        slots.append(torch.where(common, used + common.cumsum(0), used))
        used += int(common.sum()) + 1
    return {
        "dates": date_columns,
        "numbers": torch.tensor(kept),
        "units": units.T.to(x.dtype).contiguous(),
        "grid": grid.T.float().contiguous(),
        "scores": scores.float(),
        "wavy": (distinct > FEW_VALUES).nonzero()[:, 0],
        "incomplete": incomplete.nonzero()[:, 0],
        "labels": torch.tensor(labels, dtype=torch.int64).reshape(-1, 3).T.contiguous(),
        "slots": torch.cat(slots),
    }


def category_slots(own: Any, x: Tensor) -> Tensor:
    """The place of each row's categories among the embeddings."""
    columns, counts, starts = own.labels
    if len(columns) == 0:
        return starts
    return own.slots[starts + _positions(x.index_select(1, columns), counts)]


def look_up(own: Any, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Normal scores, where values are missing, and values in robust units; 0 where missing."""
    missing = (values - values).isnan()
    scaled = ((values - own.units[0]) * own.units[1]).float().masked_fill(missing, 0)
    # The grid is even, so there is no search.
    place = ((_squash(scaled) - own.grid[0]) * own.grid[1]).clamp(0.0, GRID - 1.001)
    whole = place.floor()
    index, table = whole.long(), own.scores.T
    left, right = table[:-1].gather(0, index), table[1:].gather(0, index)
    return torch.addcmul(left, place - whole, right - left).masked_fill(missing, 0), missing, scaled


def _normal_scores(column: Tensor) -> tuple[list[float], list[float], np.ndarray, int, bool]:
    """A column's units, grid and scores, its count of distinct values, and if any is missing."""
    finite = column[column.isfinite()].double()
    centre, scale = centre_and_scale(finite)
    values, counts = np.unique(finite.numpy(), return_counts=True)
    incomplete = len(finite) < len(column)
    if len(values) < 2:
        return [centre, 1.0], [0.0, 1.0], np.zeros(GRID), len(values), incomplete
    shares = counts / len(finite)
    scores = torch.special.ndtri(torch.from_numpy(shares.cumsum() - shares / 2)).numpy()
    places = _squash(torch.from_numpy((values - centre) / scale).clamp(-1e30, 1e30)).numpy()
    table = np.interp(np.linspace(places[0], places[-1], GRID), places, scores - scores @ shares)
    grid = [places[0], (GRID - 1) / (places[-1] - places[0])]
    return [centre, 1 / scale], grid, table, len(values), incomplete


def _squash(values: Tensor) -> Tensor:
    return values.sign() * (values.abs() + 1).log()


def with_cycles(x: Tensor, dates: Tensor) -> Tensor:
    """`x`, then each date's place in its day, its week and its year."""
    if len(dates) == 0:
        return x
    days = x.index_select(1, dates)
    whole = days.floor()
    week, year = whole - 7 * ((whole + 0.5) / 7).floor(), days / 365.2425
    return torch.cat([x, days - whole, week, year - year.floor()], 1)


def _positions(codes: Tensor, counts: Tensor) -> Tensor:
    """0 for an unseen category, code + 1 for a known one, count + 1 for a missing value."""
    known = (codes >= 0) & (codes < counts)
    return torch.where(codes.isnan(), counts + 1, (codes + 1).masked_fill(~known, 0).long())


def _embedded(positions: Tensor, count: int, y: Tensor) -> Tensor:
    """Which categories get an embedding of their own. The others are treated as unseen.

    Thousands of small categories are either what predicts the target or a way to memorise it.
    An analysis of variance on the target's ranks tells which.
    """
    rows = positions.bincount(minlength=count)
    ranks = y.argsort(stable=True).argsort().double()
    ranks = (ranks - ranks.mean()) / ranks.std()
    between = (positions.bincount(ranks, count).square() / rows.clamp(min=1)).sum()
    freedom = int((rows > 0).sum()) - 1
    tells = between > freedom + 2 * math.sqrt(2 * freedom * (1 - freedom / len(y)))
    return rows >= (2 if tells else MANY_ROWS)
