"""From a sheet of an Excel workbook to its rows of cells."""

import re
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import polars as pl

from cirlight.common import limits
from cirlight.errors import InputError, note
from cirlight.io.formats.frames import spell


def is_workbook(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


class Sheet:
    """One sheet: the one named, or else the first that is shown and holds anything."""

    def __init__(self, path: Path, name: str | None) -> None:
        from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

        try:
            _check_size(path)
            with path.open("rb") as raw:
                book = CalamineWorkbook.from_filelike(raw)
            names = book.sheet_names
            name = name and {sheet.lower(): sheet for sheet in names}.get(name.lower(), name)
            if name is not None and name not in names:
                raise InputError(f"{path} has no sheet {name!r}. Its sheets: {', '.join(names)}.")
            shown = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
            for candidate in shown or names if name is None else [name]:
                self._sheet = book.get_sheet_by_name(candidate)
                if self._sheet.height:
                    break
        except (CalamineError, zipfile.BadZipFile) as error:
            raise InputError(f"{path} is a damaged workbook ({error}). Save it again.") from None
        if name is None and len(names) > 1:
            note(f"Read the sheet {self._sheet.name!r} of {path}. --data.sheet picks another.")
        self.length = self._sheet.total_height + 1

    def rows(self) -> Iterator[pl.DataFrame]:
        """Blocks of rows, each with its `line` number and its list of `cells`."""
        if not self._sheet.height:
            return
        rows, first = self._sheet.iter_rows(), 1
        while block := list(islice(rows, max(1000, 2**18 // self._sheet.width))):
            cells = pl.Series([[spell(cell) for cell in row] for row in block])
            yield pl.DataFrame({"cells": cells, "line": range(first, first + len(block))})
            first += len(block)


def _check_size(path: Path) -> None:
    """A sheet is held as a full rectangle, so one far cell can cost gigabytes."""
    with zipfile.ZipFile(path) as archive:
        limits.check_archive(path, path.stat().st_size, archive)
        for name in (n for n in archive.namelist() if n.startswith("xl/worksheets/")):
            rows, letters, tail = 0, b"", b""
            with archive.open(name) as sheet:
                while block := sheet.read(2**22):
                    filled = re.findall(rb'c r="([A-Z]+)(\d+)"[^>]*(?<!/)>', tail + block)
                    rows = max([rows, *(int(row) for _, row in filled)])
                    seen = {letters, *(column for column, _ in filled)}
                    letters, tail = max(seen, key=lambda text: (len(text), text)), block[-200:]
            columns = sum((byte - 64) * 26**i for i, byte in enumerate(reversed(letters)))
            if rows * columns > limits.SHEET_CELLS:
                raise InputError(
                    f"A sheet of {path} spans {rows:,} rows by {columns:,} columns, and the limit "
                    f"is {limits.SHEET_CELLS:,} cells. Delete stray cells, or save it as CSV."
                )
