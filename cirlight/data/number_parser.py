"""From cells to numbers, with one decimal mark and one scale for each column."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import polars as pl

from cirlight.data.column_cells import advice_on_strays, first_unparsed
from cirlight.data.schema import Column
from cirlight.errors import InputError, counted, note, warn
from cirlight.io import amounts, cells, quantities
from cirlight.io.table import Block, Table

# "1.234" and "1,234" are each a different number in another country.
AMBIGUOUS = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
# An address such as 192.168.100.200, which passes for a number with thousands.
ADDRESS = r"(\.\d+){3}"
# The decimal mark of a file is sought in this many of a block's first text columns and rows.
VOTING_COLUMNS = 50
VOTING_ROWS = 2000
# How far beyond the training range a column's median may lie, as a factor, to be taken as read
# with the right decimal mark, or as rightly scaled between percentages and fractions.
DECIMAL_SLACK = 5
PERCENT_SLACK = 2
# Fewer numbers than this are not rescaled if they would also pass as they are.
LEAST_ROWS_TO_RESCALE = 20


class Magnitudes(NamedTuple):
    """The sizes of a column's numbers, as `Column.sizes` lists them."""

    least: float
    median: float
    greatest: float


class NumberParser:
    """Parses numbers, booleans and durations. What one block settles holds for the later ones.

    In each method, `name` is the table's name for a column, and `column` says how to read it.

    Attributes:
        with_percent: The columns in which it has seen percent signs.
    """

    def __init__(self, table: Table, targets: Collection[str]) -> None:
        self.with_percent: set[str] = set()
        self._table = table
        self._targets = targets
        self._decimal_marks: dict[str, str] = {}
        self._percent_factors: dict[str, float] = {}
        # For each column and its unit of measurement, the cells that had something else.
        self._other_suffixes: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)

    def parse(self, block: Block, name: str, column: Column, raw: pl.Series) -> pl.Series:
        """The `raw` cells as float64, with null if missing. Durations are in seconds."""
        numbers = self._as_written(block, name, column, raw).fill_nan(None)
        return numbers * self._percent_factor(name, column, numbers)

    def finish(self) -> None:
        """Warn, once for the whole table, of cells that lacked their column's unit."""
        for (name, suffix), words in self._other_suffixes.items():
            [(commonest, _)] = words.most_common(1)
            warn(
                f"{name!r} holds numbers in {suffix}, and {counted(words.total(), 'cell')} with "
                f"something else, such as {commonest[:40]!r}. These count as missing values. "
                "Convert them, or name them in --data.missing."
            )
        self._other_suffixes.clear()

    def _as_written(self, block: Block, name: str, column: Column, raw: pl.Series) -> pl.Series:
        if raw.dtype.is_numeric() or raw.dtype == pl.Boolean:
            return raw.cast(pl.Float64)
        if raw.dtype in (pl.Duration, pl.Time):
            microseconds = raw.cast(pl.Duration("us")).cast(pl.Int64)
            return microseconds / 1e6
        raw = raw.cast(pl.String)
        if column.kind == "duration":
            return self._durations(block, name, column, cells.clean(raw))

        mark = self._table.dialect.decimal or self._decimal_marks.get(name)
        plain = None if mark == "," else plain_numbers(raw)
        if plain is not None and (mark or not raw.str.contains(AMBIGUOUS).any()):
            return plain
        return self._formatted(block, name, column, cells.clean(raw), mark)

    def _formatted(
        self, block: Block, name: str, column: Column, text: pl.Series, mark: str | None
    ) -> pl.Series:
        """Numbers as people write them: with symbols, units or thousands, or as yes and no."""
        if column.kind == "boolean":
            text = text.replace({word: str(value) for word, value in cells.BOOLEANS.items()})
        if text.str.contains("%", literal=True).any():
            self.with_percent.add(name)
        if column.suffix:
            text = self._without_suffix(name, column.suffix, text)
        scaled = amounts.split_scale(text, column.amounts)
        bare = cells.without_symbols(scaled.text)
        if scaled.word.count():
            mark = mark or self._mark_of_amounts(block, name, column, bare)
            bare = bare + scaled.exponent
        mark = mark or self._decimal_mark(block, name, column, bare)
        numbers = cells.to_number(bare, mark)

        row = first_unparsed(text, numbers)
        if row is None:
            return numbers
        where = self._table.locate(block, name, row)
        if cells.is_number(scaled.text.slice(row, 1)).all():
            raise InputError(
                f"{where} is not a number with the decimal mark {mark!r}. Write the whole "
                "column one way, or set --data.decimal."
            )
        kind = "boolean" if column.kind == "boolean" else "number"
        raise InputError(f"{where} is not a {kind}. {self._advice(name, column)}")

    def _advice(self, name: str, column: Column) -> str:
        """What to do about a column with cells that are not numbers."""
        words = list(cells.BOOLEANS) if column.kind == "boolean" else []

        def is_valid(text: pl.Series) -> pl.Series:
            unscaled = amounts.split_scale(text, column.amounts).text
            return cells.is_number(unscaled) | text.is_in(words)

        advice = advice_on_strays(self._table, name, is_valid)
        if name in self._targets:
            return f"{advice} The target must be a number."
        if not column.sizes:
            return f"{advice} If the column holds labels, use --data.categorical."
        return advice

    def _without_suffix(self, name: str, suffix: str, text: pl.Series) -> pl.Series:
        """The cells without their unit of measurement, and null where they have another."""
        numbers, suffixes = quantities.split_suffix(text)
        stripped = numbers.zip_with((suffixes == suffix).fill_null(False), text)
        has_other = ~cells.is_number(stripped).fill_null(True)
        if has_other.any():
            self._other_suffixes[name, suffix].update(text.filter(has_other))
        return stripped.set(has_other, None)

    def _durations(self, block: Block, name: str, column: Column, text: pl.Series) -> pl.Series:
        seconds = quantities.to_seconds(text.replace("0", "0:00"), column.minutes_first)
        row = first_unparsed(text, seconds)
        if row is not None:
            advice = advice_on_strays(self._table, name, _is_duration)
            raise InputError(
                f"{self._table.locate(block, name, row)} is not a time or a duration, like "
                f"01:30. {advice}"
            )
        return seconds

    def _decimal_mark(self, block: Block, name: str, column: Column, bare: pl.Series) -> str:
        """The mark that the `bare` cells, which have no symbols, show or else call for."""
        votes = cells.decimal_votes(bare)
        if any(votes.values()):
            mark = max(votes, key=lambda candidate: votes[candidate])
        else:
            is_ambiguous = bare.str.contains(AMBIGUOUS).fill_null(False)
            if not is_ambiguous.any():
                return "."  # either would do, so a later block is free to show another
            mark = self._mark_from_context(block, name, column, bare, is_ambiguous)
        self._decimal_marks[name] = mark
        return mark

    def _mark_of_amounts(self, block: Block, name: str, column: Column, bare: pl.Series) -> str:
        """The sizes of amounts say nothing of their mark: $850K may stand beside $1.200M."""
        with_marks = bare.set(~bare.str.contains("[.,]").fill_null(True), None)
        return self._decimal_mark(block, name, replace(column, sizes=[]), with_marks)

    def _mark_from_context(
        self, block: Block, name: str, column: Column, bare: pl.Series, is_ambiguous: pl.Series
    ) -> str:
        """The mark of the other columns, or that fits the training rows, or else the custom."""
        marks = _marks_in_use(block)
        if len(marks) != 1 and column.sizes:
            ambiguous = bare.filter(is_ambiguous)
            readings = {mark: cells.to_number(ambiguous, mark) for mark in (".", ",")}
            marks = [mark for mark in readings if _fits(readings[mark], column, DECIMAL_SLACK)]
        if len(marks) == 1:
            return marks[0]
        if self._point_is_customary(block, name, bare):
            return "."
        raise InputError(
            f"{self._table.locate(block, name, is_ambiguous.arg_true()[0])} could have decimals "
            "or thousands. Name the decimal mark: --data.decimal . or --data.decimal ,"
        )

    def _point_is_customary(self, block: Block, name: str, bare: pl.Series) -> bool:
        separator = self._table.dialect.separator
        if bare.str.contains(",").any():
            # Where commas separate the cells, 1,234 has thousands.
            return separator == ","
        # Programs write 1.234 with decimals. People, in spreadsheets, write it either way.
        has_euros = block.cells(name).cast(pl.String).str.contains("€").any()
        return separator not in (";", "\t") and not has_euros

    def _percent_factor(self, name: str, column: Column, numbers: pl.Series) -> float:
        """12.5% is 12.5, or 0.125 to a model that was trained on fractions; and the reverse."""
        if name in self._percent_factors:
            return self._percent_factors[name]
        written_as_in_training = column.percent == (name in self.with_percent)
        if written_as_in_training or not column.sizes:
            return 1.0
        sizes = magnitudes(numbers)
        if sizes is None:
            return 1.0

        factor = 100 if column.percent else 0.01
        log_ratio = math.log(sizes.median / Magnitudes(*column.sizes).median)
        brings_nearer = abs(log_ratio + math.log(factor)) < abs(log_ratio)
        if not brings_nearer or not _fits(numbers * factor, column, PERCENT_SLACK):
            factor = 1.0
        elif _fits(numbers, column, slack=1) and numbers.count() < LEAST_ROWS_TO_RESCALE:
            raise InputError(
                f"{self._table.name}: the column {name!r} could hold percentages or fractions. "
                f"Write it as in training, {'with' if column.percent else 'without'} % signs."
            )
        else:
            note(f"Multiplied {name!r} by {factor:g}, to match the units of the training table.")
        self._percent_factors[name] = factor
        return factor


