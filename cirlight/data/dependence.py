"""Warnings for a table that is split at random, though its rows hang together.

A column of dates or of units shows that. It may be a feature, an ignored column or an index.
"""

from collections.abc import Collection, Mapping

import numpy as np
import polars as pl

from cirlight.common.shell import setting
from cirlight.data import hints
from cirlight.data.drift import drifts
from cirlight.data.kinds import column_of
from cirlight.errors import note, warn
from cirlight.io import cells, dates
from cirlight.io.table import UNNAMED_INDEX

# This many cells of a column that is no feature tell whether it holds dates.
GUESSING_ROWS = 100


def days_among(columns: Mapping[str, pl.Series]) -> dict[str, np.ndarray]:
    """Those of these raw columns that hold dates, as days. No cell is refused: it is just NaN."""
    days = {}
    for name, raw in columns.items():
        if column_of(name, raw.drop_nulls()[:GUESSING_ROWS], quiet=True).kind != "date":
            continue
        if raw.dtype.is_temporal():
            days[name] = dates.from_temporal(raw).to_numpy()
        else:
            text = cells.clean(cells.to_text(raw))
            days[name] = dates.to_days(text, dates.shows_day_first(text) is not False).to_numpy()
    return days


def check_dates(
    days: Mapping[str, np.ndarray], targets: list[np.ndarray], features: Mapping[str, np.ndarray]
) -> None:
    """Warn of the first column of `days` along which a target drifts, or else note the first."""
    others = [values for name, values in features.items() if name not in days]
    names = [name for name in days if not hints.is_date_of_origin(name)]
    for name in names:
        if any(drifts(days[name], y, others) for y in targets):
            warn(
                f"The target drifts along {_called(name)}, and the rows are split at random, so "
                f"the intervals will not hold for later dates. {_how_to_order(name)}"
            )
            return
    if names:
        note(
            f"The rows are split at random, though {_called(names[0])} holds dates. Will you "
            f"predict for later dates? {_how_to_order(names[0])}"
        )


def check_units(
    labels: Mapping[str, pl.Series],
    features: Mapping[str, np.ndarray],
    categorical: Collection[str],
) -> None:
    """Warn of the column of `labels` that most likely holds units, if the network can know them.

    It is only noted if it holds places, if the user has called it `categorical`, or if it is none
    of the `features` and none of them gives the unit away.
    """
    units = hints.unit_candidates(labels, features)
    recurring = {*categorical, *filter(hints.is_place, labels)}
    threats = [unit for unit in units if unit.is_visible and unit.name not in recurring]
    if threats:
        warn(
            f"{_describe(max(threats))}. If you will predict only for these same ones, add it to "
            "--data.categorical."
        )
    elif units:
        note(_describe(max(units)))


def _describe(unit: hints.UnitCandidate) -> str:
    return (
        f"{unit.name!r} looks like a unit, such as a patient or a shop, with "
        f"{unit.rows_per_unit:,.1f} rows for each value. If you will predict for new ones, the "
        f"intervals hold only with {setting('--data.unit', unit.name)}"
    )


def _called(name: str) -> str:
    return "the index" if name == UNNAMED_INDEX else repr(name)


def _how_to_order(name: str) -> str:
    if name == UNNAMED_INDEX:
        return "To split in time order, name the index and pass that name as --data.time"
    return f"To split in time order, use {setting('--data.time', name)}"
