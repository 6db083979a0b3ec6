"""One table in several files, as Spark, Dask and pandas write it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import polars as pl

from cirlight.errors import InputError, counted, listed, note
from cirlight.io.table import Block, Table, row_numbers

# What stands for a missing value in the name of a folder.
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


class _Shard(NamedTuple):
    """One file's table, and the value of each column that its folders name."""

    table: Table
    partition: dict[str, str | None]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.table.columns, *self.partition]))

    def frames(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        """Its rows, with the columns in this order. A column of the file outranks a folder's."""
        for block in self.table.blocks():
            by_name = {
                name: pl.repeat(value, len(block.frame), dtype=pl.String, eager=True)
                for name, value in self.partition.items()
            }
            by_name.update(block.frame.to_dict())
            yield pl.DataFrame({name: by_name[name] for name in columns})


def joined_table(source: Path, files: Sequence[Path], open_file: Callable[[Path], Table]) -> Table:
    """The `files` of a folder or a pattern as one table, with their columns matched by name.

    A folder like year=2024 gives its files' rows that column.
    """
    root = _deepest_folder(source)
    shards = [_Shard(open_file(file), _partition_of(file.relative_to(root))) for file in files]
    first = shards[0]
    columns = first.columns
    for shard in shards:
        unshared = set(shard.columns) ^ set(columns)
        if unshared:
            raise InputError(
                f"{shard.table.name} and {first.table.name} differ in the columns "
                f"{listed(sorted(unshared))}. Give a folder or a pattern whose files are parts of "
                "one table."
            )

    def blocks() -> Iterator[Block]:
        first_row = 1
        for shard in shards:
            for frame in shard.frames(columns):
                yield Block(frame, row_numbers(first_row, len(frame)))
                first_row += len(frame)

    note(f"Read {counted(len(files), 'file')} of {source} as one table.")
    length = sum(shard.table.length for shard in shards)
    return replace(
        first.table, name=str(source), columns=columns, blocks=blocks, length=length, unit="row"
    )


def _deepest_folder(source: Path) -> Path:
    """The folder itself, or the folders with which a pattern starts."""
    for path in (source, *source.parents):
        if path.is_dir():
            return path
    return source


def _partition_of(file: Path) -> dict[str, str | None]:
    """The columns that a file's folders name.

    >>> _partition_of(Path("year=2024/town=New%20York/part-0.parquet"))
    {'year': '2024', 'town': 'New York'}
    """
    partition = {}
    for folder in file.parent.parts:
        if "=" in folder:
            name, _, value = unquote(folder).partition("=")
            partition[name] = None if value == _NO_VALUE else value
    return partition
