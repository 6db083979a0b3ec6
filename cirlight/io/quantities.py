"""Quantities that are written as text: times of day, durations, and numbers with a unit."""

from typing import NamedTuple

import polars as pl

from cirlight.io.dates import SECONDS_PER_DAY, hour_of_day

# A time with colons: "1:30 pm", "59:30.5", "-1 day, 23:00:00". Its fields go by position, because
# the first may be hours or minutes.
_DAYS = r"(?:(?<days>\d+) days?,? \+?)?"
_LATER_FIELDS = r"(?::(?<field2>[0-5]\d)(?::(?<field3>[0-5]\d))?(?<fraction>[.,]\d+)?)?"
_AM_PM = r" ?(?:(?<am_pm>[ap])\.?m\.?)?"
_CLOCK_TIME = rf"^(?<sign>-)?{_DAYS}(?<field1>\d+){_LATER_FIELDS}{_AM_PM}$"
_TWO_FIELDS = r"^(\d+):\d\d$"  # 59:30
_SHOWS_SECONDS = r"^\d+:\d\d(?::\d\d|\.\d)"  # 1:02:03, 59:30.5

# A duration in words, from the longest unit to the shortest: "1 h 30 min", or ISO 8601's "pt1h30m".
_SECONDS_PER_UNIT = {
    r"y(?:(?:ea)?rs?)?": 31_556_952,  # the mean Gregorian year of 365.2425 days
    r"mo(?:nths?|s)?": 2_629_746,  # a twelfth of that
    r"w(?:(?:ee)?ks?)?": 7 * SECONDS_PER_DAY,
    r"d(?:ays?)?": SECONDS_PER_DAY,
    r"h(?:(?:ou)?rs?)?": 3600,
    r"m(?:in(?:ute)?s?)?": 60,
    r"s(?:ec(?:ond)?s?)?": 1,
    r"ms": 0.001,
}
_COUNT = r"(\d+(?:\.\d+)?)"
_TERMS = "".join(rf"(?:{_COUNT} ?{unit}[ ,t]*)?" for unit in _SECONDS_PER_UNIT)
_DURATION_IN_WORDS = rf"^-?(?:pt|p)?{_TERMS}$"

_AMOUNT = r"[-+−]?[\d.,' ]*\d"  # 1,200.5
_UNIT = r"[\p{L}°][\p{L}/°. ^]{0,12}[23]?"  # bhp, km/h, °c, sq. ft., m^2
_WITH_UNIT = rf"^(?<number>{_AMOUNT}) ?(?<suffix>{_UNIT})$"
_PUNCTUATION = r"[. ^]"
_PLURAL = r"(\p{L}\p{L})s$"  # years, but not ms


class Suffixed(NamedTuple):
    """Cells such as "74 bhp", as two columns of text."""

    number: pl.Series
    suffix: pl.Series


def to_seconds(text: pl.Series, minutes_first: bool = False) -> pl.Series:
    """Clean cells as seconds, or null where one is no time. 01:30 has hours, or `minutes_first`.

    >>> to_seconds(pl.Series(["01:30", "1:30 pm", "1 day, 0:00:01", "1h 5m", "7"])).to_list()
    [5400.0, 48600.0, 86401.0, 3900.0, None]
    >>> to_seconds(pl.Series(["01:30"]), minutes_first=True).to_list()
    [90.0]
    """
    seconds = _from_clock_time(text, minutes_first)
    if seconds.null_count() == text.null_count():  # every cell has been read
        return seconds
    return seconds.fill_null(_from_words(text))


def shows_minutes_first(text: pl.Series) -> bool:
    """Whether cells with two fields are minutes and seconds, as in the times of a race.

    >>> shows_minutes_first(pl.Series(["59:30", "1:02:03"]))
    True
    >>> shows_minutes_first(pl.Series(["09:30", "10:02:03"]))
    False
    """
    if not text.str.contains(_SHOWS_SECONDS).any():
        return False
    first_fields = text.str.extract(_TWO_FIELDS).cast(pl.Float64).drop_nulls()
    too_large_for_hours = (first_fields > 24).any()
    could_be_minutes = (first_fields < 60).all()
    return bool(too_large_for_hours and could_be_minutes)


def split_suffix(text: pl.Series) -> Suffixed:
    """The number and the unit of each clean cell, both null if it is not of that form.

    >>> parts = split_suffix(pl.Series(["74 bhp", "2years", "80 sq. ft.", "bhp"]))
    >>> parts.number.to_list(), parts.suffix.to_list()
    (['74', '2', '80', None], ['bhp', 'year', 'sqft', None])
    """
    parts = text.str.extract_groups(_WITH_UNIT).struct.unnest()
    suffix = parts["suffix"].str.replace_all(_PUNCTUATION, "").str.replace(_PLURAL, "${1}")
    return Suffixed(parts["number"], suffix)


def _from_clock_time(text: pl.Series, minutes_first: bool) -> pl.Series:
    """The seconds of the cells that have a colon, am or pm."""

    def has(group: str) -> pl.Expr:
        return pl.col(group).is_not_null()

    def number(group: str) -> pl.Expr:
        return pl.col(group).str.replace(",", ".").cast(pl.Float64).fill_null(0)

    starts_with_minutes = ~has("field3") & ~has("am_pm") & (has("fraction") | minutes_first)
    seconds_per_field2 = pl.when(starts_with_minutes).then(1).otherwise(60)
    field1 = hour_of_day(number("field1"), pl.col("am_pm") == "p")
    first_two_fields = (60 * field1 + number("field2")) * seconds_per_field2
    time = first_two_fields + number("field3") + number("fraction")

    # Python writes minus one hour as "-1 day, 23:00:00": there the sign belongs to the days alone.
    sign = pl.when(sign="-").then(-1).otherwise(1)
    with_days = sign * SECONDS_PER_DAY * number("days") + time
    seconds = pl.when(has("days")).then(with_days).otherwise(sign * time)

    is_time = has("field2") | has("am_pm")
    parts = text.str.extract_groups(_CLOCK_TIME).struct.unnest()
    return parts.select(pl.when(is_time).then(seconds)).to_series()


def _from_words(text: pl.Series) -> pl.Series:
    """The seconds of the cells that name their units."""
    counts = text.str.extract_groups(_DURATION_IN_WORDS).struct.unnest().cast(pl.Float64)
    units = zip(counts.columns, _SECONDS_PER_UNIT.values(), strict=True)
    terms = [pl.col(group) * seconds for group, seconds in units]
    has_a_term = pl.any_horizontal(pl.all().is_not_null())
    total = pl.when(has_a_term).then(pl.sum_horizontal(terms))
    sign = pl.when(text.str.starts_with("-")).then(-1.0).otherwise(1.0)
    return counts.select(total * sign).to_series()
