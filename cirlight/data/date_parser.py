"""From cells to days, with one order of day and month for each column."""

import polars as pl

from cirlight.data.column_cells import advice_on_strays, first_true, first_unparsed
from cirlight.data.schema import Column
from cirlight.errors import InputError, listed, note, warn
from cirlight.io import cells, dates
from cirlight.io.table import Block, Table

# Another column has a say in the order if this many of its first cells are dates.
SAMPLE_CELLS = 20


class DateParser:
    """Parses dates and times. What one block settles holds for the later ones.

    Attributes:
        day_first: For each column whose order is settled, whether its day comes before its month.
    """

    def __init__(self, table: Table) -> None:
        self.day_first: dict[str, bool] = {}
        self._table = table
        self._with_serial_dates: set[str] = set()
        self._zones = _ZoneWatch(table.name)

    def parse(self, block: Block, name: str, column: Column, raw: pl.Series) -> pl.Series:
        """The `raw` cells of the table's column `name` as float64 days, with null if missing."""
        if raw.dtype in (pl.Date, pl.Datetime):
            days = dates.from_temporal(raw)
            if dates.zone_of(raw):
                self._zones.add_zoned(name, column)
                return days
            return self._zones.placed(name, column, days)
        text = dates.with_octobers(cells.clean(cells.to_text(raw)))
        if column.numbered_weeks:
            text = dates.with_numbered_weeks(text)
        day_first = self._known_order(name, text)
        days = dates.to_days(text, day_first is not False)
        if day_first is None:
            ambiguous_row = first_true(days != dates.to_days(text, False))
            if ambiguous_row is not None:
                day_first = self._order_from_context(block, name, column, ambiguous_row)
                days = dates.to_days(text, day_first)
        if day_first is not None:
            self.day_first[name] = day_first

        days = self._fill_in_serial_dates(name, text, days)
        row = first_unparsed(text, days)
        if row is not None:
            raise self._not_a_date(block, name, text, row, day_first)

        has_zone = dates.has_zone(text)
        if has_zone.any():
            self._zones.add_zoned(name, column)
        is_local = (~has_zone & ~dates.is_epoch(text)).fill_null(False)
        if not is_local.any():
            return days
        return self._zones.placed(name, column, days).zip_with(is_local, days)

    def finish(self) -> None:
        """Say, once for the whole table, where zones were mixed or numbers were dates."""
        self._zones.finish()
        if self._with_serial_dates:
            note(f"Read the numbers in {listed(sorted(self._with_serial_dates))} as serial dates.")
        self._with_serial_dates.clear()

    def _known_order(self, name: str, text: pl.Series) -> bool | None:
        """The order that the user gave, or that earlier blocks showed, or that these cells show."""
        if self._table.dialect.day_first is not None:
            return self._table.dialect.day_first
        if name in self.day_first:
            return self.day_first[name]
        return dates.shows_day_first(text)

    def _order_from_context(self, block: Block, name: str, column: Column, row: int) -> bool:
        """For a `row` that needs one: the order of the other columns, or of the training table."""
        day_first = _order_in_use(block)
        if day_first is None:
            day_first = column.day_first
        if day_first is None:
            raise InputError(
                f"{self._table.locate(block, name, row)} could have the day or the month "
                "first. Say which with --data.day_first true or --data.day_first false."
            )
        return day_first

    def _fill_in_serial_dates(self, name: str, text: pl.Series, days: pl.Series) -> pl.Series:
        if days.null_count() <= text.null_count():
            return days
        filled = days.fill_null(dates.from_serial(text))
        if filled.null_count() < days.null_count():
            self._with_serial_dates.add(name)
        return filled

    def _not_a_date(
        self, block: Block, name: str, text: pl.Series, row: int, day_first: bool | None
    ) -> InputError:
        if day_first is None:
            order = ""
            advice = "Write it as 2024-01-31 or empty it."
        else:
            order = " with the day first" if day_first else " with the month first"
            advice = "Write it as 2024-01-31, set --data.day_first or empty it."
        if not _has_digit(text.slice(row, 1)).any():
            advice = advice_on_strays(self._table, name, _has_digit)
        return InputError(f"{self._table.locate(block, name, row)} is not a date{order}. {advice}")


class _ZoneWatch:
    """Which columns of a table have times with a zone, and which have times without."""

    def __init__(self, table_name: str) -> None:
        self._table_name = table_name
        self._zoned: dict[str, Column] = {}
        self._local: dict[str, Column] = {}

    def add_zoned(self, name: str, column: Column) -> None:
        self._zoned[name] = column

    def placed(self, name: str, column: Column, days: pl.Series) -> pl.Series:
        """Times without a zone, taken to be in that of the training rows."""
        self._local[name] = column
        return dates.from_wall_clock(days, column.zone) if column.zone else days

    def finish(self) -> None:
        for name, column in (self._zoned | self._local).items():
            problem = self._problem(name, column)
            if problem:
                warn(f"{self._table_name}: the column {name!r} has {problem}")
        self._zoned.clear()
        self._local.clear()

    def _problem(self, name: str, column: Column) -> str | None:
        if name in self._zoned and name in self._local:
            return (
                "times with a zone and times without, which are taken to be in "
                f"{column.zone or 'UTC'}. Give all of them a zone, or none."
            )
        if name in self._local and column.zone:
            return (
                "times without a zone, and the training rows had one. They are taken to be in "
                f"{column.zone}, and if they are not, the intervals are wrong. Give them a zone."
            )
        if name in self._zoned and column.zone_is_known and not column.zone:
            return (
                "times with a zone, and the training rows had none. Unless those were in UTC, the "
                "intervals are wrong. Give the times as the training rows did, without a zone."
            )
        return None


def _order_in_use(block: Block) -> bool | None:
    """The order that all the unambiguous dates of the block have, if they agree."""
    orders = set()
    for raw in block.texts():
        text = cells.clean(raw)
        if dates.is_date(text[:SAMPLE_CELLS]).all():
            orders.add(dates.shows_day_first(text))
    orders.discard(None)
    return orders.pop() if len(orders) == 1 else None


def _has_digit(text: pl.Series) -> pl.Series:
    return text.str.contains(r"\d")
