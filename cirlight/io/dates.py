"""Dates, however they are spelt, as days since 1970 in UTC. The patterns match clean cells."""

import polars as pl

from cirlight.io import cells, zones

SECONDS_PER_DAY = 86_400
_MILLISECONDS_PER_DAY = 1000 * SECONDS_PER_DAY
_MICROSECONDS_PER_DAY = 1_000_000 * SECONDS_PER_DAY
# The number that a spreadsheet gives to 1 January 1970.
_SERIAL_OF_1970 = 25_569
# As in POSIX, the years 00 to 68 are 2000 to 2068, and 69 to 99 are 1969 to 1999.
_CENTURY_PIVOT = 69
# Days that run through a month include one of each of these. Years of two digits seldom do.
_FIRST_DAYS = range(1, 8)
_LAST_DAYS = range(28, 32)

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH_NUMBERS = {name: str(number) for number, name in enumerate(_MONTHS, 1)}

# The time of day that may follow any date: "t13:30:00z", ", 1:30 pm", " 133000+02:00".
_HOUR = r"(?:t|,? )(?<hour>\d{1,2})"
_WITH_COLONS = r":(?<minute>\d\d)(?::(?<second>\d\d(?:[.,]\d+)?))?"  # :30, :30:00.5
_COMPACT = r"(?<compact_minute>\d\d)(?<compact_second>\d\d)?"  # 30, 3000
_AM_PM = r" ?(?<am_pm>[ap]m)?"
_OFFSET = r"(?<offset_sign>[+-])(?<offset_hours>\d\d):?(?<offset_minutes>\d\d)?"  # +02, -0530
_ZONE = rf" ?(?:z|utc|gmt)?(?:{_OFFSET})?"
_TIME = rf"(?:{_HOUR}(?:{_WITH_COLONS}|{_COMPACT}){_AM_PM}{_ZONE})?"

_YEAR = r"(?<year>\d{4}|\d\d)"
_FULL_YEAR = r"(?<year>\d{4})"
_RECENT_YEAR = r"(?<year>(?:19|20)\d\d)"  # where any other run of digits could pass for a date
_MONTH = r"(?<month>\d\d?)"
_MONTH_NAME = rf"(?<month>{'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"  # jan, sept., january
# Beside a bare number, any other word that starts like a month would pass: "deck-12".
_MONTH_ENDINGS = "uary|ruary|ch|il|e|y|ust|t|tember|ober|ember"
_STRICT_MONTH_NAME = rf"(?<month>{'|'.join(_MONTHS)})(?:{_MONTH_ENDINGS})?\.?"
_TWO_DIGIT_MONTH = r"(?<month>0[1-9]|1[0-2])"
_DAY = r"(?<day>\d\d?)"
_ORDINAL_DAY = rf"{_DAY}(?:st|nd|rd|th)?"
_NO_DAY = r"(?<day>)"  # every pattern must have the same groups
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"


def _whole_cell(date: str) -> str:
    """The pattern of a cell that holds this date, and perhaps a time."""
    return rf"^{date}{_TIME}$"


