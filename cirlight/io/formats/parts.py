"""One table in several files, as Spark, Dask and pandas write it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import polars as pl

from cirlight.errors import InputError, counted, listed, note
from cirlight.io.table import Block, Table


def joined_table(source: Path, files: Sequence[Path], open_file: Callable[[Path], Table]) -> Table:
    """Columns are matched by name. A folder like year=2024 gives its files' rows that column."""
    fixed = next((p for p in (source, *source.parents) if p.is_dir()), source)
    parts = [(open_file(file), _partition(file.relative_to(fixed))) for file in files]
    first = parts[0][0]
    columns = list(dict.fromkeys([*first.columns, *parts[0][1]]))
    for part, keys in parts:
        if odd := {*part.columns, *keys} ^ set(columns):
            raise InputError(
                f"{part.name} and {first.name} differ in the columns {listed(sorted(odd))}. Give "
                "a folder or a pattern whose files are parts of one table."
            )

    def blocks() -> Iterator[Block]:
        rows = 0
        for part, keys in parts:
            for frame, _ in part.blocks():
                more = {
                    k: pl.repeat(v, len(frame), dtype=pl.String, eager=True)
                    for k, v in keys.items()
                }
                found = more | {name: frame.get_column(name) for name in frame.columns}
                frame = pl.DataFrame({name: found[name] for name in columns})
                yield Block(frame, pl.int_range(rows + 1, rows + 1 + len(frame), eager=True))
                rows += len(frame)

    note(f"Read {counted(len(files), 'file')} of {source} as one table.")
    length = sum(part.length for part, _ in parts)
    return replace(
        first, name=str(source), columns=columns, blocks=blocks, length=length, unit="row"
    )


def _partition(file: Path) -> dict[str, str | None]:
    pairs = (unquote(folder).split("=", 1) for folder in file.parent.parts if "=" in folder)
    return {key: None if value == "__HIVE_DEFAULT_PARTITION__" else value for key, value in pairs}
