"""The largest input that cirlight accepts. Each limit is checked before the memory is spent."""

import math
import os
import zipfile

from cirlight.errors import InputError

# A table.
COLUMNS = 20_000
CATEGORIES = 1_000_000  # in one column
CELL_BYTES = 1_000_000  # counted as bytes of UTF-8
LINE_CHARACTERS = 16_000_000  # in one line of text, or one JSON record
SHEET_CELLS = 200_000_000  # in the rectangle from A1 to a sheet's last row and column

# A model.
HIDDEN_SIZE = 16_384
HORIZON = 1000  # steps ahead
BINS = 10_000
FOLDS = 50
WEIGHTS = 1_000_000_000  # in the whole network

# A compressed file may unpack to this many bytes, or to this many times its size if that is more.
UNPACKED_BYTES = 256 * 2**20
UNPACKED_RATIO = 200

# What a cell is taken to cost: in a file once it is unpacked, and in a table that is held whole.
_UNPACKED_CELL_BYTES = 8
_HELD_CELL_BYTES = 16
_MEBIBYTE = 2**20


def check_unpacked(name: object, size: int, unpacked: int) -> None:
    """Refuse a compressed file of `size` bytes that has grown to `unpacked` bytes."""
    limit = _most_unpacked(size)
    if unpacked > limit:
        raise InputError(
            f"{name} unpacks to more than {limit // _MEBIBYTE:,} MiB, the limit for a compressed "
            "file of its size. If it is what you meant to give, store it uncompressed."
        )


def check_cells(name: object, size: int, cells: int) -> None:
    """Refuse a file of `size` bytes that stands for far more cells than it spells out."""
    if _UNPACKED_CELL_BYTES * cells > _most_unpacked(size):
        raise InputError(
            f"{name} stands for {cells:,} cells or more, too many for a file of its size. If it "
            "is what you meant to give, drop its emptiest columns or save it as Parquet."
        )


def check_archive(name: object, size: int, archive: zipfile.ZipFile) -> None:
    """Refuse a zip archive by the sizes that it declares."""
    check_unpacked(name, size, sum(member.file_size for member in archive.infolist()))


def check_columns(name: str, columns: int) -> None:
    """Refuse a table that is too wide."""
    if columns > COLUMNS:
        raise InputError(
            f"{name} has {columns:,} columns, and the limit is {COLUMNS:,}. Keep fewer columns."
        )


def memory() -> float:
    """This machine's memory in bytes. Windows does not tell, and counts as having no limit."""
    if not hasattr(os, "sysconf"):
        return math.inf
    return os.sysconf("SC_PAGESIZE") * os.sysconf("SC_PHYS_PAGES")


def check_memory(name: str, cells: int) -> None:
    """Refuse to hold a table whose cells alone exceed this machine's memory."""
    if _HELD_CELL_BYTES * cells > memory():
        raise InputError(
            f"{name} has {cells:,} cells or more, too many for this machine's memory. Give it as "
            "a file, with no folds and no horizon, or use a sample of its rows."
        )


def _most_unpacked(size: int) -> int:
    """How many bytes a file of `size` bytes may stand for."""
    return max(UNPACKED_BYTES, UNPACKED_RATIO * size)
