"""Columns of a training table that the user would not expect to be left out, or to be used.

`values` holds each feature as numbers, or as labels if it has text.
"""

from collections.abc import Mapping

import numpy as np
import polars as pl

from cirlight.data import hints
from cirlight.data.schema import Schema
from cirlight.errors import listed, note, warn

# A copy of the target has at least this many cells, and agrees as closely as float32 can.
LEAST_COPY_CELLS = 20
COPY_TOLERANCE = 2e-7
# Its errors are also within this share of the target's range.
COPY_SPREAD = 1e-4


def report_unused(schema: Schema, values: Mapping[str, pl.Series]) -> None:
    """Free text is a loss. An empty column is none, and nor are codes that name the rows."""
    unused = [column.name for column in schema.features if column.kind == "unused"]
    filled = [name for name in unused if values[name].count()]
    lost = [name for name in filled if not hints.is_code(name, values[name])]
    harmless = [name for name in unused if name not in lost]
    if harmless:
        note(f"Left out {listed(harmless)}: empty, or codes that hardly ever repeat.")
    if lost:
        warn(
            f"Left out {listed(lost)}: text that hardly ever repeats. To use it, turn it into "
            "numbers or a few categories first. Otherwise add it to --data.ignore."
        )


def warn_of_copies(schema: Schema, values: Mapping[str, pl.Series], y: pl.Series) -> None:
    """Warn of each input that is the target `y` under another name."""
    for position in schema.inputs:
        name = schema.names[position]
        if _is_copy(values[name], y):
            warn(
                f"The column {name!r} is a copy of the target, so the intervals will be far too "
                "narrow for rows whose target is not known. Drop it, or add it to --data.ignore."
            )


def _is_copy(values: pl.Series, y: pl.Series) -> bool:
    """Whether a column equals the target wherever it has a value, and is not just constant."""
    numbers = values.cast(pl.Float64, strict=False).to_numpy()
    is_present = ~np.isnan(numbers) & y.is_not_null().to_numpy()
    targets = y.to_numpy()[is_present]
    if len(targets) < LEAST_COPY_CELLS or np.ptp(targets) == 0:
        return False
    errors = abs(numbers[is_present] - targets)
    # Large numbers with a small spread, such as times in seconds, all agree in their first digits.
    is_close = errors <= np.minimum(COPY_TOLERANCE * abs(targets), COPY_SPREAD * np.ptp(targets))
    return bool(is_close.all())