# 03/01/2024. Its groups are named as if the day came first.
_AMBIGUOUS = _whole_cell(rf"{_DAY}[-/.] ?{_MONTH}[-/.] ?{_YEAR}")
_MONTH_AND_SHORT_YEAR = _whole_cell(
    rf"{_STRICT_MONTH_NAME}(?:-| ?')(?<year>\d\d){_NO_DAY}"
)  # jan-24
_UNAMBIGUOUS = [
    _whole_cell(rf"{_FULL_YEAR}[-/.]{_MONTH}[-/.]{_DAY}"),  # 2024-01-03
    _whole_cell(rf"{_RECENT_YEAR}(?<month>\d\d)(?<day>\d\d)"),  # 20240103
    _whole_cell(rf"{_RECENT_YEAR}[-/:.]?{_TWO_DIGIT_MONTH}{_NO_DAY}"),  # 2024-01
    _whole_cell(rf"{_WEEKDAY}{_ORDINAL_DAY}\.?[- /]?{_MONTH_NAME},?[- /]?{_YEAR}"),  # 3 jan 24
    _whole_cell(rf"{_WEEKDAY}{_MONTH_NAME} {_ORDINAL_DAY},? {_YEAR}"),  # wed, jan 3rd, 2024
    _whole_cell(rf"{_MONTH_NAME}[- ]{_FULL_YEAR}{_NO_DAY}"),  # jan 2024
    _whole_cell(rf"{_MONTH}[-/]{_RECENT_YEAR}{_NO_DAY}"),  # 1/2024
    _whole_cell(rf"{_RECENT_YEAR}[- ]?m{_MONTH}{_NO_DAY}"),  # 2024m01
    _whole_cell(rf"{_RECENT_YEAR}[- ]{_STRICT_MONTH_NAME}{_NO_DAY}"),  # 2024 jan
    _MONTH_AND_SHORT_YEAR,
]
_DOTTED_DATE = r"^\d\d?\. ?\d\d?\."  # the start of 03.01.2024
# 13:30:00z, 3:30 pm +02:00, 20240103t1330z
_END_OF_TIME = rf"(?:\d:\d\d(?:[.,]\d+)?|\d[t ]\d{{4,6}}){_AM_PM}"
_ENDS_IN_ZONE = rf"{_END_OF_TIME} ?(?:z|utc|gmt|(?:z|utc|gmt)?{_OFFSET})$"

_SPREADSHEET_SERIAL = r"^([1-9]\d{4}(?:[.,]\d+)?)$"  # 45294.5, in days
_EPOCH_MILLISECONDS = r"^(\d{12,13})(?:\.0)?$"  # 1704240000000

_DATE_RANGE = r"^(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$"  # 2024-01-29/2024-02-04, a week in pandas
_QUARTER_THEN_YEAR = r"^q([1-4])[-/ ]?(\d{4})$"  # q1 2024
_ISO_WEEK = r"^(\d{4})-?w(\d\d)$"  # 2024-w05
_NUMBERED_WEEK = r"^((?:19|20)\d\d)(\d\d)(?:\.0)?$"  # 202405
_OCTOBER_AS_NUMBER = r"^(\d{4}\.1)$"  # what a float makes of 2024.10
_FIRST_MONTH_OF_QUARTER = {1: 1, 2: 4, 3: 7, 4: 10}

# Cheap tests, which spare most columns the patterns above.
_COULD_BE_DATE = r"\d[-/. a-z].*\d|[a-z].*\d{4}|\d{6}|\d{4}[-: ]|[a-z].{0,2}[-']\d\d"
_COULD_BE_PERIOD = r"[qw]\d|\d/\d{4}-"


def is_date(text: pl.Series) -> pl.Series:
    """Whether each clean cell is a date, in either order of day and month; null if missing.

    >>> is_date(pl.Series(["01/13/2024", "q1 2024", "13/13/2024", None])).to_list()
    [True, True, False, None]
    """
    if not text.str.contains(_COULD_BE_DATE).any():
        return text.str.len_bytes() < 0  # false throughout, with the nulls kept
    with_day_first = to_days(text, day_first=True).is_not_null()
    with_month_first = to_days(text, day_first=False).is_not_null()
    return (with_day_first | with_month_first).set(text.is_null(), None)


def may_lack_a_year(text: pl.Series) -> bool:
    """Whether clean cells such as jan-12 could be days of a month, and not months of a year.

    >>> columns = (["dec-12", "jan-13"], ["jan-12", "jan-13"], ["jan-31", "feb-01"])
    >>> [may_lack_a_year(pl.Series(column)) for column in columns]
    [False, True, True]
    """
    parts = text.str.extract_groups(_MONTH_AND_SHORT_YEAR).struct.unnest()
    numbers = parts["year"].drop_nulls().cast(pl.Int32)
    if len(numbers) == 0 or not numbers.is_between(1, _LAST_DAYS.stop - 1).all():
        return False
    spans_a_month = numbers.is_in(_FIRST_DAYS).any() and numbers.is_in(_LAST_DAYS).any()
    return spans_a_month or parts["month"].drop_nulls().n_unique() == 1


def are_periods(numbers: pl.Series) -> bool:
    """Whether numbers, as clean cells, are all dates such as 20240131, 202401 or 2024.01.

    >>> [are_periods(pl.Series(["2024.1", other])) for other in ("2024.09", "2024.2", "2025.1")]
    [True, False, False]
    """
    return is_date(with_octobers(numbers)).all() and is_date(numbers).any()


