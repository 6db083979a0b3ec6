"""The kind of a column: a fact about the whole file, the same for every order of its rows."""

from dataclasses import replace
from typing import NamedTuple

import polars as pl

from cirlight.data.number_parser import plain_numbers
from cirlight.data.schema import Column
from cirlight.errors import InputError, warn
from cirlight.io import amounts, cells, dates, quantities

# A column is of a kind if this share of its cells are. The others are reported when it is parsed.
MOST_CELLS = 0.9
# Or if it has this many spellings of that kind for each other one, as when one word for a missing
# value fills many cells; those spellings must still fill this share of the cells.
SPELLINGS_PER_STRAY = 8
SOME_CELLS = 0.2
# Text with no more spellings than this serves well as categories, whatever it looks like.
FEW_SPELLINGS = 20
# These may stand among words such as yes and no.
BOOLEAN_DIGITS = {"0", "1"}


class NearMiss(NamedTuple):
    """Text that cannot be parsed, and that the user would hardly want as categories."""

    looks_like: str
    pattern: str
    remedy: str


NEAR_MISSES = (
    NearMiss(
        "numbers with several units",
        r"^[-+]?\d[\d.,]*(?: \p{L}[\w/]{0,5}|\p{L}{2,3}\d?)$",
        "Convert them to one unit",
    ),
    NearMiss(
        "dates",
        r"^\d\d?\.?[ -](?:de )?\p{L}+\.?[ -](?:de )?\d{2,4}$",
        "Write them as 2024-01-31",
    ),
)


class Reading(NamedTuple):
    """One way to read a column of text, and the share of its cells that it explains."""

    column: Column
    share: float


def column_of(name: str, raw: pl.Series, quiet: bool = False) -> Column:
    """A column of the kind that its type declares, or that its cells show.

    Unless `quiet`, it warns of text that is nearly numbers or dates.
    """
    if raw.dtype in (pl.Date, pl.Datetime):
        return _date_column(name, raw)
    if raw.dtype in (pl.Duration, pl.Time):
        return Column(name, "duration")
    if not cells.is_text(raw):
        return Column(name, "number")
    raw = raw.cast(pl.String)
    if plain_numbers(raw) is not None:
        return Column(name, "number")

    tally = cells.clean(raw).drop_nulls().alias("text").value_counts()
    spellings = tally["text"]
    if len(spellings) <= len(cells.BOOLEANS) + len(BOOLEAN_DIGITS):
        words = set(spellings) - BOOLEAN_DIGITS
        if not words:
            return Column(name, "number")
        if _are_booleans(words):
            return Column(name, "boolean")
    readings = _readings(name, spellings, tally["count"], amounts.shows_amounts(raw.unique()))
    best = max(readings, key=lambda reading: reading.share)
    if best.share and best.column.kind == "date":
        return _date_column(name, raw)
    if best.share:
        return best.column
    if not quiet:
        _warn_of_near_misses(name, spellings)
    return Column(name, "category")


def time_column(name: str, raw: pl.Series) -> Column:
    """The column that orders the rows. There, 20240131, 202401 and the week 202452 are dates."""
    column = column_of(name, raw, quiet=True)
    if column.kind == "number":
        numbers = cells.to_category(raw.unique())
        if dates.are_periods(numbers):
            return _date_column(name, raw)
        if dates.are_periods(dates.with_numbered_weeks(numbers)):
            return replace(_date_column(name, raw), numbered_weeks=True)
    if column.kind not in ("date", "number", "duration"):
        raise InputError(
            f"The time {name!r} must hold dates or numbers, and holds text such as "
            f"{str(raw.drop_nulls()[0])[:40]!r}. Write dates as 2024-01-31."
        )
    return column


def _date_column(name: str, raw: pl.Series) -> Column:
    return Column(name, "date", zone=dates.zone_of(raw), zone_is_known=True)


def _are_booleans(words: set[str]) -> bool:
    """Single letters could as well be codes, so they count only in a pair such as y and n."""
    if not words <= cells.BOOLEANS.keys():
        return False
    letters = {word for word in words if len(word) == 1}
    return not letters or any(pair <= letters for pair in cells.LETTERS)


def _readings(
    name: str, spellings: pl.Series, counts: pl.Series, has_amounts: bool
) -> list[Reading]:
    """The ways to read distinct `spellings` that come `counts` times. The first wins a tie."""
    is_number = cells.is_number(spellings)
    readings = [Reading(Column(name, "number"), _share(is_number, counts))]
    if not dates.may_lack_a_year(spellings):
        readings.append(Reading(Column(name, "date"), _share(dates.is_date(spellings), counts)))
    if has_amounts:
        is_amount = cells.is_number(amounts.split_scale(spellings, with_letters=True).text)
        readings.append(Reading(Column(name, "number", amounts=True), _share(is_amount, counts)))

    _, suffixes = quantities.split_suffix(spellings)
    suffix = min(suffixes.drop_nulls().mode(), default="")
    has_suffix = (suffixes == suffix).fill_null(False)
    # Where a few numbers end in a letter, like house numbers, that letter is no unit.
    is_unit = len(suffix) > 1 or has_suffix.sum() > is_number.sum()
    if is_unit and has_suffix.sum() > 1:
        measured = Column(name, "number", suffix=suffix)
        readings.append(Reading(measured, _share(is_number | has_suffix, counts)))

    is_duration = quantities.to_seconds(spellings).is_not_null()
    duration = Column(name, "duration", minutes_first=quantities.shows_minutes_first(spellings))
    readings.append(Reading(duration, _share(is_duration, counts)))
    return readings


def _share(passes: pl.Series, counts: pl.Series) -> float:
    """The share of cells whose spelling passes, or 0 if that is too few to tell the kind."""
    share = int(counts.filter(passes).sum()) / int(counts.sum())
    few_strays = passes.sum() > SPELLINGS_PER_STRAY * (~passes).sum()
    if share >= MOST_CELLS or (few_strays and share > SOME_CELLS):
        return share
    return 0.0


def _warn_of_near_misses(name: str, spellings: pl.Series) -> None:
    if len(spellings) <= FEW_SPELLINGS:
        return
    for miss in NEAR_MISSES:
        if int(spellings.str.contains(miss.pattern).sum()) > MOST_CELLS * len(spellings):
            warn(
                f"{name!r} is read as text, but looks like {miss.looks_like} such as "
                f"{spellings.min()!r}. {miss.remedy}."
            )
