"""Dates, however they are spelt, as days since 1970 in UTC."""

import polars as pl

_TIME = (
    r"(?:(?:t|,? )(?<hour>\d{1,2})(?::(?<minute>\d\d)(?::(?<second>\d\d(?:[.,]\d+)?))?"
    r"|(?<minute2>\d\d)(?<second2>\d\d)?) ?(?<half>[ap]m)?"
    r" ?(?:z|utc|gmt)?(?:(?<sign>[+-])(?<zone>\d\d):?(?<zone2>\d\d)?)?)?"
)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_NAME = rf"(?<month>{'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_YEAR, _DAY = r"(?<year>\d{4}|\d\d)", r"(?<day>\d\d?)(?:st|nd|rd|th)?"
_EITHER_ORDER = rf"^(?<day>\d\d?)[-/.] ?(?<month>\d\d?)[-/.] ?{_YEAR}{_TIME}$"
_ONE_ORDER = [
    rf"^(?<year>\d{{4}})[-/.](?<month>\d\d?)[-/.](?<day>\d\d?){_TIME}$",
    rf"^(?<year>(?:19|20)\d\d)(?<month>\d\d)(?<day>\d\d){_TIME}$",
    rf"^(?<year>(?:19|20)\d\d)[-/]?(?<month>0[1-9]|1[0-2])(?<day>){_TIME}$",
    rf"^{_WEEKDAY}{_DAY}\.?[- /]?{_NAME},?[- /]?{_YEAR}{_TIME}$",
    rf"^{_WEEKDAY}{_NAME} {_DAY},? {_YEAR}{_TIME}$",
    rf"^{_NAME}[- ](?<year>\d{{4}})(?<day>){_TIME}$",
]


def is_date(text: pl.Series) -> pl.Series:
    """Whether each clean cell is a date, in either order of day and month; null if missing."""
    if not text.str.contains(r"\d[-/. a-z].*\d|[a-z].*\d{4}|\d{6}").any():
        return text.str.len_bytes() < 0
    found = to_days(text, True).is_not_null() | to_days(text, False).is_not_null()
    return found.set(text.is_null(), None)


def shows_day_first(text: pl.Series) -> bool | None:
    """The order that most of the telling cells have: 13/01/2024 tells, 03/01/2024 does not."""
    parts = text.str.extract_groups(_EITHER_ORDER).struct.unnest()
    day, month = (int((parts[name].cast(pl.Int32) > 12).sum()) for name in ("day", "month"))
    if day or month:
        return day >= month
    # No country puts the month first between dots.
    return True if text.str.contains(r"^\d\d?\. ?\d\d?\.").any() else None


def to_days(text: pl.Series, day_first: bool) -> pl.Series:
    """Clean cells as days, or null where one is no date.

    >>> to_days(pl.Series(["2 jan 1970 6:00 pm", "03/01/1970", "31/02/1970"]), True).to_list()
    [1.75, 2.0, None]
    """
    days, text = pl.Series([None] * len(text), dtype=pl.Float64), _period_starts(text)
    for pattern in (*_ONE_ORDER, _EITHER_ORDER):
        if days.null_count() > text.null_count() and text.str.contains(pattern).any():
            parts = text.str.extract_groups(pattern).struct.unnest()
            if pattern is _EITHER_ORDER and not day_first:
                parts = parts.rename({"day": "month", "month": "day"})
            days = days.fill_null(parts.select(_days()).to_series())
    return days


def from_serial(text: pl.Series) -> pl.Series:
    """Clean cells as days, where they count as a spreadsheet does, or as JSON from pandas does.

    >>> from_serial(pl.Series(["25570.5", "864000000000", "2024"])).to_list()
    [1.5, 10000.0, None]
    """
    serial, stamp = (
        text.str.extract(pattern).str.replace(",", ".").cast(pl.Float64)
        for pattern in (r"^([1-9]\d{4}(?:[.,]\d+)?)$", r"^(\d{12,13})(?:\.0)?$")
    )
    return (serial - 25_569).fill_null(stamp / 86_400_000)


def zone_of(column: pl.Series) -> str:
    """The zone of a column of times: its own, UTC if its text gives offsets, or none."""
    if column.dtype == pl.String:
        return "UTC" * bool(
            column.str.contains(r"(?i)\d:\d\d\S* ?(z|utc|gmt|[+-]\d\d(:?\d\d)?)$").any()
        )
    return getattr(column.dtype, "time_zone", None) or ""


def from_temporal(column: pl.Series) -> pl.Series:
    """A column of dates or datetimes as days."""
    micros = column.dt.epoch("us")
    return micros // 86_400_000_000 + (micros % 86_400_000_000) / 1e6 / 86_400


def _period_starts(text: pl.Series) -> pl.Series:
    """The first day in place of each quarter and week: 2024q1, 2024-w05, 2024-01-29/2024-02-04."""
    if not text.str.contains(r"[qw]\d|\d/\d{4}-").any():
        return text
    text = text.str.replace(r"^(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$", "${1}")
    text = text.str.replace(r"^q([1-4])[-/ ]?(\d{4})$", "${2}q${1}")
    for quarter in range(4):
        text = text.str.replace(rf"^(\d{{4}})[-/ ]?q{quarter + 1}$", f"${{1}}-{3 * quarter + 1}-1")
    weeks = text.str.replace(r"^(\d{4})-?w(\d\d)$", "${1}-W${2}-1")
    return weeks.str.to_date("%G-W%V-%u", strict=False).cast(pl.String).fill_null(text)


def _days() -> pl.Expr:
    def number(*names: str) -> pl.Expr:
        text = pl.coalesce(names).str.replace(",", ".", literal=True)
        return text.cast(pl.Float64, strict=False).fill_null(0)

    year = pl.col("year").cast(pl.Int32)
    year = year + pl.when(year < 69).then(2000).when(year < 100).then(1900).otherwise(0)
    month = pl.col("month").replace({name: str(i + 1) for i, name in enumerate(_MONTHS)})
    date = pl.format("{}-{}-{}", year, month, pl.col("day").replace("", "1"))
    hour, half = number("hour"), pl.col("half")
    hour = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "pm"))
    zone = (60 * number("zone") + number("zone2")) * pl.when(sign="-").then(-1).otherwise(1)
    seconds = 60 * (60 * hour + number("minute", "minute2") - zone) + number("second", "second2")
    day = date.str.to_date("%Y-%m-%d", strict=False).cast(pl.Int64)
    return pl.when(hour <= 24).then(day + seconds // 86_400 + seconds % 86_400 / 86_400)