def with_octobers(text: pl.Series) -> pl.Series:
    """Clean cells with 2024.10 in place of 2024.1."""
    return text.str.replace(_OCTOBER_AS_NUMBER, "${1}0")


def with_numbered_weeks(text: pl.Series) -> pl.Series:
    """Clean cells with the ISO week 2024-w05 in place of 202405."""
    return text.str.replace(_NUMBERED_WEEK, "${1}-w${2}")


def shows_day_first(text: pl.Series) -> bool | None:
    """Whether most of the unambiguous cells have the day first, or None if there are none.

    >>> [shows_day_first(pl.Series([cell])) for cell in ("13/01/24", "01/13/24", "03/01/24")]
    [True, False, None]
    """
    parts = text.str.extract_groups(_AMBIGUOUS).struct.unnest()
    day_first = int((parts["day"].cast(pl.Int32) > len(_MONTHS)).sum())
    month_first = int((parts["month"].cast(pl.Int32) > len(_MONTHS)).sum())
    if day_first or month_first:
        return day_first >= month_first
    if text.str.contains(_DOTTED_DATE).any():  # no country puts the month first between dots
        return True
    return None


def to_days(text: pl.Series, day_first: bool) -> pl.Series:
    """Clean cells as days, or null where one is no date.

    >>> to_days(pl.Series(["2 jan 1970 6:00 pm", "03/01/1970", "31/02/1970"]), True).to_list()
    [1.75, 2.0, None]
    """
    text = _period_starts(text)
    days = pl.Series([None] * len(text), dtype=pl.Float64)
    for pattern in (*_UNAMBIGUOUS, _AMBIGUOUS):
        if days.null_count() == text.null_count():  # every cell has been read
            break
        if not text.str.contains(pattern).any():
            continue
        parts = text.str.extract_groups(pattern).struct.unnest()
        if pattern == _AMBIGUOUS and not day_first:
            parts = parts.rename({"day": "month", "month": "day"})
        days = days.fill_null(parts.select(_days()).to_series())
    return days


def from_serial(text: pl.Series) -> pl.Series:
    """Clean cells as days, where they count as a spreadsheet does, or as JSON from pandas does.

    >>> from_serial(pl.Series(["25570.5", "864000000000", "2024"])).to_list()
    [1.5, 10000.0, None]
    """

    def numbers(pattern: str) -> pl.Series:
        return text.str.extract(pattern).str.replace(",", ".").cast(pl.Float64)

    from_spreadsheet = numbers(_SPREADSHEET_SERIAL) - _SERIAL_OF_1970
    from_pandas = numbers(_EPOCH_MILLISECONDS) / _MILLISECONDS_PER_DAY
    return from_spreadsheet.fill_null(from_pandas)


def from_temporal(column: pl.Series) -> pl.Series:
    """A column of dates or datetimes as days."""
    microseconds = column.dt.epoch("us")
    whole_days = microseconds // _MICROSECONDS_PER_DAY
    seconds = (microseconds % _MICROSECONDS_PER_DAY) / 1e6
    return whole_days + seconds / SECONDS_PER_DAY


def has_zone(text: pl.Series) -> pl.Series:
    """Whether each clean cell ends in a zone or an offset; null if missing."""
    return text.str.contains(_ENDS_IN_ZONE)


def is_epoch(text: pl.Series) -> pl.Series:
    """Whether each clean cell counts milliseconds. pandas writes times so, with a zone or not."""
    return text.str.contains(_EPOCH_MILLISECONDS)


def zone_of(column: pl.Series) -> str:
    """The zone of a column of times: that of its type or of its text's offsets, or "".

    Offsets that change are those of a zone with daylight saving, if one has them all. Any others
    count as UTC.

    >>> zone_of(pl.Series(["2024-01-03 15:30+02:00"])), zone_of(pl.Series(["2024-01-03 15:30"]))
    ('UTC', '')
    >>> zone_of(pl.Series(["2024-01-03 15:30-05:00", "2024-07-03 15:30-04:00"]))
    'America/New_York'
    """
    if not cells.is_text(column):
        return getattr(column.dtype, "time_zone", None) or ""
    text = cells.clean(cells.to_text(column))
    text = text.filter(has_zone(text))
    if len(text) == 0:
        return ""
    minutes = text.str.extract_groups(_ENDS_IN_ZONE).struct.unnest().select(_offset()).to_series()
    if minutes.n_unique() == 1:
        return "UTC"
    days = to_days(text, day_first=shows_day_first(text) is not False)
    return zones.zone_with_offsets(_to_temporal(days), minutes) or "UTC"


