"""The kind of a column: a fact about the whole file, the same for every order of its rows."""

import polars as pl

from cirlight.data.columns import plain_numbers
from cirlight.data.schema import Column
from cirlight.errors import InputError, warn
from cirlight.io import cells, dates, quantities

_NEAR_MISSES = {
    "numbers with several units": (
        r"^[-+]?\d[\d.,]*(?: \p{L}[\w/]{0,5}|\p{L}{2,3}\d?)$",
        "Convert them to one unit",
    ),
    "dates": (r"^\d\d?\.?[ -](?:de )?\p{L}+\.?[ -](?:de )?\d{2,4}$", "Write them as 2024-01-31"),
}


def column_of(name: str, raw: pl.Series, quiet: bool = False) -> Column:
    """A column of the kind that its type declares, or that its cells show."""
    if raw.dtype in (pl.Date, pl.Datetime):
        return Column(name, "date")
    if raw.dtype in (pl.Duration, pl.Time):
        return Column(name, "duration")
    if raw.dtype not in (pl.String, pl.Categorical, pl.Enum):
        return Column(name)
    raw = raw.cast(pl.String)
    if plain_numbers(raw) is not None:
        return Column(name)
    counted = cells.clean(raw).drop_nulls().alias("text").value_counts()
    text, counts = counted["text"], counted["count"]
    words = set(text) - {"0", "1"} if len(text) <= len(cells.BOOLEANS) + 2 else {""}
    letters = {word for word in words if len(word) == 1}
    if words <= cells.BOOLEANS.keys() and (not letters or any(p <= letters for p in cells.LETTERS)):
        return Column(name, "boolean" if words else "number")

    def share(passed: pl.Series) -> float:
        """0 unless enough cells pass. A few strays are reported when the column is parsed."""
        part = int(counts.filter(passed).sum()) / int(counts.sum())
        return part * (part >= 0.9 or (passed.sum() > 8 * (~passed).sum() and part > 0.2))

    numbers, (_, suffixes) = cells.is_number(text), quantities.split_suffix(text)
    suffix = min(suffixes.drop_nulls().mode(), default="")
    suffixed = (suffixes == suffix).fill_null(False)
    # Where a few numbers end in a letter, like house numbers, that letter is no unit.
    measured = suffixed.sum() > 1 and (len(suffix) > 1 or suffixed.sum() > numbers.sum())
    options = [
        (share(numbers), Column(name)),
        (share(dates.is_date(text)), Column(name, "date")),
        (share(numbers | suffixed) * measured, Column(name, suffix=suffix)),
        (
            share(quantities.to_seconds(text).is_not_null()),
            Column(name, "duration", minutes_first=quantities.shows_minutes_first(text)),
        ),
    ]
    most, column = max(options, key=lambda option: option[0])
    if most:
        return column
    for what, (pattern, remedy) in () if quiet else _NEAR_MISSES.items():
        if len(text) > 20 and int(text.str.contains(pattern).sum()) > 0.9 * len(text):
            warn(
                f"{name!r} is read as text, but looks like {what} such as {text.min()!r}. {remedy}."
            )
    return Column(name, "category")


def time_column(name: str, raw: pl.Series) -> Column:
    """As a time, 20240131 and 202401 are dates."""
    column = column_of(name, raw, quiet=True)
    if column.kind == "number" and dates.is_date(cells.to_category(raw.unique())).all():
        return Column(name, "date")
    if column.kind not in ("date", "number", "duration"):
        raise InputError(
            f"The time {name!r} must hold dates or numbers, and holds text such as "
            f"{str(raw.drop_nulls()[0])[:40]!r}. Write dates as 2024-01-31."
        )
    return column
