"""The rows of a training table that have no target, such as the days still to be forecast."""

from typing import NamedTuple

import polars as pl
from torch import Tensor

from cirlight.data.column_cells import read_cells
from cirlight.data.reader import Reader
from cirlight.data.schema import Schema
from cirlight.errors import counted, note, suppress_notes
from cirlight.io import cells, dates, quantities
from cirlight.io.table import Table


class UnlabelledRows(NamedTuple):
    """m rows in the file's order, where m may be 0.

    Attributes:
        x: (m, columns) raw features.
        series_keys: Each row's cells in the columns that tell the series, if there are any.
    """

    x: Tensor
    series_keys: pl.DataFrame | None


def read_unlabelled(table: Table, schema: Schema) -> UnlabelledRows:
    """The rows with no target. One that has no time either, like a footnote, is left out."""
    reader = Reader(table, schema, labelled=True)
    with suppress_notes():
        whole = reader.table.whole()
        block = whole.filter(pl.Series(reader.targets(whole)).is_nan())
    if schema.time is not None:
        has_time = _is_time(read_cells(table, block, reader.name_of(schema.time)))
        if not has_time.all():
            rows = counted(int((~has_time).sum()), "row")
            note(f"Left out {rows} of {table.name} with no target and no time.")
        block = block.filter(has_time)
    x = reader.features(block)
    return UnlabelledRows(x, reader.series_keys(block) if schema.series else None)


def _is_time(raw: pl.Series) -> pl.Series:
    """Whether each cell is a date, a number or a duration."""
    text = cells.clean(cells.to_text(raw))
    if raw.dtype != pl.String:
        return text.is_not_null()
    is_duration = quantities.to_seconds(text).is_not_null()
    return (dates.is_date(text) | cells.is_number(text) | is_duration).fill_null(False)
