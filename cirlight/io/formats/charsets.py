"""Which encoding a text file has: UTF-8, UTF-16, UTF-32 or one of Windows' code pages."""

import codecs
import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from cirlight.errors import InputError, note
from cirlight.io.formats import FORMATS

_WESTERN = "cp1252"
# In a tie, the earlier code page wins.
CODE_PAGES = [
    _WESTERN,
    "cp1250",  # Central European
    "cp1251",  # Cyrillic
    "cp1253",  # Greek
    "cp1254",  # Turkish
    "cp1257",  # Baltic
    "cp1255",  # Hebrew
    "cp1256",  # Arabic
    "cp932",  # Japanese
    "cp936",  # Chinese
    "cp949",  # Korean
]
# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

# How much is looked at. These bound the time and the memory that a guess takes.
_START_BYTES = 4096  # of the file, for its zero and control bytes
_VALID_BLOCK_BYTES = 2**16  # of a block in UTF-8, for its characters beyond ASCII
_INVALID_LINE_BYTES = 2**20  # of a line that is not UTF-8, for the same
_SAMPLE_LINES = 1000  # that are not UTF-8, to try the code pages on
_SAMPLE_LINE_BYTES = 10_000  # of each of those
_MESS_CHARACTERS = 20_000  # of that sample, for charset_normalizer
_KNOWN_WORDS = 1000  # to look for in that sample
_SHOWN_BYTES = 60  # of a line, in a message

# A file is not text if its start has more bytes below the tab than a few, and one in so many.
_STRAY_CONTROL_BYTES = 4
_BYTES_PER_CONTROL_BYTE = 200
# A line is damaged UTF-8 if fewer than one in so many of its characters beyond ASCII are broken.
_CHARACTERS_PER_BROKEN = 4
# Western text is so common that another code page must be less garbled by this much.
_WESTERN_ADVANTAGE = 0.05
# charset_normalizer stops measuring at this much mess. Its default would cut most measures short.
_MESS_CEILING = 10.0

_UTF8_LEAD_BYTE = re.compile(rb"[\xc2-\xf4]")
_BEYOND_ASCII = re.compile(r"[^\x00-\x7f]")
_MIXED_ALPHABETS = re.compile(
    r"""
    [a-zA-Z] [\u0370-\u1fff\u3000-\uffef]  # a Latin letter, then another script: "Kцln"
    | [a-zA-Z] [¹³¼½¾¿] [a-zA-Z]           # a symbol inside a word: "Wroc³aw"
    """,
    re.VERBOSE,
)
_ACCENT_RUN_LENGTH = 3
_ACCENT_RUN = re.compile(rf"[\xc0-\u024f]{{{_ACCENT_RUN_LENGTH}}}")  # "Ìîñêâà"


class _Merit(NamedTuple):
    """How well a code page reads a sample. More is better, and the first field decides."""

    known_words: int
    tidiness: float


class EncodingDetector:
    """Is shown a file's bytes, a block of whole lines at a time, and then names its encoding."""

    def __init__(self) -> None:
        self._start = b""
        self._invalid_lines: list[bytes] = []  # those that are not UTF-8
        self._utf8_votes = 0  # against one vote for each invalid line

    def add(self, block: bytes) -> None:
        if not self._start:
            self._start = block[:_START_BYTES]
        if block.isascii() or len(self._invalid_lines) >= _SAMPLE_LINES:
            return
        if _decodes(block, "utf-8"):
            self._utf8_votes += len(_UTF8_LEAD_BYTE.findall(block[:_VALID_BLOCK_BYTES]))
            return
        for line in block.splitlines():
            if not line.isascii():
                self._add_line(line)

    def encoding(self, path: Path, known: Collection[str]) -> str:
        """The encoding of the file at `path`. `known` holds words to expect in it."""
        wide_encoding = _wide_encoding(self._start)
        if wide_encoding:
            return wide_encoding
        if _is_binary(self._start):
            raise InputError(f"{path} is not a table. Give a file in {FORMATS}.")
        sample = self._invalid_lines[:_SAMPLE_LINES]
        if not sample:
            return "utf-8"
        if self._utf8_votes > len(sample) or self._start.startswith(codecs.BOM_UTF8):
            raise InputError(
                f"{path} is UTF-8 except for lines such as {sample[0][:_SHOWN_BYTES]!r}. Mend "
                "them, or name the encoding with --data.encoding."
            )
        code_page = _best_code_page(b"\n".join(sample), known)
        note(f"Read {path} as {code_page}. If its letters look wrong, set --data.encoding.")
        return code_page

    def _add_line(self, line: bytes) -> None:
        if _decodes(line, "utf-8"):
            self._utf8_votes += 1
            return
        self._invalid_lines.append(line[:_SAMPLE_LINE_BYTES])
        # A whole JSON file may be one line, and UTF-8 but for a byte. It must outvote itself.
        if _is_mostly_utf8(line[:_INVALID_LINE_BYTES]):
            self._utf8_votes += 2


def _wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, if the file's first bytes show one.

    >>> _wide_encoding("area,price".encode("utf-16-be")), _wide_encoding(b"area,price")
    ('utf-16-be', None)
    """
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # UTF-16 gives each ASCII character a zero byte, always on the same side.
    even_zeros = start[::2].count(0)
    odd_zeros = start[1::2].count(0)
    a_fifth = len(start) / 5
    many_on_one_side = max(even_zeros, odd_zeros) > a_fifth
    few_on_the_other = min(even_zeros, odd_zeros) < a_fifth / 4
    if many_on_one_side and few_on_the_other:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return None


def _is_binary(start: bytes) -> bool:
    tab = ord("\t")
    control_bytes = sum(byte < tab for byte in start)
    return control_bytes > _STRAY_CONTROL_BYTES + len(start) / _BYTES_PER_CONTROL_BYTE


def _is_mostly_utf8(line: bytes) -> bool:
    text = line.decode("utf-8", errors="replace")
    broken = text.count("\N{REPLACEMENT CHARACTER}")
    return len(_BEYOND_ASCII.findall(text)) > _CHARACTERS_PER_BROKEN * broken


def _best_code_page(sample: bytes, known: Collection[str]) -> str:
    """The code page that spells the most known words, or else the least garbled text.

    >>> _best_code_page("Łódź,Wrocław".encode("cp1250"), known=["łódź"])
    'cp1250'
    """
    from charset_normalizer.md import mess_ratio

    words = [word.lower() for word in known if not word.isascii()][:_KNOWN_WORDS]

    def merit(code_page: str) -> _Merit:
        text = sample.decode(code_page)
        mess = mess_ratio(text[:_MESS_CHARACTERS], _MESS_CEILING)
        if code_page != _WESTERN:
            mess += _WESTERN_ADVANTAGE
        mess += _oddity(text)
        lowered = text.lower()
        return _Merit(known_words=sum(word in lowered for word in words), tidiness=-mess)

    candidates = [code_page for code_page in CODE_PAGES if _decodes(sample, code_page)]
    return max(candidates, key=merit, default="latin-1")  # which decodes any bytes


def _oddity(text: str) -> float:
    """Of the letters beyond ASCII, the share that mix alphabets or stand in a run of accents.

    >>> _oddity("Köln"), _oddity("Kцln"), _oddity("Ìîñêâà")
    (0.0, 1.0, 1.0)
    """
    mixed = len(_MIXED_ALPHABETS.findall(text))
    in_runs = _ACCENT_RUN_LENGTH * len(_ACCENT_RUN.findall(text))
    return (mixed + in_runs) / max(1, len(_BEYOND_ASCII.findall(text)))


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
