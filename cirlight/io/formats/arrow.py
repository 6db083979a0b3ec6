"""Parquet, Feather and Arrow streams: formats whose columns have types."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from cirlight.common import limits
from cirlight.errors import InputError
from cirlight.io.dialect import Dialect
from cirlight.io.table import Table, block_rows, distinct, typed_table

FILE, STREAM = b"ARRO", b"\xff\xff\xff\xff"
# What a buffer starts with, after its length, if lz4 or zstd has packed it.
_PACKED = (0x184D2204, 0xFD2FB528)


def parquet_table(path: Path, dialect: Dialect) -> Table:
    def collect(query: pl.LazyFrame) -> pl.DataFrame:
        with _damaged(path):
            return query.collect()

    scan = pl.scan_parquet(path.resolve(), glob=False, low_memory=True, hive_partitioning=False)
    schema, length = collect(scan.head(0)).schema, collect(scan.select(pl.len())).item()
    with _damaged(path), path.open("rb") as file:
        # Parquet itself has no categorical numbers: pandas leaves a word about them.
        written = json.loads(pl.read_parquet_metadata(file).get("pandas", "{}")).get("columns", [])
        declared = [c["field_name"] for c in written if c["pandas_type"] == "categorical"]
    size, declared = block_rows(len(schema)), [*declared, *categorical_in(schema)]

    def frames() -> Iterator[pl.DataFrame]:
        return (collect(scan.slice(first, size)) for first in range(0, max(1, length), size))

    return typed_table(str(path), schema.names(), frames, length, dialect, declared)


def arrow_table(path: Path, magic: bytes, dialect: Dialect) -> Table:
    """Feather, or a stream. The file is mapped, so only the batch at hand takes memory."""
    import pyarrow as pa

    def batches() -> Iterator[Any]:
        with _damaged(path, pa.ArrowException, OSError), pa.memory_map(str(path)) as file:
            reader = (pa.ipc.open_file if magic == FILE else pa.ipc.open_stream)(file)
            yield reader.schema.empty_table()
            numbers = range(reader.num_record_batches if magic == FILE else 0)
            for batch in map(reader.get_batch, numbers) if magic == FILE else reader:
                batch.validate(full=True)
                yield pa.Table.from_batches([batch])

    limits.check_unpacked(path, path.stat().st_size, _unpacked_size(path))
    schema, length = next(batches()).schema, sum(map(len, batches()))
    limits.check_cells(path, path.stat().st_size, length * len(schema) // 8)  # a cell can be a bit
    size = block_rows(len(schema))

    def frames() -> Iterator[pl.DataFrame]:
        """A stream may come a row at a time, or all at once."""
        held, rows = [], 0
        for batch in batches():
            for first in range(0, max(1, len(batch)), size):
                held.append(batch.slice(first, size))
                if (rows := rows + len(held[-1])) >= size:
                    yield to_polars(pa.concat_tables(held))
                    held, rows = [], 0
        if held:
            yield to_polars(pa.concat_tables(held))

    names = distinct(schema.names)
    return typed_table(str(path), names, frames, length, dialect, categorical_of(schema))


def holds_table(source: Any) -> bool:
    offered = hasattr(source, "__arrow_c_stream__") or hasattr(source, "__arrow_c_array__")
    return offered and not isinstance(source, pl.Series) and not hasattr(source, "iloc")


def table_of(source: Any) -> Any:
    import pyarrow as pa

    try:
        return pa.table(source)
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise InputError(
            f"The rows must have named columns, and this {type(source).__name__} has none "
            f"({error}). Give a table or a record batch."
        ) from None


def to_polars(table: Any) -> pl.DataFrame:
    """A column that polars cannot hold becomes bytes, which are refused if they are needed."""
    import pyarrow as pa

    columns = {}
    for i, name in enumerate(distinct(table.column_names)):
        one = table.select([i]).rename_columns(["cells"])
        try:
            if pa.types.is_dictionary(kind := one.schema[0].type):
                chunks = [chunk.dictionary_decode() for chunk in one[0].chunks]
                one = pa.table({"cells": pa.chunked_array(chunks, kind.value_type)})
            columns[name] = pl.DataFrame(one).to_series()
        except (pa.ArrowException, pl.exceptions.PolarsError, pl.exceptions.PanicException):
            columns[name] = pl.repeat(b"", len(table), eager=True)
    return pl.DataFrame(columns)


def categorical_of(schema: Any) -> list[str]:
    kinds = zip(distinct(schema.names), schema.types, strict=True)
    return [name for name, kind in kinds if hasattr(kind, "index_type")]


def categorical_in(schema: Mapping[str, pl.DataType]) -> list[str]:
    return [name for name, kind in schema.items() if kind in (pl.Categorical, pl.Enum)]


def _unpacked_size(path: Path) -> int:
    """What the packed buffers claim to hold. Arrow would set that much memory aside unasked."""
    words, total = np.memmap(path, "<u8", "r", shape=max(1, path.stat().st_size // 8)), 0
    for first in range(0, len(words), 2**20):
        part = words[first : first + 2**20 + 1]
        claims = part[:-1][np.isin(part[1:].astype(np.uint32), _PACKED)]
        total += int(claims[claims < 2**40].sum())
    return total


@contextmanager
def _damaged(path: Path, *kinds: type[BaseException]) -> Iterator[None]:
    kinds += (pl.exceptions.PolarsError, pl.exceptions.PanicException)
    try:
        yield
    except kinds as error:
        reason = f"{error}\n".splitlines()[0]
        raise InputError(f"{path} is damaged or cut short ({reason}). Copy it again.") from None
