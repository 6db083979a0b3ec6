"""Delimited text, as rows of cells.

polars' own CSV reader would fill a short row in silence, split `a, "b,c"` in three and give up at
`5" nail`. So polars splits the blocks that have no quote, and Python's csv module the others.
"""

import csv
import re
from collections.abc import Collection, Iterator
from itertools import chain
from typing import IO, NamedTuple

import polars as pl

from cirlight.common import limits
from cirlight.errors import InputError
from cirlight.io.dialect import NO_SEPARATOR, SPACES
from cirlight.io.formats.decoding import TextFile
from cirlight.io.sniffing import SAMPLE_ROWS, find_separator, split_at_spaces
from cirlight.io.table import row_numbers

# More lines than rows, since a line may be empty and a quoted cell may take several.
_SAMPLE_LINES = 10 * SAMPLE_ROWS
# A first line like sep=; names the separator, for Excel.
_SEPARATOR_LINE = re.compile(r'"?sep=(?P<separator>.)"?\s*')
# Joins a row's cells on their way into polars. Unicode reserves it, so that no text holds it.
_JOINER = "\ufdd0"


class _Rows(NamedTuple):
    """Each row's list of cells and first line, and how many lines the rows take in all."""

    cells: pl.Series
    lines: pl.Series
    line_count: int


class Delimited:
    """The rows of a CSV file or the like.

    Args:
        file: The text.
        separator: Its separator, or None to find it out.
        known: Names that the header is expected to hold.
    """

    def __init__(self, file: TextFile, separator: str | None, known: Collection[str]) -> None:
        self._file = file
        self.length = file.length
        csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_CHARACTERS))
        with file.open() as stream:
            sample = next(file.blocks_of_lines(stream), [])[:_SAMPLE_LINES]
        declaration = _SEPARATOR_LINE.fullmatch(sample[0]) if sample else None
        self._has_separator_line = declaration is not None
        if separator:
            self.separator = separator
        elif declaration:
            self.separator = declaration["separator"]
        else:
            self.separator = find_separator(sample, known)

    def rows(self) -> Iterator[pl.DataFrame]:
        """Blocks of rows, each with its `line` number and its list of `cells`."""
        with self._file.open() as stream:
            first = 1
            if self._has_separator_line:
                stream.readline()
                first += 1
            for lines in self._file.blocks_of_lines(stream):
                rows = self._split(lines, first, stream)
                first += rows.line_count
                yield pl.DataFrame({"cells": rows.cells, "line": rows.lines})

    def _split(self, lines: list[str], first: int, stream: IO[str]) -> _Rows:
        """The rows that start in `lines`, of which the first has the number `first`."""
        if self.separator == SPACES:
            cells = split_at_spaces(pl.Series(lines))
        elif any('"' in line for line in lines):
            return self._split_quoted(lines, first, stream)
        else:
            cells = pl.Series(lines).str.strip_suffix("\n").str.split(self.separator)
        return _Rows(cells, row_numbers(first, len(lines)), len(lines))

    def _split_quoted(self, lines: list[str], first: int, stream: IO[str]) -> _Rows:
        """The last row may have a quoted cell that goes on in `stream`."""
        all_lines = chain(lines, _rest_of_quoted_cell(stream))
        reader = csv.reader(all_lines, delimiter=self.separator, skipinitialspace=True)
        one_column = self.separator == NO_SEPARATOR
        joined_rows = []
        numbers = []
        try:
            while reader.line_num < len(lines):
                numbers.append(first + reader.line_num)
                row = next(reader)
                if one_column and row == [""]:  # a missing value, even on the last line
                    row = ["NA"]
                joined_rows.append(_JOINER.join(row))
        except csv.Error:
            raise InputError(
                f"{self._file.path}, line {numbers[-1]}: a quote opens and never closes. Close "
                "it, or export the file again if it was cut short."
            ) from None
        cells = pl.Series(joined_rows).str.split(_JOINER)
        return _Rows(cells, pl.Series(numbers), reader.line_num)


def _rest_of_quoted_cell(stream: IO[str]) -> Iterator[str]:
    """More lines, which csv asks for only inside quotes. So the end of the file is an error."""
    while True:
        line = stream.readline(limits.LINE_CHARACTERS)
        if not line:
            raise csv.Error
        yield line