def plain_numbers(raw: pl.Series) -> pl.Series | None:
    """The usual case, quickly: text as float64, if each cell is empty or as Python writes it."""
    numbers = raw.cast(pl.Float64, strict=False)
    unparsed = numbers.null_count() - raw.null_count()
    return numbers if unparsed == 0 or unparsed == (raw == "").sum() else None


def magnitudes(numbers: pl.Series) -> Magnitudes | None:
    """Those of the finite numbers that are not 0, if there are any."""
    sizes = numbers.filter(numbers.is_finite() & (numbers != 0)).abs()
    if len(sizes) == 0:
        return None
    return Magnitudes(*(float(sizes.quantile(level) or 0) for level in (0.0, 0.5, 1.0)))


def _fits(numbers: pl.Series, column: Column, slack: float) -> bool:
    """Whether their median magnitude is in the training range, widened by a factor of `slack`."""
    sizes = magnitudes(numbers)
    trained = Magnitudes(*column.sizes)
    return sizes is not None and trained.least / slack <= sizes.median <= trained.greatest * slack


def _marks_in_use(block: Block) -> list[str]:
    """The decimal marks that the block's columns of numbers show."""
    votes = Counter[str]()
    for raw in block.texts()[:VOTING_COLUMNS]:
        text = cells.clean(raw[:VOTING_ROWS])
        if cells.is_number(text).all():
            bare = cells.without_symbols(text)
            votes.update(cells.decimal_votes(bare.filter(~bare.str.contains(ADDRESS))))
    return [mark for mark, count in votes.items() if count > 0]


def _is_duration(text: pl.Series) -> pl.Series:
    return quantities.to_seconds(text).is_not_null() | (text == "0")
