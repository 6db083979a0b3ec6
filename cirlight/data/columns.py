"""From a table's cells to numbers, with one decimal mark and one date order for each column."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable

import polars as pl

from cirlight.common import shell
from cirlight.data import hashing
from cirlight.data.schema import Column
from cirlight.errors import InputError, counted, listed, note, warn
from cirlight.io import cells, dates, quantities
from cirlight.io.table import Block, Table

# "1.234" and "1,234" are each a different number in another country.
_TWO_WAYS = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
_ENOUGH_ROWS = 20
# A message lists at most this many words for --data.missing.
_PASTED_WORDS = 60


class ColumnReader:
    """Reads the columns of one table. What one block settles holds for the later ones."""

    def __init__(self, table: Table) -> None:
        self.table, self.target = table, ""
        self.day_first: dict[str, bool] = {}
        self.percent: set[str] = set()
        self._decimals: dict[str, str] = {}
        self._factors: dict[str, float] = {}
        self._other_units: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
        self._serial: set[str] = set()
        self._no_unit = self.unlabelled = 0

    @staticmethod
    def is_readable(raw: pl.Series) -> bool:
        return not raw.dtype.is_nested() and raw.dtype not in (pl.Binary, pl.Object)

    def cells(self, block: Block, name: str) -> pl.Series:
        """The cells of a column, with null for the user's own words for a missing value."""
        raw, missing = block.cells(name), self.table.dialect.missing
        if raw.null_count() == len(raw):
            return pl.Series([None] * len(raw), dtype=pl.Float64)
        if not self.is_readable(raw):
            raise InputError(
                f"{self.table.name}: the column {name!r} holds {raw.dtype.base_type()} values, "
                "which are not numbers, dates or text. Convert it, or leave it out with "
                "--data.ignore."
            )
        return cells.without(raw, missing) if missing else raw

    def note_unlabelled(self) -> None:
        if self.unlabelled:
            note(f"Left out {counted(self.unlabelled, 'row')} of {self.table.name} with no target.")

    def finish(self) -> None:
        """Say, once for the whole table, what was read in an unusual way."""
        if self._serial:
            note(f"Read the numbers in {listed(sorted(self._serial))} as serial dates.")
        for (name, suffix), words in self._other_units.items():
            warn(
                f"{name!r} holds numbers in {suffix}, and {counted(words.total(), 'cell')} with "
                f"something else, such as {words.most_common(1)[0][0][:40]!r}. These count as "
                "missing values. Convert them, or name them in --data.missing."
            )
        self._serial.clear()
        self._other_units.clear()

    def parse(self, block: Block, name: str, column: Column) -> pl.Series:
        """The table's column `name` as float64, read as `column` says, with null if missing."""
        if column.kind == "unit":
            return self.units(self.cells(block, name))
        if column.kind == "unused" or not (raw := self.cells(block, name)).count():
            return pl.Series([None] * len(block.lines), dtype=pl.Float64)
        # In an array, numbers stand for dates and text as they do in an exported model.
        coded = raw.dtype.is_numeric() and not self.table.named and not column.numbered
        if coded and column.kind in ("category", "date"):
            return block.cells(name).cast(pl.Float64).fill_nan(None)
        if column.kind == "category":
            return column.encode(raw)
        if column.kind == "date":
            return self._dates(block, name, column, raw)
        numbers = self._numbers(block, name, column, raw).fill_nan(None)
        return numbers * self._factor(name, column, numbers)

    def require_times(self, block: Block, name: str, times: pl.Series) -> None:
        if len(bad := (~times.is_finite().fill_null(False)).arg_true()):
            raise InputError(
                f"{self.table.locate(block, name, bad[0])} is no time, and each row needs one. "
                "Fill it in, or drop the row."
            )

    def require_weights(self, block: Block, name: str, weights: pl.Series, every: bool) -> None:
        """Unless `every` row needs one, a weight may be missing."""
        if len(bad := (~(weights.is_finite() & (weights >= 0)).fill_null(not every)).arg_true()):
            raise InputError(
                f"{self.table.locate(block, name, bad[0])} is no weight: a weight is a number, 0 "
                "or more. Correct it, or drop the row."
            )

    def units(self, raw: pl.Series) -> pl.Series:
        """A hash of each label. A row with none is a unit of its own."""
        hashes = hashing.of_text(cells.to_category(raw))
        own = hashes.is_null().cum_sum().cast(pl.Float64) + self._no_unit
        self._no_unit += hashes.null_count()
        return hashes.fill_null(-own)

    def _numbers(self, block: Block, name: str, column: Column, raw: pl.Series) -> pl.Series:
        if raw.dtype.is_numeric() or raw.dtype == pl.Boolean:
            return raw.cast(pl.Float64)
        if raw.dtype in (pl.Duration, pl.Time):
            return raw.cast(pl.Duration("us")).cast(pl.Int64) / 1e6
        raw = raw.cast(pl.String)
        if column.kind == "duration":
            return self._durations(block, name, column, cells.clean(raw))
        decimal = self.table.dialect.decimal or self._decimals.get(name)
        plain = plain_numbers(raw) if decimal != "," else None
        if plain is not None and (decimal or not raw.str.contains(_TWO_WAYS).any()):
            return plain

        text = cells.clean(raw)
        words = cells.BOOLEANS if column.kind == "boolean" else {}
        text = text.replace({word: str(value) for word, value in words.items()}) if words else text
        if text.str.contains("%", literal=True).any():
            self.percent.add(name)
        if column.suffix:
            text = self._without_suffix(name, column, text)
        bare = cells.without_symbols(text)
        decimal = decimal or self._decimal(block, name, column, bare)
        numbers = cells.to_number(bare, decimal)
        if len(bad := (numbers.is_null() & text.is_not_null()).arg_true()):
            where = self.table.locate(block, name, bad[0])
            if cells.is_number(text[bad[0] : bad[0] + 1]).all():
                raise InputError(
                    f"{where} is not a number with the decimal mark {decimal!r}. Write the whole "
                    "column one way, or set --data.decimal."
                )
            remedy = self._strays(name, lambda t: cells.is_number(t) | t.is_in(list(words)))
            if name == self.target:
                remedy += " The target must be a number."
            elif not column.sizes:
                remedy += " If the column holds labels, use --data.categorical."
            kind = "boolean" if column.kind == "boolean" else "number"
            raise InputError(f"{where} is not a {kind}. {remedy}")
        return numbers

    def _without_suffix(self, name: str, column: Column, text: pl.Series) -> pl.Series:
        number, suffix = quantities.split_suffix(text)
        bare = number.zip_with((suffix == column.suffix).fill_null(False), text)
        other = ~cells.is_number(bare).fill_null(True)
        if other.any():
            self._other_units[name, column.suffix].update(text.filter(other))
        return bare.set(other, None)

    def _durations(self, block: Block, name: str, column: Column, text: pl.Series) -> pl.Series:
        seconds = quantities.to_seconds(text.replace("0", "0:00"), column.minutes_first)
        if len(bad := (seconds.is_null() & text.is_not_null()).arg_true()):
            remedy = self._strays(
                name, lambda t: quantities.to_seconds(t).is_not_null() | (t == "0")
            )
            raise InputError(
                f"{self.table.locate(block, name, bad[0])} is not a time or a duration, like "
                f"01:30. {remedy}"
            )
        return seconds

    def _strays(self, name: str, passes: Callable[[pl.Series], pl.Series]) -> str:
        """How many cells of the whole column fail a test, and what to do about them."""
        words = Counter[str]()
        for block in self.table.blocks():
            text = cells.clean(cells.to_text(self.cells(block, name))).drop_nulls()
            words.update(text.filter(~passes(text)))
        count = f"The column has {counted(words.total(), 'such cell')}"
        if len(words) > _PASTED_WORDS or any(len(word) > 60 for word in words):
            return f"{count}, in {len(words):,} spellings. Correct or empty them."
        missing = [*self.table.dialect.missing, *(word for word, _ in words.most_common())]
        setting = shell.setting("--data.missing", missing)
        return f"{count}. Correct them, or add {setting} to empty them."

    def _decimal(self, block: Block, name: str, column: Column, bare: pl.Series) -> str:
        """The mark that the column shows, or else the file, the training rows or the custom."""
        votes = cells.decimal_votes(bare)
        unclear = bare.str.contains(_TWO_WAYS).fill_null(False)
        if any(votes.values()):
            marks = [max(votes, key=votes.__getitem__)]
        elif not unclear.any():
            return "."
        else:
            marks = self._marks_in_use(block)
        if len(marks) != 1 and column.sizes:
            marks = [m for m in ".," if _fits(cells.to_number(bare.filter(unclear), m), column, 5)]
        if len(marks) != 1:
            separator, commas = self.table.dialect.separator, bare.str.contains(",").any()
            # Programs write 1.234 with decimals. People, in spreadsheets, write it either way.
            typed = (
                separator in (";", "\t")
                or block.cells(name).cast(pl.String).str.contains("€").any()
            )
            if separator != "," if commas else typed:
                raise InputError(
                    f"{self.table.locate(block, name, unclear.arg_true()[0])} could have decimals "
                    "or thousands. Name the decimal mark: --data.decimal . or --data.decimal ,"
                )
            marks = ["."]
        self._decimals[name] = marks[0]
        return marks[0]

    def _marks_in_use(self, block: Block) -> list[str]:
        votes: Counter[str] = Counter()
        for raw in block.texts()[:50]:
            text = cells.clean(raw[:2000])
            # Addresses such as 192.168.100.200 pass for thousands, so they get no say.
            if cells.is_number(text).all():
                bare = cells.without_symbols(text)
                votes.update(cells.decimal_votes(bare.filter(~bare.str.contains(r"(\.\d+){3}"))))
        return list(+votes)

    def _factor(self, name: str, column: Column, numbers: pl.Series) -> float:
        """12.5% is 12.5, or 0.125 to a model that was trained on fractions; and the reverse."""
        if name in self._factors or not column.sizes or column.percent == (name in self.percent):
            return self._factors.get(name, 1.0)
        if not (sizes := magnitudes(numbers)):
            return 1.0
        other = 100 if column.percent else 0.01
        offset = math.log(sizes[1] / column.sizes[1])
        nearer = abs(offset + math.log(other)) < abs(offset)
        factor = other if nearer and _fits(numbers * other, column, 2) else 1.0
        if factor != 1 and _fits(numbers, column, 1) and numbers.count() < _ENOUGH_ROWS:
            raise InputError(
                f"{self.table.name}: the column {name!r} could hold percentages or fractions. "
                f"Write it as in training, with{'' if column.percent else 'out'} % signs."
            )
        if factor != 1:
            note(f"Multiplied {name!r} by {factor:g}, to match the units of the training table.")
        return self._factors.setdefault(name, factor)

    def _dates(self, block: Block, name: str, column: Column, raw: pl.Series) -> pl.Series:
        if raw.dtype in (pl.Date, pl.Datetime):
            return dates.from_temporal(raw)
        text = cells.clean(cells.to_text(raw))
        order = _first(self.table.dialect.day_first, self.day_first.get(name))
        if order is None:
            order = dates.shows_day_first(text)
        days = dates.to_days(text, order is not False)
        if order is None and len(differ := (days != dates.to_days(text, False)).arg_true()):
            order = _first(self._order_in_use(block), column.day_first)
            if order is None:
                raise InputError(
                    f"{self.table.locate(block, name, differ[0])} could have the day or the month "
                    "first. Say which with --data.day_first true or --data.day_first false."
                )
            days = dates.to_days(text, order)
        if order is not None:
            self.day_first[name] = order
        if (unread := days.null_count()) > text.null_count():
            days = days.fill_null(dates.from_serial(text))
            self._serial.update([name] * (days.null_count() < unread))
        if len(bad := (days.is_null() & text.is_not_null()).arg_true()):
            which = {None: "", True: " with the day first", False: " with the month first"}[order]
            remedy = f"Write it as 2024-01-31{', set --data.day_first' * bool(which)} or empty it."
            if not text[bad[0] : bad[0] + 1].str.contains(r"\d").any():
                remedy = self._strays(name, lambda t: t.str.contains(r"\d"))
            raise InputError(
                f"{self.table.locate(block, name, bad[0])} is not a date{which}. {remedy}"
            )
        return days

    def _order_in_use(self, block: Block) -> bool | None:
        """The order that all the telling dates of the file have, if they agree."""
        texts = (cells.clean(raw) for raw in block.texts())
        orders = {dates.shows_day_first(text) for text in texts if dates.is_date(text[:20]).all()}
        orders.discard(None)
        return orders.pop() if len(orders) == 1 else None


def plain_numbers(raw: pl.Series) -> pl.Series | None:
    """The usual case, quickly: every cell is empty, or a number as Python writes it."""
    numbers = raw.cast(pl.Float64, strict=False)
    unread = numbers.null_count() - raw.null_count()
    return numbers if unread == 0 or unread == (raw == "").sum() else None


def magnitudes(numbers: pl.Series) -> list[float]:
    """The least, the median and the greatest magnitude among finite numbers that are not 0."""
    sizes = numbers.filter(numbers.is_finite() & (numbers != 0)).abs()
    return [float(sizes.quantile(q) or 0) for q in (0.0, 0.5, 1.0)] if len(sizes) else []


def _fits(numbers: pl.Series, column: Column, slack: float) -> bool:
    sizes = magnitudes(numbers)
    return bool(sizes) and column.sizes[0] / slack <= sizes[1] <= column.sizes[2] * slack


def _first(choice: bool | None, fallback: bool | None) -> bool | None:
    return fallback if choice is None else choice
