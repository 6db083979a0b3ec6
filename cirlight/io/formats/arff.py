"""Weka's ARFF: declared columns, and then rows with commas.

SciPy's reader refuses text columns, and holds the whole file.
"""

import re
from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from cirlight.common import limits
from cirlight.errors import InputError
from cirlight.io.dialect import Dialect
from cirlight.io.formats.decoding import TextFile
from cirlight.io.formats.rows import to_block
from cirlight.io.table import Block, Table, distinct

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""


def is_arff(start: str) -> bool:
    return re.match(r"(?:\s*%[^\n]*\n)*\s*@relation\b", start, re.I) is not None


def arff_table(file: TextFile, dialect: Dialect) -> Table:
    declared, first = _declarations(file)
    names = distinct([name for name, _ in declared])

    def blocks() -> Iterator[Block]:
        for number, lines in _numbered(file):
            line = pl.int_range(number, number + len(lines), eager=True)
            rows = pl.DataFrame({"text": pl.Series(lines).str.strip_chars(), "line": line})
            rows = rows.filter(pl.col("line") >= first, pl.col("text").str.contains("^[^%]"))
            if len(sparse := rows.filter(pl.col("text").str.starts_with("{"))):
                raise InputError(
                    f"{file.path}, line {sparse['line'][0]}: sparse ARFF rows are not read. Save "
                    "the table with every cell, or as CSV."
                )
            found = (pl.col("text") + ",").str.extract_all(rf"\s*(?:{_QUOTED})\s*,|[^,]*,")
            cells = found.list.eval(_unquoted(pl.element().str.strip_suffix(",")))
            if len(rows):
                yield to_block(rows.select("line", cells=cells), names, f"{file.path}, line")

    nominal = [name for name, (_, kind) in zip(names, declared, strict=True) if kind[:1] == "{"]
    dialect = replace(dialect, separator=",", decimal=dialect.decimal or ".")
    return Table(str(file.path), names, True, blocks, file.length - first, dialect, "line", nominal)


def _declarations(file: TextFile) -> tuple[list[tuple[str, str]], int]:
    """Each column's name and type, and the first line of rows."""
    declared: list[tuple[str, str]] = []
    for first, lines in _numbered(file):
        for number, line in enumerate(lines, first):
            if found := re.match(rf"\s*@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.*)", line, re.I):
                declared.append((pl.select(_unquoted(pl.lit(found[1]))).item(), found[2]))
                limits.check_columns(str(file.path), len(declared))
            elif declared and line.strip().lower().startswith("@data"):
                return declared, number + 1
    raise InputError(f"{file.path} has no @attribute lines followed by @data. Export it again.")


def _numbered(file: TextFile) -> Iterator[tuple[int, list[str]]]:
    with file.open() as stream:
        number = 1
        while lines := file.lines(stream):
            yield number, lines
            number += len(lines)


def _unquoted(cell: pl.Expr) -> pl.Expr:
    bare = cell.str.strip_chars().str.replace(r"""^'(.*)'$|^"(.*)"$""", "${1}${2}")
    return bare.str.replace_all(r"""\\(['"\\%])""", "${1}")