def from_wall_clock(days: pl.Series, zone: str) -> pl.Series:
    """From the days that a clock in this zone shows, to those in UTC.

    A time that comes twice is the earlier one, and one that is skipped is an hour later.

    >>> from_wall_clock(pl.Series([0.875, None]), "Asia/Tokyo").to_list()
    [0.5, None]
    """

    def placed(times: pl.Series) -> pl.Series:
        return times.dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null")

    times = _to_temporal(days)
    return from_temporal(placed(times).fill_null(placed(times.dt.offset_by("1h"))))


def hour_of_day(hour: pl.Expr, is_pm: pl.Expr) -> pl.Expr:
    """The hour on a 24-hour clock. `is_pm` is null where a cell says neither am nor pm."""
    since_midnight = hour % 12 + pl.when(is_pm).then(12).otherwise(0)
    return pl.when(is_pm.is_null()).then(hour).otherwise(since_midnight)


def _to_temporal(days: pl.Series) -> pl.Series:
    """Days as times with no zone, to the millisecond."""
    return (days * _MILLISECONDS_PER_DAY).round().cast(pl.Int64).cast(pl.Datetime("ms"))


def _period_starts(text: pl.Series) -> pl.Series:
    """The first day in place of each quarter and week.

    >>> _period_starts(pl.Series(["2024q2", "2024-w05", "2024-01-29/2024-02-04"])).to_list()
    ['2024-4-1', '2024-01-29', '2024-01-29']
    """
    if not text.str.contains(_COULD_BE_PERIOD).any():
        return text
    text = text.str.replace(_DATE_RANGE, "${1}")
    text = text.str.replace(_QUARTER_THEN_YEAR, "${2}q${1}")
    for quarter, month in _FIRST_MONTH_OF_QUARTER.items():
        year_then_quarter = rf"^(\d{{4}})[-/ ]?q{quarter}$"
        text = text.str.replace(year_then_quarter, f"${{1}}-{month}-1")
    mondays = text.str.replace(_ISO_WEEK, "${1}-W${2}-1").str.to_date("%G-W%V-%u", strict=False)
    return mondays.cast(pl.String).fill_null(text)


def _days() -> pl.Expr:
    """Days since 1970 in UTC, from a frame that has a column for each group of a date's pattern."""
    hour = hour_of_day(_number("hour"), pl.col("am_pm") == "pm")
    minutes = 60 * hour + _number("minute", "compact_minute") - _offset()
    seconds = 60 * minutes + _number("second", "compact_second")
    # An offset can move a time into the day before or after.
    whole_days = _calendar_day() + seconds // SECONDS_PER_DAY
    fraction = seconds % SECONDS_PER_DAY / SECONDS_PER_DAY
    return pl.when(hour <= 24).then(whole_days + fraction)


def _offset() -> pl.Expr:
    """The groups of an offset as minutes ahead of UTC, or 0."""
    sign = pl.when(offset_sign="-").then(-1).otherwise(1)
    return (60 * _number("offset_hours") + _number("offset_minutes")) * sign


def _calendar_day() -> pl.Expr:
    """The groups year, month and day as days since 1970, or null if there is no such date."""
    year = pl.col("year").cast(pl.Int32)
    century = pl.when(year < _CENTURY_PIVOT).then(2000).when(year < 100).then(1900).otherwise(0)
    month = pl.col("month").replace(_MONTH_NUMBERS)
    day = pl.col("day").replace("", "1")
    date = pl.format("{}-{}-{}", year + century, month, day)
    return date.str.to_date("%Y-%m-%d", strict=False).cast(pl.Int64)


def _number(*groups: str) -> pl.Expr:
    """The number in the first of these groups that matched, or 0."""
    text = pl.coalesce(groups).str.replace(",", ".", literal=True)
    return text.cast(pl.Float64, strict=False).fill_null(0)
