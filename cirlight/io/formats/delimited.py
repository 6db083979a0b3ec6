"""Delimited text, as rows of cells.

polars' own CSV reader would fill a short row in silence, split `a, "b,c"` in three and give up at
`5" nail`. So polars splits the lines that have no quote, and Python's csv module the others.
"""

import csv
import re
from collections.abc import Collection, Iterator
from itertools import chain
from typing import IO

import polars as pl

from cirlight.common import limits
from cirlight.errors import InputError
from cirlight.io.dialect import (
    NO_SEPARATOR,
    SAMPLE_ROWS,
    SPACES,
    find_separator,
    split_at_spaces,
)
from cirlight.io.formats.decoding import TextFile

# Unicode reserves this code point, so that no text holds it.
_JOINT = "\ufdd0"


class Delimited:
    def __init__(self, file: TextFile, separator: str | None, known: Collection[str]) -> None:
        self._file, self.length = file, file.length
        csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_CHARACTERS))
        with file.open() as stream:
            lines = file.lines(stream)[: 10 * SAMPLE_ROWS]
        declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
        self._skip = int(declared is not None)
        self.separator = separator or (declared[1] if declared else find_separator(lines, known))

    def rows(self) -> Iterator[pl.DataFrame]:
        """Blocks of rows, each with its `line` number and its list of `cells`."""
        with self._file.open() as stream:
            if self._skip:
                stream.readline()
            first = 1 + self._skip
            while lines := self._file.lines(stream):
                line, count = pl.int_range(first, first + len(lines), eager=True), len(lines)
                if self.separator == SPACES:
                    cells = split_at_spaces(pl.Series(lines))
                elif any('"' in line for line in lines):
                    rows, numbers, count = self._quoted(lines, stream, first)
                    cells, line = pl.Series(rows).str.split(_JOINT), pl.Series(numbers)
                else:
                    cells = pl.Series(lines).str.strip_suffix("\n").str.split(self.separator)
                first += count
                yield pl.DataFrame({"cells": cells, "line": line})

    def _quoted(self, lines: list[str], stream: IO[str], first: int) -> tuple[list, list, int]:
        """The rows that start in `lines`, their line numbers, and how many lines they take."""

        def more() -> Iterator[str]:
            yield from iter(lambda: stream.readline(limits.LINE_CHARACTERS), "")
            raise csv.Error

        reader = csv.reader(chain(lines, more()), delimiter=self.separator, skipinitialspace=True)
        rows, numbers, single = [], [], self.separator == NO_SEPARATOR
        try:
            while reader.line_num < len(lines):
                numbers.append(first + reader.line_num)
                row = next(reader)  # in one column, "" is a missing value even on the last line
                rows.append("NA" if single and row == [""] else _JOINT.join(row))
        except csv.Error:
            raise InputError(
                f"{self._file.path}, line {numbers[-1]}: a quote opens and never closes. Close "
                "it, or export the file again if it was cut short."
            ) from None
        return rows, numbers, reader.line_num
