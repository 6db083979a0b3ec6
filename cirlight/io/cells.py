"""What the text of a cell means: a missing value, a number, a boolean or a category.

A cell is read in up to three steps, and the docstrings in this folder say which one they expect:

    as written   " $1,200.50 "
    clean        "$1,200.50"     after `clean`
    bare         "1,200.50"      after `without_symbols`
"""

import re
import unicodedata
from collections.abc import Sequence

import polars as pl

# The clean cells that stand for no value. "\\n" is the \N of a database dump, in lower case.
MISSING = [
    *("", "-", "--", "---", "–", "—", "?", ".", "\\n"),
    *("na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "<na>", "null", "(null)", "none", "nil"),
    *("missing", "unknown", "undefined", "(blank)", "n/d", "k.a."),
    *("#n/a", "#na", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "#error!"),
]
# Those of them that could as well be a label, as in a column of damages: none, light, heavy.
MISSING_OR_LABEL = ["none", "nil", "missing", "unknown", "undefined"]
_TRUE = ("true", "t", "yes", "y", "on")
_FALSE = ("false", "f", "no", "n", "off")
_TRUE_ABROAD = ("wahr", "ja", "waar", "vrai", "oui", "verdadero", "vero", "sí", "si", "sim")
_FALSE_ABROAD = ("falsch", "nein", "nee", "onwaar", "faux", "non", "falso", "não")
BOOLEANS = dict.fromkeys(_TRUE + _TRUE_ABROAD, 1) | dict.fromkeys(_FALSE + _FALSE_ABROAD, 0)
# These could as well be codes, so a column needs both of a pair to count as boolean.
LETTERS = ({"t", "f"}, {"y", "n"})

_NOT_PLAIN_ASCII = r"[^ -~]|  "  # anything but printable ASCII with single spaces
_BLANKS = r"[\s\x00]+"
_IGNORED_IN_NAMES = re.compile(r"[\s_\ufeff]+")  # \ufeff is a byte order mark

_CURRENCY_SIGN = r"(?:r|us|a|c|nz|hk)?\p{Sc}"  # €, $, us$
_CURRENCY_CODE = r"usd|eur|gbp|chf|jpy|cad|aud|sek|nok|dkk|pln|kr\.?|zł|kč"
CURRENCY = rf"(?:{_CURRENCY_SIGN}|{_CURRENCY_CODE})"
_SYMBOL = rf"(?:{CURRENCY}|%)"
_NOT_BARE = r"[^-0-9.,]|\d-"
_LEADING_SYMBOL = rf"^([(+-]?) ?{_SYMBOL} ?"  # the "-$" of -$3.5
_TRAILING_SYMBOL = rf" ?{_SYMBOL}(\)?)$"  # the " €)" of (3,5 €)
_ACCOUNTING_NEGATIVE = r"^\((.*)\)$"  # (3.5)
_SPACED_SIGN = r"^([+-]) "  # the "- " of - 3.5

# Keyed by the decimal mark.
_THOUSANDS_MARK = {".": "[, '’]", ",": "[. '’]"}
_ROUND_THOUSANDS = {".": r"^-?\d+[,]\d\d0$", ",": r"^-?\d+[.]\d\d0$"}  # 1,200 and 1.200


def _number_pattern(decimal: str) -> str:
    """The pattern of a bare cell that is a number with this decimal mark."""
    thousands = _THOUSANDS_MARK[decimal]
    # 1,234,567, or 12,34,567 as in India.
    grouped = rf"[1-9]\d{{0,2}}(?:(?:{thousands}\d\d)*{thousands}\d{{3}})+"
    with_whole_part = rf"(?:\d+|{grouped})(?:[{decimal}]\d*)?"  # 12, 12., 1,234.5
    fraction_only = rf"[{decimal}]\d+"  # .5
    exponent = r"(?:e[+-]?\d+)?"
    return rf"^[+-]?(?:(?:{with_whole_part}|{fraction_only}){exponent}|inf|infinity)$"


_NUMBER = {".": _number_pattern("."), ",": _number_pattern(",")}
_UNDER_A_THOUSAND = r"^-?[1-9]\d{0,2}$"  # 950

# Each of these captures the parts that `to_category` keeps.
_DATE_AT_MIDNIGHT = r"^(\d{4}-\d\d-\d\d)[ t]00:00:00(?:\.0+)?$"  # 2024-01-31 00:00:00
_SIGNED_DIGITS = r"^\+?(-?)0*(\d+)"
_WHOLE_NUMBER = rf"{_SIGNED_DIGITS}$"  # +007
_ZERO_DECIMALS = rf"{_SIGNED_DIGITS}[.,]0*$"  # 7.00
_OTHER_DECIMALS = rf"{_SIGNED_DIGITS}[.,](\d*[1-9])0*$"  # 07,50


def name_key(name: str) -> str:
    """What two spellings of one column name share.

    >>> name_key(" Sale_Price ") == name_key("sale price")
    True
    """
    folded = unicodedata.normalize("NFKC", name).casefold()
    return _IGNORED_IN_NAMES.sub("", folded)


def clean(text: pl.Series) -> pl.Series:
    """Cells in lower case, with no padding, and null if missing.

    >>> clean(pl.Series([" Near  Bay ", "N/A", "１２"])).to_list()
    ['near bay', None, '12']
    """
    text = tidy(text).str.to_lowercase()
    missing = text.is_in(MISSING).fill_null(False)
    return text.set(missing, None)


def without_symbols(text: pl.Series) -> pl.Series:
    """Clean cells made bare: no currency or percent sign, and a plain minus in front.

    >>> without_symbols(pl.Series(["-$3.5", "(1,200 €)", "12%", "− 2"])).to_list()
    ['-3.5', '-1,200', '12', '-2']
    """
    if not text.str.contains(_NOT_BARE).any():
        return text
    return (
        text.str.replace("−", "-", literal=True)
        .str.replace(_LEADING_SYMBOL, "${1}")
        .str.replace(_TRAILING_SYMBOL, "${1}")
        .str.replace(_ACCOUNTING_NEGATIVE, "-${1}")
        .str.replace(_SPACED_SIGN, "${1}")
    )


def to_number(bare: pl.Series, decimal: str) -> pl.Series:
    """Bare cells as numbers, or null where one is not a number with this decimal mark.

    >>> to_number(pl.Series(["1.234,5", "1 000", "1.5"]), ",").to_list()
    [1234.5, 1000.0, None]
    """
    digits = bare.str.replace_all(_THOUSANDS_MARK[decimal], "")
    numbers = digits.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    malformed = ~bare.str.contains(_NUMBER[decimal]).fill_null(True)
    return numbers.set(malformed, None)


def is_number(text: pl.Series) -> pl.Series:
    """Whether each clean cell is a number, with either decimal mark; null if missing."""
    bare = without_symbols(text)
    return bare.str.contains(_NUMBER["."]) | bare.str.contains(_NUMBER[","])


def decimal_votes(bare: pl.Series) -> dict[str, int]:
    """For each decimal mark, how many bare cells make sense with it alone.

    >>> decimal_votes(pl.Series(["1,5", "1,234", "7"]))
    {'.': 0, ',': 1}
    >>> decimal_votes(pl.Series(["950", "1,200"]))
    {'.': 1, ',': 0}
    """
    fits_point = bare.str.contains(_NUMBER["."])
    fits_comma = bare.str.contains(_NUMBER[","])
    votes = {
        ".": int((fits_point & ~fits_comma).sum()),
        ",": int((fits_comma & ~fits_point).sum()),
    }
    if not any(votes.values()) and bare.str.contains(_UNDER_A_THOUSAND).any():
        # A column that writes 950 with no decimals does not write 1.2 as 1.200.
        for decimal, pattern in _ROUND_THOUSANDS.items():
            votes[decimal] = int(bare.str.contains(pattern).sum())
    return votes


def numbers_among(words: Sequence[str]) -> list[float]:
    """The values of those words that are numbers.

    >>> numbers_among(["ask", "-200", "1,5"])
    [-200.0, 1.5]
    """
    text = to_category(pl.Series(words, dtype=pl.String))
    return text.cast(pl.Float64, strict=False).drop_nulls().to_list()


def without(column: pl.Series, words: Sequence[str]) -> pl.Series:
    """The column with null for each cell that is one of these words or numbers.

    >>> without(pl.Series(["Ask", "-200.0", "7"]), ["ask", "-200"]).to_list()
    [None, None, '7']
    """
    if column.dtype.is_float():
        numbers = pl.Series(numbers_among(words), dtype=column.dtype)
        unwanted = column.is_in(numbers.implode())
    else:
        unwanted = to_key(column).is_in(to_key(pl.Series(words)).implode())
    return column.to_frame().select(pl.when(~unwanted).then(pl.first())).to_series()


def is_text(column: pl.Series) -> bool:
    return column.dtype in (pl.String, pl.Categorical, pl.Enum)


def to_text(column: pl.Series) -> pl.Series:
    """A column of any plain type as text. A duration is spelt as in ISO 8601: PT1H30M."""
    if column.dtype == pl.Duration:
        return column.dt.to_string("iso")
    return column.cast(pl.String)


def to_category(column: pl.Series) -> pl.Series:
    """One spelling for each category, whatever the column's type.

    >>> to_category(pl.Series(["7", "7.0", "007", "07,50", " Near  Bay", "n/a"])).to_list()
    ['7', '7', '7', '7.5', 'near bay', None]
    """
    return (
        clean(to_text(column))
        .str.replace(_DATE_AT_MIDNIGHT, "${1}")
        .str.replace(_ZERO_DECIMALS, "${1}${2}")
        .str.replace(_OTHER_DECIMALS, "${1}${2}.${3}")
        .str.replace(_WHOLE_NUMBER, "${1}${2}")
    )


def to_key(column: pl.Series) -> pl.Series:
    """As `to_category`, but a word for a missing value is kept, in lower case.

    >>> to_key(pl.Series(["007", "None"])).to_list()
    ['7', 'none']
    """
    return to_category(column).fill_null(tidy(to_text(column)).str.to_lowercase())


def to_spelling(column: pl.Series) -> pl.Series:
    """Text as it is spelt, without padding, and null if empty. Other types go `to_category`.

    >>> to_spelling(pl.Series([" 3.10", "None", " "])).to_list()
    ['3.10', 'None', None]
    """
    if not is_text(column):
        return to_category(column)
    return to_text(column).str.strip_chars().replace("", None)


def tidy(text: pl.Series) -> pl.Series:
    """Cells without the differences that no eye sees: padding, odd spaces, forms of a letter."""
    if text.str.contains(_NOT_PLAIN_ASCII).any():
        text = text.str.normalize("NFKC").str.replace_all(_BLANKS, " ")
    return text.str.strip_chars()
