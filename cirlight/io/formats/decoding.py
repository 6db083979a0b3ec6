"""From the bytes of a file, compressed or not, to its lines of text."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from cirlight.common import limits
from cirlight.errors import InputError
from cirlight.io.formats.charsets import EncodingDetector

BYTE_ORDER_MARK = "\ufeff"
# A block is this long, and then goes on to the end of its last line.
BLOCK_CHARACTERS = 2**21
_BLOCK_BYTES = 2**22
_MOST_BYTES_PER_CHARACTER = 4

# The first bytes of each kind of compressed file.
_ZIP = b"PK\x03\x04"
_GZIP = b"\x1f\x8b"
_BZIP2 = re.compile(rb"BZh[1-9]1AY&")  # with the level, and the start of the first block
_XZ = b"\xfd7zXZ"
_ZSTD = b"\x28\xb5\x2f\xfd"
_SIGNATURE_BYTES = 8
# The bit in the flags of a zip archive's member that says it needs a password.
_ENCRYPTED = 0x1


class TextFile:
    """A file of text. Making one reads it through, to count its lines and find its encoding.

    Args:
        path: The file, which may be compressed.
        encoding: Its encoding, or None to find it out.
        known: Words to expect in it, which help to find the encoding.

    Attributes:
        size: Its bytes on disk.
        length: About how many lines it has.
    """

    def __init__(self, path: Path, encoding: str | None, known: Collection[str]) -> None:
        self.path = path
        self.size = path.stat().st_size
        self.length = 0
        detector = EncodingDetector()
        for block in self._blocks_of_bytes():
            self.length += block.count(b"\n")
            detector.add(block)
        self.encoding = encoding or detector.encoding(path, known)

    @contextmanager
    def open(self) -> Iterator[IO[str]]:
        """The text from its start, with a plain newline at the end of each line."""
        try:
            with self._open_bytes() as raw, io.TextIOWrapper(raw, self.encoding) as stream:
                yield stream
        except UnicodeError as error:
            raise InputError(
                f"{self.path} is not valid {self.encoding} text: {error}. Name its encoding with "
                "--data.encoding, or save it as UTF-8."
            ) from None

    def blocks_of_lines(self, stream: IO[str]) -> Iterator[list[str]]:
        """The rest of an open stream, in whole lines. The caller may read on between blocks."""
        while True:
            text = stream.read(BLOCK_CHARACTERS)
            rest_of_line = stream.readline(limits.LINE_CHARACTERS)
            if len(rest_of_line) == limits.LINE_CHARACTERS:
                raise InputError(
                    f"{self.path} has a line over the limit of {limits.LINE_CHARACTERS:,} "
                    "characters. Check that it is a table, and shorten or drop its longest columns."
                )
            text = (text + rest_of_line).removeprefix(BYTE_ORDER_MARK)
            if not text:
                return
            yield io.StringIO(text).readlines()

    def _blocks_of_bytes(self) -> Iterator[bytes]:
        """The unpacked bytes, in whole lines, as long as they stay within the limit."""
        longest_line = _MOST_BYTES_PER_CHARACTER * limits.LINE_CHARACTERS
        unpacked = 0
        with self._open_bytes() as raw:
            while True:
                block = raw.read(_BLOCK_BYTES) + raw.readline(longest_line)
                if not block:
                    return
                unpacked += len(block)
                limits.check_unpacked(self.path, self.size, unpacked)
                yield block

    @contextmanager
    def _open_bytes(self) -> Iterator[IO[bytes]]:
        try:
            with self.path.open("rb") as raw:
                yield self._unpacked(raw)
        except (EOFError, zlib.error, OSError, lzma.LZMAError, zipfile.BadZipFile) as error:
            if getattr(error, "errno", None):  # the system's, and not an unpacker's
                raise
            raise InputError(
                f"{self.path} is damaged or cut short ({error}). Copy or export it again."
            ) from None

    def _unpacked(self, raw: io.BufferedReader) -> IO[bytes]:
        start = raw.peek(_SIGNATURE_BYTES)
        if start.startswith(_ZIP):
            return self._only_member(zipfile.ZipFile(raw))
        if start.startswith(_GZIP):
            return cast(IO[bytes], gzip.open(raw))
        if _BZIP2.match(start):
            return bz2.open(raw)
        if start.startswith(_XZ):
            return lzma.open(raw)
        if start.startswith(_ZSTD):
            import pyarrow as pa

            return io.BufferedReader(pa.CompressedInputStream(raw, "zstd"))
        return raw

    def _only_member(self, archive: zipfile.ZipFile) -> IO[bytes]:
        """The archive's one file, apart from folders and from what macOS adds."""
        files = [name for name in archive.namelist() if not name.endswith("/")]
        files = [name for name in files if "__MACOSX" not in name]
        if len(files) != 1 or archive.getinfo(files[0]).flag_bits & _ENCRYPTED:
            raise InputError(f"{self.path} is not one table in an open archive. Unpack it first.")
        return archive.open(files[0])
