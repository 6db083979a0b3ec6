"""Weka's ARFF: declared columns, and then rows with commas.

SciPy's reader refuses text columns, and holds the whole file.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import polars as pl

from cirlight.common import limits
from cirlight.errors import InputError
from cirlight.io.dialect import Dialect
from cirlight.io.formats.decoding import TextFile
from cirlight.io.formats.text_rows import to_block
from cirlight.io.table import Block, Table, distinct, row_numbers

_COMMENTS = r"(?:\s*%[^\n]*\n)*"
_OPENING = re.compile(rf"{_COMMENTS}\s*@relation\b", re.IGNORECASE)
_SINGLE_QUOTED = r"'(?:[^'\\]|\\.)*'"  # 'it\'s'
_DOUBLE_QUOTED = r'"(?:[^"\\]|\\.)*"'
_QUOTED = rf"{_SINGLE_QUOTED}|{_DOUBLE_QUOTED}"
# @attribute 'floor area' real, or @attribute zone{7,8,9}
_ATTRIBUTE = re.compile(
    rf"\s*@attribute\s+(?P<name>{_QUOTED}|[^\s{{]+)\s*(?P<type>.*)", re.IGNORECASE
)
_NOT_A_COMMENT = r"^[^%]"  # nor empty
_CELL_AND_COMMA = rf"\s*(?:{_QUOTED})\s*,|[^,]*,"
_MISSING_VALUE = r"^\s*\?\s*$"  # in quotes, a question mark is a label
_IN_QUOTES = r"""^'(.*)'$|^"(.*)"$"""
_ESCAPED = r"""\\(['"\\%])"""


class _Header(NamedTuple):
    """The name and the type of each column, and the number of the line after @data."""

    names: list[str]
    types: list[str]
    first_data_line: int


class _Lines(NamedTuple):
    """A block of lines, and the number of the first."""

    first: int
    texts: list[str]


def is_arff(start: str) -> bool:
    """Whether a file that starts with this text is ARFF."""
    return _OPENING.match(start) is not None


def arff_table(file: TextFile, dialect: Dialect) -> Table:
    """A table of text, whose nominal columns, declared as {a, b, c}, are categorical."""
    header = _read_header(file)
    names = distinct(header.names)
    declarations = zip(names, header.types, strict=True)
    nominal = [name for name, declared in declarations if declared.startswith("{")]

    def blocks() -> Iterator[Block]:
        for lines in _blocks_of_lines(file):
            rows = _data_rows(file, lines, header.first_data_line)
            if len(rows):
                yield to_block(rows, names, f"{file.path}, line")

    return Table(
        name=str(file.path),
        columns=names,
        named=True,
        blocks=blocks,
        length=file.length - header.first_data_line,
        dialect=replace(dialect, separator=",", decimal=dialect.decimal or "."),
        unit="line",
        categorical=nominal,
    )


def _read_header(file: TextFile) -> _Header:
    names: list[str] = []
    types: list[str] = []
    for lines in _blocks_of_lines(file):
        for number, line in enumerate(lines.texts, lines.first):
            attribute = _ATTRIBUTE.match(line)
            if attribute:
                names.append(pl.select(_unquoted(pl.lit(attribute["name"]))).item())
                types.append(attribute["type"])
                limits.check_columns(str(file.path), len(names))
            elif names and line.strip().lower().startswith("@data"):
                return _Header(names, types, first_data_line=number + 1)
    raise InputError(f"{file.path} has no @attribute lines followed by @data. Export it again.")


def _data_rows(file: TextFile, lines: _Lines, first_data_line: int) -> pl.DataFrame:
    """The rows among these lines, each with its `line` number and its list of `cells`."""
    stripped = pl.Series(lines.texts).str.strip_chars()
    rows = pl.DataFrame({"text": stripped, "line": row_numbers(lines.first, len(stripped))})
    text = pl.col("text")
    rows = rows.filter(pl.col("line") >= first_data_line, text.str.contains(_NOT_A_COMMENT))
    sparse = rows.filter(text.str.starts_with("{"))
    if len(sparse):
        raise InputError(
            f"{file.path}, line {sparse['line'][0]}: sparse ARFF rows are not read. Save "
            "the table with every cell, or as CSV."
        )
    with_commas = (text + ",").str.extract_all(_CELL_AND_COMMA)
    cell = pl.element().str.strip_suffix(",").str.replace(_MISSING_VALUE, "")
    cells = with_commas.list.eval(_unquoted(cell))
    return rows.select("line", cells=cells)


def _blocks_of_lines(file: TextFile) -> Iterator[_Lines]:
    with file.open() as stream:
        first = 1
        for texts in file.blocks_of_lines(stream):
            yield _Lines(first, texts)
            first += len(texts)


def _unquoted(cell: pl.Expr) -> pl.Expr:
    r"""A cell without its padding, quotes and escapes.

    >>> pl.select(_unquoted(pl.lit(r" 'it\'s' "))).item()
    "it's"
    """
    inside = cell.str.strip_chars().str.replace(_IN_QUOTES, "${1}${2}")
    return inside.str.replace_all(_ESCAPED, "${1}")
