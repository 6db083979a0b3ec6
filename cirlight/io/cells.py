"""What the text of a cell means: a missing value, a number, a boolean or a category."""

import re
import unicodedata
from collections.abc import Sequence

import polars as pl

MISSING = [
    *("", "-", "--", "---", "–", "—", "?", ".", "\\n"),
    *("na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "<na>", "null", "(null)", "none", "nil"),
    *("missing", "unknown", "undefined", "(blank)", "n/d", "k.a."),
    *("#n/a", "#na", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "#error!"),
]
# These could as well be codes, so a column needs both of a pair to count as boolean.
LETTERS = ({"t", "f"}, {"y", "n"})
_PAIRS = (
    "true/false yes/no t/f y/n on/off wahr/falsch ja/nein ja/nee waar/onwaar vrai/faux oui/non "
    "verdadero/falso vero/falso sí/no si/no sim/não"
)
BOOLEANS = {word: 1 - i for pair in _PAIRS.split() for i, word in enumerate(pair.split("/"))}

_CURRENCY = r"(?:r|us|a|c|nz|hk)?\p{Sc}|usd|eur|gbp|chf|jpy|cad|aud|sek|nok|dkk|pln|kr\.?|zł|kč"
_MAGNITUDE = {
    mark: rf"^[+-]?(?:(?:(?:\d+|[1-9]\d{{0,2}}(?:(?:[{other} '’]\d\d)*[{other} '’]\d{{3}})+)"
    rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?|inf|infinity)$"
    for mark, other in (".,", ",.")
}


def name_key(name: str) -> str:
    """What two spellings of one column name share.

    >>> name_key(" Sale_Price ") == name_key("sale price")
    True
    """
    return re.sub(r"[\s_\ufeff]+", "", unicodedata.normalize("NFKC", name).casefold())


def clean(text: pl.Series) -> pl.Series:
    """Cells in lower case, with no padding, and null if missing."""
    if text.str.contains(r"[^ -~]|  ").any():
        text = text.str.normalize("NFKC").str.replace_all(r"[\s\x00]+", " ")
    text = text.str.strip_chars().str.to_lowercase()
    return text.set(text.is_in(MISSING).fill_null(False), None)


def without_symbols(text: pl.Series) -> pl.Series:
    """Clean cells without currency and percent signs, and with a plain minus in front."""
    if not text.str.contains(r"[^-0-9.,]|\d-").any():
        return text
    return (
        text.str.replace("−", "-", literal=True)
        .str.replace(rf"^([(+-]?) ?(?:{_CURRENCY}|%) ?", "${1}")
        .str.replace(rf" ?(?:{_CURRENCY}|%)(\)?)$", "${1}")
        .str.replace(r"^\((.*)\)$", "-${1}")
        .str.replace(r"^([+-]) ", "${1}")
    )


def to_number(bare: pl.Series, decimal: str) -> pl.Series:
    """Cells without symbols as numbers, or null where one is not a number with this decimal mark.

    >>> to_number(pl.Series(["1.234,5", "1 000", "1.5"]), ",").to_list()
    [1234.5, 1000.0, None]
    """
    digits = bare.str.replace_all(r"[, '’]" if decimal == "." else r"[. '’]", "")
    numbers = digits.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    return numbers.set(~bare.str.contains(_MAGNITUDE[decimal]).fill_null(True), None)


def is_number(text: pl.Series) -> pl.Series:
    """Whether each clean cell is a number, with either decimal mark; null if missing."""
    bare = without_symbols(text)
    return bare.str.contains(_MAGNITUDE["."]) | bare.str.contains(_MAGNITUDE[","])


def decimal_votes(bare: pl.Series) -> dict[str, int]:
    """For each decimal mark, how many cells without symbols make sense with it alone."""
    point, comma = (bare.str.contains(_MAGNITUDE[mark]) for mark in ".,")
    votes = {".": int((point & ~comma).sum()), ",": int((comma & ~point).sum())}
    if not any(votes.values()) and bare.str.contains(r"^-?[1-9]\d{0,2}$").any():
        # A column that writes 950 with no decimals does not write 1.2 as 1.200.
        for mark, other in (".,", ",."):
            votes[mark] = int(bare.str.contains(rf"^-?\d+[{other}]\d\d0$").sum())
    return votes


def numbers_among(words: Sequence[str]) -> list[float]:
    text = to_category(pl.Series(words, dtype=pl.String))
    return text.cast(pl.Float64, strict=False).drop_nulls().to_list()


def without(column: pl.Series, words: Sequence[str]) -> pl.Series:
    """The column with null for each cell that is one of these words or numbers.

    >>> without(pl.Series(["Ask", "-200.0", "7"]), ["ask", "-200"]).to_list()
    [None, None, '7']
    """
    if column.dtype.is_float():
        found = column.is_in(pl.Series(numbers_among(words), dtype=column.dtype).implode())
    else:
        found = to_category(column).is_in(to_category(pl.Series(words)).implode())
    return column.to_frame().select(pl.when(~found).then(pl.first())).to_series()


def to_text(column: pl.Series) -> pl.Series:
    return column.dt.to_string("iso") if column.dtype == pl.Duration else column.cast(pl.String)


def to_category(column: pl.Series) -> pl.Series:
    """One spelling for each category, whatever the column's type.

    >>> to_category(pl.Series(["7", "7.0", "007", " Near  Bay", "n/a"])).to_list()
    ['7', '7', '7', 'near bay', None]
    """
    return (
        clean(to_text(column))
        .str.replace(r"^(\d{4}-\d\d-\d\d)[ t]00:00:00(?:\.0+)?$", "${1}")
        .str.replace(r"^\+?(-?)0*(\d+)[.,]0*$", "${1}${2}")
        .str.replace(r"^\+?(-?)0*(\d+)[.,](\d*[1-9])0*$", "${1}${2}.${3}")
        .str.replace(r"^\+?(-?)0*(\d+)$", "${1}${2}")
    )
