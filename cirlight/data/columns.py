"""From a table's columns to float64 values, each read as its kind says."""

from collections.abc import Collection
from dataclasses import replace

import polars as pl

from cirlight.data import hashing
from cirlight.data.column_cells import all_missing, first_true, read_cells
from cirlight.data.date_parser import DateParser
from cirlight.data.labels import LabelParser
from cirlight.data.number_parser import NumberParser
from cirlight.data.schema import Column
from cirlight.errors import InputError
from cirlight.io import cells
from cirlight.io.table import Block, Table


class ColumnReader:
    """Reads the columns of one table. What one block settles holds for the later ones.

    `targets` are the table's names for those, which get advice of their own.
    """

    def __init__(self, table: Table, targets: Collection[str] = ()) -> None:
        self.table = table
        self.numbers = NumberParser(table, targets)
        self.dates = DateParser(table)
        self._labels = LabelParser(table)
        self._rows_without_unit = 0

    def parse(self, block: Block, name: str, column: Column) -> pl.Series:
        """The table's column `name` as float64, read as `column` says, with null if missing."""
        if column.kind == "unused":
            return all_missing(len(block.lines))
        raw = read_cells(self.table, block, name)
        if column.kind == "unit":
            return self.units(raw, column)
        if raw.count() == 0:
            return all_missing(len(raw))
        if self._holds_codes(raw, column):
            return block.cells(name).cast(pl.Float64).fill_nan(None)
        if column.kind == "category":
            return self._labels.parse(block, name, column, raw)
        if column.kind == "date":
            return self.dates.parse(block, name, column, raw)
        return self.numbers.parse(block, name, column, raw)

    def units(self, raw: pl.Series, column: Column) -> pl.Series:
        """A hash of each label. A row with none is a unit of its own, with a negative number."""
        labels = cells.to_spelling(raw) if column.declared else cells.to_category(raw)
        hashes = hashing.of_text(labels)
        numbers = hashes.is_null().cum_sum().cast(pl.Float64) + self._rows_without_unit
        self._rows_without_unit += hashes.null_count()
        return hashes.fill_null(-numbers)

    def times(self, block: Block, name: str, column: Column) -> pl.Series:
        """`parse` for the time column, whose zone every model knows, and which has no gaps."""
        times = self.parse(block, name, replace(column, zone_is_known=True))
        row = first_true(~times.is_finite().fill_null(False))
        if row is not None:
            raise InputError(
                f"{self.table.locate(block, name, row)} is no time, and each row needs one. "
                "Fill it in, or drop the row."
            )
        return times

    def require_weights(
        self, block: Block, name: str, weights: pl.Series, may_be_missing: bool
    ) -> None:
        is_valid = (weights.is_finite() & (weights >= 0)).fill_null(may_be_missing)
        row = first_true(~is_valid)
        if row is not None:
            raise InputError(
                f"{self.table.locate(block, name, row)} is no weight: a weight is a number, 0 "
                "or more. Correct it, or drop the row."
            )

    def finish(self) -> None:
        """Say, once for the whole table, what was read in an unusual way."""
        self._labels.finish()
        self.dates.finish()
        self.numbers.finish()

    def _holds_codes(self, raw: pl.Series, column: Column) -> bool:
        """In an array, numbers stand for dates and text as they do in an exported model."""
        if self.table.named or column.kind not in ("category", "date"):
            return False
        return raw.dtype.is_numeric() and not column.numbered
