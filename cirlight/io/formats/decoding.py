"""From the bytes of a file, compressed or not, to its lines of text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from cirlight.common import limits
from cirlight.errors import InputError, note

BLOCK_CHARACTERS = 2**21
FORMATS = "CSV, Parquet, Feather, JSON Lines, ARFF or .xlsx"
# In a tie, the earlier code page wins.
CODE_PAGES = [f"cp{n}" for n in (1252, 1250, 1251, 1253, 1254, 1257, 1255, 1256, 932, 936, 949)]
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _zstd(raw: IO[bytes]) -> IO[bytes]:
    import pyarrow as pa

    return io.BufferedReader(pa.CompressedInputStream(raw, "zstd"))


_PACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY&" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": _zstd,
}


class TextFile:
    """About `length` lines. `known` holds words to expect in them, which help to decode them."""

    def __init__(self, path: Path, encoding: str | None, known: Collection[str]) -> None:
        self.path, self.size = path, path.stat().st_size
        self.length, foreign = self._survey()
        self.encoding = encoding or self._find_encoding(foreign, known)

    def lines(self, stream: IO[str]) -> list[str]:
        """The next block of whole lines."""
        text, rest = stream.read(BLOCK_CHARACTERS), stream.readline(limits.LINE_CHARACTERS)
        if len(rest) == limits.LINE_CHARACTERS:
            raise InputError(
                f"{self.path} has a line over the limit of {limits.LINE_CHARACTERS:,} characters. "
                "Check that it is a table, and shorten or drop its longest columns."
            )
        return io.StringIO((text + rest).removeprefix("\ufeff")).readlines()

    @contextmanager
    def open(self) -> Iterator[IO[str]]:
        try:
            with self._bytes() as raw, io.TextIOWrapper(raw, self.encoding) as stream:
                yield stream
        except UnicodeError as error:
            raise InputError(
                f"{self.path} is not valid {self.encoding} text: {error}. Name its encoding with "
                "--data.encoding, or save it as UTF-8."
            ) from None

    @contextmanager
    def _bytes(self) -> Iterator[IO[bytes]]:
        try:
            with self.path.open("rb") as raw:
                start = raw.peek(8)
                packer = next((p for magic, p in _PACKERS.items() if start.startswith(magic)), None)
                if start.startswith(b"PK\x03\x04"):
                    archive = zipfile.ZipFile(raw)
                    yield archive.open(self._only_member(archive))
                else:
                    yield packer(raw) if packer else raw
        except (EOFError, zlib.error, OSError, lzma.LZMAError, zipfile.BadZipFile) as error:
            if getattr(error, "errno", None):  # the system's, and not an unpacker's
                raise
            raise InputError(
                f"{self.path} is damaged or cut short ({error}). Copy or export it again."
            ) from None

    def _only_member(self, archive: zipfile.ZipFile) -> str:
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if len(names) != 1 or archive.getinfo(names[0]).flag_bits & 1:
            raise InputError(f"{self.path} is not one table in an open archive. Unpack it first.")
        return names[0]

    def _survey(self) -> tuple[int, list[bytes]]:
        """One pass for the number of lines, the unpacked size, and the first lines not in UTF-8."""
        count, size, foreign, self._sound = 0, 0, list[bytes](), 0
        with self._bytes() as raw:
            self._start = b""
            while block := raw.read(2**22) + raw.readline(4 * limits.LINE_CHARACTERS):
                self._start = self._start or block[:4096]
                count, size = count + block.count(b"\n"), size + len(block)
                limits.check_unpacked(self.path, self.size, size)
                if block.isascii() or len(foreign) >= 1000:
                    continue
                if _decodes(block, "utf-8"):
                    self._sound += len(re.findall(rb"[\xc2-\xf4]", block[:65536]))
                    continue
                for line in (line for line in block.splitlines() if not line.isascii()):
                    if _decodes(line, "utf-8"):
                        self._sound += 1
                    else:
                        foreign.append(line[:10_000])
                        # A whole JSON file may be one line, and sound but for a byte.
                        text = line[: 2**20].decode("utf-8", "replace")
                        broken = text.count("\ufffd")
                        self._sound += 2 * (len(re.findall(r"[^\x00-\x7f]", text)) > 4 * broken)
        return count, foreign[:1000]

    def _find_encoding(self, foreign: list[bytes], known: Collection[str]) -> str:
        start = self._start
        if marked := [name for mark, name in _MARKS.items() if start.startswith(mark)]:
            return marked[0]
        even, odd = start[::2].count(0), start[1::2].count(0)
        if max(even, odd) > len(start) / 5 > 4 * min(even, odd):
            return "utf-16-le" if odd > even else "utf-16-be"
        if sum(byte < 9 for byte in start) > 4 + len(start) / 200:
            raise InputError(f"{self.path} is not a table. Give a file in {FORMATS}.")
        if not foreign:
            return "utf-8"
        if self._sound > len(foreign) or start.startswith(codecs.BOM_UTF8):
            raise InputError(
                f"{self.path} is UTF-8 except for lines such as {foreign[0][:60]!r}. Mend them, "
                "or name the encoding with --data.encoding."
            )
        encoding = _code_page(b"\n".join(foreign), known)
        note(f"Read {self.path} as {encoding}. If its letters look wrong, set --data.encoding.")
        return encoding


def _code_page(sample: bytes, known: Collection[str]) -> str:
    """The code page that spells the most known words, or else the least garbled text."""
    from charset_normalizer.md import mess_ratio

    words = [word.lower() for word in known if not word.isascii()][:1000]

    def merit(page: str) -> tuple[int, float]:
        text = sample.decode(page)
        lowered = text.lower()
        # Western text is so common that another page must be clearly better.
        mess = mess_ratio(text[:20_000], 10.0) + 0.05 * (page != "cp1252") + _oddity(text)
        return sum(word in lowered for word in words), -mess

    return max((p for p in CODE_PAGES if _decodes(sample, p)), key=merit, default="latin-1")


def _oddity(text: str) -> float:
    """The share of foreign letters in words that mix alphabets, or that are all accents."""
    foreign = re.findall(r"[^\x00-\x7f]", text)
    mixed = re.findall(r"[a-zA-Z][\u0370-\u1fff\u3000-\uffef]|[a-zA-Z][¹³¼½¾¿][a-zA-Z]", text)
    accents = re.findall(r"[\xc0-\u024f]{3}", text)
    return (len(mixed) + 3 * len(accents)) / max(1, len(foreign))


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
