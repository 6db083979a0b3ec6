"""From a sheet of an Excel workbook to its rows of cells."""

import re
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from string import ascii_uppercase
from typing import IO, TYPE_CHECKING, NamedTuple

import polars as pl

from cirlight.common import limits
from cirlight.errors import InputError, note
from cirlight.io.formats.frames import spell

if TYPE_CHECKING:
    from python_calamine import CalamineWorkbook

# A block has about this many cells, but never fewer than this many rows.
_BLOCK_CELLS = 2**18
_LEAST_BLOCK_ROWS = 1000
# A sheet's XML is searched in pieces, which overlap so that no cell's tag is cut in two.
_SEARCH_BYTES = 2**22
_OVERLAP_BYTES = 200
_FILLED_CELL = re.compile(
    rb"""
    c\ r="(?P<column>[A-Z]+)(?P<row>\d+)"  # <c r="AB12"
    [^>]*                                  # its other attributes
    (?<!/)>                                # a tag that ends in /> holds nothing
    """,
    re.VERBOSE,
)


class _Extent(NamedTuple):
    """The rectangle from A1 that holds every filled cell."""

    rows: int
    columns: int


def is_workbook(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


class Sheet:
    """One sheet: the one named, or else the first that is shown and holds anything."""

    def __init__(self, path: Path, name: str | None) -> None:
        from python_calamine import CalamineError, CalamineWorkbook

        try:
            _check_size(path)
            with path.open("rb") as raw:
                book = CalamineWorkbook.from_filelike(raw)
            for candidate in _candidate_sheets(path, book, name):
                self._sheet = book.get_sheet_by_name(candidate)
                if self._sheet.height:
                    break
        except (CalamineError, zipfile.BadZipFile) as error:
            raise InputError(f"{path} is a damaged workbook ({error}). Save it again.") from None
        if name is None and len(book.sheet_names) > 1:
            note(f"Read the sheet {self._sheet.name!r} of {path}. --data.sheet picks another.")
        self.length = self._sheet.total_height + 1

    def rows(self) -> Iterator[pl.DataFrame]:
        """Blocks of rows, each with its `line` number and its list of `cells`."""
        if not self._sheet.height:
            return
        size = max(_LEAST_BLOCK_ROWS, _BLOCK_CELLS // self._sheet.width)
        rows = self._sheet.iter_rows()
        first = 1
        while True:
            block = [[spell(cell) for cell in row] for row in islice(rows, size)]
            if not block:
                return
            lines = range(first, first + len(block))
            yield pl.DataFrame({"cells": pl.Series(block), "line": lines})
            first += len(block)


def _candidate_sheets(path: Path, book: "CalamineWorkbook", name: str | None) -> list[str]:
    """The sheet of this name, in any case. With no name: those that are shown, or else all."""
    from python_calamine import SheetVisibleEnum

    names = book.sheet_names
    if not names:
        raise InputError(f"{path} is a workbook with no sheets. Save it again.")
    if name is None:
        sheets = book.sheets_metadata
        shown = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
        return shown or names
    if name:
        by_lower_case = {sheet.lower(): sheet for sheet in names}
        name = by_lower_case.get(name.lower(), name)
    if name not in names:
        raise InputError(f"{path} has no sheet {name!r}. Its sheets: {', '.join(names)}.")
    return [name]


def _check_size(path: Path) -> None:
    """A sheet is held as a full rectangle, so one far cell can cost gigabytes."""
    with zipfile.ZipFile(path) as archive:
        limits.check_archive(path, path.stat().st_size, archive)
        sheets = [name for name in archive.namelist() if name.startswith("xl/worksheets/")]
        for sheet in sheets:
            with archive.open(sheet) as xml:
                rows, columns = _extent(xml)
            if rows * columns > limits.SHEET_CELLS:
                raise InputError(
                    f"A sheet of {path} spans {rows:,} rows by {columns:,} columns, and the limit "
                    f"is {limits.SHEET_CELLS:,} cells. Delete stray cells, or save it as CSV."
                )


def _extent(xml: IO[bytes]) -> _Extent:
    last_row = 0
    last_column = b""
    overlap = b""
    while True:
        piece = xml.read(_SEARCH_BYTES)
        if not piece:
            return _Extent(last_row, _column_number(last_column.decode()))
        filled = _FILLED_CELL.findall(overlap + piece)
        rows = {int(row) for _, row in filled}
        columns = {column for column, _ in filled}
        last_row = max(rows | {last_row})
        last_column = max(columns | {last_column}, key=lambda letters: (len(letters), letters))
        overlap = piece[-_OVERLAP_BYTES:]


def _column_number(letters: str) -> int:
    """The position of a column, from 1.

    >>> _column_number("A"), _column_number("Z"), _column_number("AB")
    (1, 26, 28)
    """
    number = 0
    for letter in letters:
        number = number * len(ascii_uppercase) + ascii_uppercase.index(letter) + 1
    return number
