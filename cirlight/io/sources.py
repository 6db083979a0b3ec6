"""From a path or a frame to a table. A file's format is known by its content, not by its name."""

import os
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath

import polars as pl

from cirlight.common.files import deepest_folder, files_of, remote_files_of
from cirlight.common.urls import Location, place_of
from cirlight.errors import InputError
from cirlight.io.dialect import Dialect
from cirlight.io.formats import FORMATS, arff, arrow, json_records, parquet
from cirlight.io.formats.decoding import BYTE_ORDER_MARK, TextFile
from cirlight.io.formats.delimited import Delimited
from cirlight.io.formats.frames import index_of, to_frame
from cirlight.io.formats.multifile import Shard, joined_table
from cirlight.io.formats.text_rows import text_table
from cirlight.io.formats.workbook import Sheet, is_workbook
from cirlight.io.table import Table, TableLike, block_rows, typed_table

# A binary format is known by this many first bytes, and a text format by this many characters.
_SIGNATURE_BYTES = 8
_OPENING_CHARACTERS = 2**18
# How the formats that are not read begin, and what to tell the user.
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or locked workbook. Save it as plain .xlsx or CSV",
    b"FEA1": "in Feather's first format. Save it again with today's pandas, or as Parquet",
}


def open_table(
    source: Table | str | os.PathLike | TableLike,
    dialect: Dialect | None = None,
    names: Collection[str] = (),
    words: Collection[str] = (),
) -> Table:
    """A table from a file, a folder, a pattern, a URL, or anything in memory that holds rows.

    Args:
        source: Where the rows are.
        dialect: What the user says about how they are written.
        names: Column names to expect, which help to find the header and the encoding.
        words: Categories to expect, which help to find the encoding.

    >>> table = open_table({"area": [80, 95], "town": "York"})
    >>> table.columns, table.whole().frame.rows()
    (['area', 'town'], [(80, 'York'), (95, 'York')])
    """
    if isinstance(source, Table):
        return source
    dialect = dialect or Dialect()
    if not isinstance(source, str | os.PathLike):
        return _open_in_memory(source, dialect, names)
    path = place_of(source)
    if isinstance(path, Location):
        return _open_remote(path, dialect)
    if path.is_file():
        return _open_file(path, dialect, names, words)
    files = [file for file in files_of(path) if file.is_file()]
    if not files:
        raise InputError(f"{path} {_why_no_files(path)}. Give the path of a table in {FORMATS}.")
    root = deepest_folder(path)
    tables = {file: _open_file(file, dialect, names, words) for file in files}
    return joined_table(
        str(path), [Shard.of(tables[file], file.relative_to(root)) for file in files]
    )


def _open_remote(source: Location, dialect: Dialect) -> Table:
    files = remote_files_of(source)
    if not files:
        raise InputError(f"{source.url} holds no files. Give the URL of a table in Parquet.")
    if files == [source]:
        return parquet.remote_table(source, dialect)
    root = deepest_folder(PurePosixPath(source.path))
    paths = [PurePosixPath(file.path).relative_to(root) for file in files]
    tables = [parquet.remote_table(file, dialect) for file in files]
    return joined_table(source.url, list(map(Shard.of, tables, paths)))


def _open_in_memory(source: TableLike, dialect: Dialect, names: Collection[str]) -> Table:
    frame, named, categorical, has_labels = to_frame(source, names)

    def frames() -> Iterator[pl.DataFrame]:
        if len(frame) == 0:  # it has no slices, but its columns still count
            return iter([frame])
        return frame.iter_slices(block_rows(frame.width))

    table = typed_table("the table", frame.columns, frames, len(frame), dialect, categorical)
    table = replace(table, has_labels=has_labels, index=partial(index_of, source, frame.columns))
    return table if named else replace(table, named=False)


def _open_file(
    path: Path, dialect: Dialect, names: Collection[str], words: Collection[str]
) -> Table:
    with path.open("rb") as raw:
        start = raw.read(_SIGNATURE_BYTES)
    if start.startswith(parquet.SIGNATURE):
        return parquet.local_table(path, dialect)
    if start == arrow.FEATHER_SIGNATURE:
        return arrow.arrow_table(path, dialect, is_stream=False)
    if start.startswith(arrow.STREAM_SIGNATURE) and len(start) == _SIGNATURE_BYTES:
        return arrow.arrow_table(path, dialect, is_stream=True)
    for signature, problem in _UNSUPPORTED.items():
        if start.startswith(signature):
            raise InputError(f"{path} is {problem}.")
    if is_workbook(path):
        return text_table(path, Sheet(path, dialect.sheet), dialect, names, unit="row")
    return _open_text(TextFile(path, dialect.encoding, [*names, *words]), dialect, names)


def _open_text(file: TextFile, dialect: Dialect, names: Collection[str]) -> Table:
    with file.open() as stream:
        opening = stream.read(_OPENING_CHARACTERS).removeprefix(BYTE_ORDER_MARK)
    if dialect.separator is None and json_records.is_json(opening):
        return json_records.json_table(file, dialect)
    if arff.is_arff(opening):
        return arff.arff_table(file, dialect)
    delimited = Delimited(file, dialect.separator, names)
    dialect = replace(dialect, separator=delimited.separator)
    return text_table(file.path, delimited, dialect, names, unit="line")


def _why_no_files(path: Path) -> str:
    if path.is_dir():
        return "holds no files"
    if path.exists():
        return "is not a regular file"
    return "does not exist"
