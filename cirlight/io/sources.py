"""From a path or a frame to a table. A file's format is known by its content, not by its name."""

import os
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from cirlight.common.files import files_of
from cirlight.errors import InputError
from cirlight.io.dialect import Dialect
from cirlight.io.formats import arff, arrow, records
from cirlight.io.formats.decoding import FORMATS, TextFile
from cirlight.io.formats.delimited import Delimited
from cirlight.io.formats.frames import to_frame
from cirlight.io.formats.parts import joined_table
from cirlight.io.formats.rows import written_table
from cirlight.io.formats.workbook import Sheet, is_workbook
from cirlight.io.table import Table, block_rows, typed_table

_OLD = {
    b"\xd0\xcf\x11\xe0": "an old or locked workbook. Save it as plain .xlsx or CSV",
    b"FEA1": "in Feather's first format. Save it again with today's pandas, or as Parquet",
}


def open_table(
    source: Any,
    dialect: Dialect | None = None,
    names: Collection[str] = (),
    words: Collection[str] = (),
) -> Table:
    """A table from a file, a folder, a pattern, or anything in memory that holds rows.

    `names` and `words` are column names and categories to expect, if any are known.
    """
    if isinstance(source, Table):
        return source
    settled = dialect or Dialect()
    if not isinstance(source, str | os.PathLike):
        frame, named, categorical = to_frame(source, names)

        def frames() -> Iterator[pl.DataFrame]:
            return frame.iter_slices(block_rows(frame.width)) if len(frame) else iter([frame])

        table = typed_table("the table", frame.columns, frames, len(frame), settled, categorical)
        return replace(table, named=table.named and named)
    path = Path(source).expanduser()
    if path.is_file():
        return _file(path, settled, names, words)
    if not (files := [file for file in files_of(path) if file.is_file()]):
        problem = "is not a regular file" if path.exists() else "does not exist"
        problem = "holds no files" if path.is_dir() else problem
        raise InputError(f"{path} {problem}. Give the path of a table in {FORMATS}.")
    return joined_table(path, files, lambda file: _file(file, settled, names, words))


def _file(path: Path, dialect: Dialect, names: Collection[str], words: Collection[str]) -> Table:
    with path.open("rb") as raw:
        start = raw.read(8)
    if (magic := start[:4]) == b"PAR1":
        return arrow.parquet_table(path, dialect)
    if start == b"ARROW1\0\0" or (magic == arrow.STREAM and len(start) == 8):
        return arrow.arrow_table(path, magic, dialect)
    if magic in _OLD:
        raise InputError(f"{path} is {_OLD[magic]}.")
    if is_workbook(path):
        return written_table(path, Sheet(path, dialect.sheet), dialect, names, "row")
    file = TextFile(path, dialect.encoding, [*names, *words])
    with file.open() as stream:
        opening = stream.read(2**18).removeprefix("\ufeff")
    if dialect.separator is None and records.is_json(opening):
        return records.json_table(file, dialect)
    if arff.is_arff(opening):
        return arff.arff_table(file, dialect)
    text = Delimited(file, dialect.separator, names)
    return written_table(path, text, replace(dialect, separator=text.separator), names, "line")
