"""The columns that tell series apart: from their cells to a series' number, and back."""

from collections.abc import Sequence
from difflib import get_close_matches

import numpy as np
import polars as pl

from cirlight.data.schema import Column
from cirlight.errors import listed
from cirlight.io import cells

# A series' name is the text of its keys with this between them: ASCII's unit separator.
SEPARATOR = "\x1f"
# The types that a key comes back in. Any other comes back as text.
_INTEGERS = (pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.UInt8, pl.UInt16, pl.UInt32, pl.UInt64)
TYPES = {
    kind.__name__: kind
    for kind in (*_INTEGERS, pl.Float32, pl.Float64, pl.Boolean, pl.Date, pl.Categorical)
}
# A name is suggested for a new one if difflib finds them at least this alike.
LIKENESS = 0.8


def number_series(
    keys: pl.DataFrame | None, columns: Sequence[Column], rows: int, known: list[str]
) -> tuple[np.ndarray, list[str]]:
    """Each row's series as an index into the `known` names, and those with the new ones added.

    Spellings that are one category are one series. A missing key is the text "".
    """
    if keys is None:
        return np.zeros(rows, dtype=np.int64), [""]
    texts = [cells.to_text(key).fill_null("").str.strip_chars() for key in keys]
    names = _joined(texts)
    spellings = pl.concat([pl.Series(known, dtype=pl.String), names.unique().sort()])
    parts = zip(columns, split_names(spellings, len(columns)), strict=True)
    identities = _joined([_identity(column, text) for column, text in parts])

    pairs = pl.DataFrame({"identity": identities, "spelt": spellings})
    distinct = pairs.unique("identity", keep="first", maintain_order=True).with_row_index("number")
    numbers = pairs.unique("spelt").join(distinct.drop("spelt"), on="identity")
    series = names.replace_strict(numbers["spelt"], numbers["number"], return_dtype=pl.Int64)
    return series.to_numpy(), distinct["spelt"].to_list()


def split_names(names: pl.Series, count: int) -> list[pl.Series]:
    """The text of each of the `count` keys in these names."""
    return [part.alias("") for part in names.str.splitn(SEPARATOR, count).struct.unnest()]


def type_of(key: pl.Series, from_text_file: bool) -> str:
    """The name of the type that this key is to come back in, or "" for text.

    A text file declares none. There 7 is a number, and 007 is text.
    """
    if from_text_file:
        text = key.cast(pl.String).drop_nulls().str.strip_chars()
        as_numbers = text.cast(pl.Int64, strict=False).cast(pl.String)
        return "Int64" if as_numbers.eq_missing(text).all() else ""
    name = "Categorical" if key.dtype == pl.Enum else key.dtype.base_type().__name__
    return name if name in TYPES else ""


def in_type(text: pl.Series, type_name: str) -> pl.Series:
    """A key's text in its own type; as it is, if a later series' key does not fit that."""
    text = text.replace("", None)
    if type_name == "Boolean":
        typed = text.str.to_lowercase().replace_strict({"true": True, "false": False}, default=None)
    elif type_name == "Date":
        typed = text.str.to_date("%Y-%m-%d", strict=False)
    else:
        typed = text.cast(TYPES.get(type_name, pl.String), strict=False)
    return typed if typed.null_count() == text.null_count() else text


def shown_names(names: Sequence[str], series: Sequence[int] | np.ndarray) -> str:
    """These series as a message lists them."""
    return listed([names[number].replace(SEPARATOR, ", ") for number in series])


def likely_meant(name: str, known: Sequence[str]) -> int | None:
    """The number of the known series that a new name may be a slip for."""
    near = get_close_matches(name, known, 1, LIKENESS)
    return known.index(near[0]) if near else None


def _identity(column: Column, text: pl.Series) -> pl.Series:
    return column.labels(text).fill_null("")


def _joined(texts: Sequence[pl.Series]) -> pl.Series:
    return pl.select(pl.concat_str(map(pl.lit, texts), separator=SEPARATOR)).to_series().alias("")
