"""One table in several files, as Spark, Dask and pandas write it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import NamedTuple
from urllib.parse import unquote

import polars as pl

from cirlight.errors import InputError, counted, listed, note
from cirlight.io.table import Block, Table, numbered

# What stands for a missing value in the name of a folder.
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


class Shard(NamedTuple):
    """One file's table, and the value of each column that its folders name."""

    table: Table
    partition: dict[str, str | None]

    @classmethod
    def of(cls, table: Table, relative_path: PurePath) -> "Shard":
        """A folder like year=2024 on the file's path gives its rows that column."""
        return cls(table, _partition_of(relative_path))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.table.columns, *self.partition]))

    def frame(self, block: Block, columns: Sequence[str]) -> pl.DataFrame:
        """With the columns in this order. A column of the file outranks a folder's."""
        if not self.partition and block.frame.columns == list(columns):
            return block.frame
        by_name = {
            name: pl.repeat(value, len(block.frame), dtype=pl.String, eager=True)
            for name, value in self.partition.items()
        }
        by_name.update(block.frame.to_dict())
        return pl.DataFrame({name: by_name[name] for name in columns})


def joined_table(source: str, shards: Sequence[Shard]) -> Table:
    """The files of a folder or a pattern as one table, with their columns matched by name."""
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

    def frames() -> Iterator[pl.DataFrame]:
        for shard in shards:
            yield from (shard.frame(block, columns) for block in shard.table.blocks())

    def frames_between(start: int, stop: int) -> Iterator[pl.DataFrame]:
        before = 0
        for shard in shards:
            own_start = max(0, start - before)
            own_stop = min(shard.table.length, stop - before)
            if shard.table.between is not None and own_start < own_stop:
                blocks = shard.table.between(own_start, own_stop)
                yield from (shard.frame(block, columns) for block in blocks)
            before += shard.table.length

    def between(start: int, stop: int) -> Iterator[Block]:
        return numbered(frames_between(start, stop), start)

    note(f"Read {counted(len(shards), 'file')} of {source} as one table.")
    can_jump = all(shard.table.between is not None for shard in shards)
    return replace(
        first.table,
        name=source,
        columns=columns,
        blocks=lambda: numbered(frames()),
        between=between if can_jump else None,
        length=sum(shard.table.length for shard in shards),
        unit="row",
    )


def _partition_of(file: PurePath) -> dict[str, str | None]:
    """The columns that a file's folders name.

    >>> _partition_of(PurePath("year=2024/town=New%20York/part-0.parquet"))
    {'year': '2024', 'town': 'New York'}
    """
    partition = {}
    for folder in file.parent.parts:
        if "=" in folder:
            name, _, value = unquote(folder).partition("=")
            partition[name] = None if value == _NO_VALUE else value
    return partition
