"""Quantities that are written as text: times of day, durations, and numbers with a unit."""

import polars as pl

_CLOCK = (
    r"^(?<sign>-)?(?:(?<days>\d+) days?,? \+?)?(?<first>\d+)"
    r"(?::(?<second>[0-5]\d)(?::(?<third>[0-5]\d))?(?<part>[.,]\d+)?)? ?(?:(?<half>[ap])\.?m\.?)?$"
)
_SECONDS = {
    r"y(?:(?:ea)?rs?)?": 31_556_952,
    r"mo(?:nths?|s)?": 2_629_746,
    r"w(?:(?:ee)?ks?)?": 604_800,
    r"d(?:ays?)?": 86_400,
    r"h(?:(?:ou)?rs?)?": 3600,
    r"m(?:in(?:ute)?s?)?": 60,
    r"s(?:ec(?:ond)?s?)?": 1,
    r"ms": 0.001,
}
# As in "1 h 30 min", and in ISO 8601's "PT1H30M".
_WORDS = "^-?(?:pt|p)?" + "".join(rf"(?:(\d+(?:\.\d+)?) ?{w}[ ,t]*)?" for w in _SECONDS) + "$"
_SUFFIXED = r"^(?<number>[-+−]?[\d.,' ]*\d) ?(?<suffix>[\p{L}°][\p{L}/°. ^]{0,12}[23]?)$"


def to_seconds(text: pl.Series, minutes_first: bool = False) -> pl.Series:
    """Clean cells as seconds, or null where one is no time. 01:30 has hours, or `minutes_first`.

    >>> to_seconds(pl.Series(["01:30", "1:30 pm", "1 day, 0:00:01", "1h 5m", "7"])).to_list()
    [5400.0, 48600.0, 86401.0, 3900.0, None]
    """
    given = {name: pl.col(name).is_not_null() for name in ("days", "second", "third", "part")}
    days, first, second, third, part = (
        pl.col(name).str.replace(",", ".").cast(pl.Float64).fill_null(0)
        for name in ("days", "first", "second", "third", "part")
    )
    half, sign = pl.col("half"), pl.when(sign="-").then(-1).otherwise(1)
    first = pl.when(half.is_null()).then(first).otherwise(first % 12 + 12 * (half == "p"))
    minutes = ~given["third"] & half.is_null() & (given["part"] | minutes_first)
    clock = (60 * first + second) * pl.when(minutes).then(1).otherwise(60) + third + part
    # Python writes minus one hour as "-1 day, 23:00:00".
    total = pl.when(given["days"]).then(sign * 86_400 * days + clock).otherwise(sign * clock)
    parts = text.str.extract_groups(_CLOCK).struct.unnest()
    seconds = parts.select(pl.when(given["second"] | half.is_not_null()).then(total)).to_series()
    if seconds.null_count() == text.null_count():
        return seconds
    counts = text.str.extract_groups(_WORDS).struct.unnest().cast(pl.Float64)
    terms = [
        pl.col(name) * size for name, size in zip(counts.columns, _SECONDS.values(), strict=True)
    ]
    spelt = pl.when(pl.any_horizontal(pl.all().is_not_null())).then(pl.sum_horizontal(terms))
    signs = 1 - 2 * text.str.starts_with("-").cast(pl.Float64)
    return seconds.fill_null(counts.select(spelt).to_series() * signs)


def shows_minutes_first(text: pl.Series) -> bool:
    """Whether 59:30 stands beside 1:02:03, as in the times of a race."""
    short = text.str.extract(r"^(\d+):\d\d$").cast(pl.Float64).drop_nulls()
    long = text.str.contains(r"^\d+:\d\d(?::\d\d|\.\d)").any()
    return bool(long and (short > 24).any() and (short < 60).all())


def split_suffix(text: pl.Series) -> tuple[pl.Series, pl.Series]:
    """The number and the unit of each clean cell, both null if it is not of that form.

    >>> [part.to_list() for part in split_suffix(pl.Series(["74 bhp", "2years", "bhp"]))]
    [['74', '2', None], ['bhp', 'year', None]]
    """
    number, suffix = text.str.extract_groups(_SUFFIXED).struct.unnest()
    return number, suffix.str.replace_all(r"[. ^]", "").str.replace(r"(\p{L}\p{L})s$", "${1}")
