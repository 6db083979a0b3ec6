"""Labelled rows for a trained model, which must be rows that it has never seen."""

from collections.abc import Iterator

from torch import Tensor

from cirlight.data.batches import Batches
from cirlight.data.origin import Origin, Repeats
from cirlight.data.reader import Reader
from cirlight.errors import warn

NO_GUARANTEE = "the coverage guarantee does not hold"


def calibration_rows(reader: Reader, origin: Origin | None) -> tuple[Tensor, Tensor]:
    """The whole table, or only its calibration set if it is the training table."""
    x, y = reader.whole()
    if origin is None:
        return x, y
    if origin.split.calibration and origin.is_table(x, y):
        rows = origin.split.parts().calibration
        warn(
            f"{reader.table.name} repeats the training table, so only the {len(rows):,} rows "
            "that the fit held out for calibration are used."
        )
        return x[rows], y[rows]
    Repeats(origin).add(x, y).warn(reader.table.name, NO_GUARANTEE)
    return x, y


def streamed_rows(reader: Reader, origin: Origin | None) -> Iterator[tuple[Tensor, Tensor]]:
    """Batches to test on, read a block at a time."""
    repeats = origin and Repeats(origin)
    for block in reader.table.blocks():
        x, y = reader.labelled(block)
        if repeats:
            repeats.add(x, y)
        yield from Batches(x, y)
    reader.finish()
    if repeats:
        repeats.warn(reader.table.name, "the test flatters the model")
