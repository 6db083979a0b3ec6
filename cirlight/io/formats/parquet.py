"""Parquet, on disk or at a URL. A reader can jump to any row, and fetches no other row groups."""

import json
from bisect import bisect_left
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import accumulate, pairwise
from pathlib import Path
from typing import IO, TYPE_CHECKING

import polars as pl

from cirlight.common.urls import Location, reporting_failure
from cirlight.errors import InputError
from cirlight.io.dialect import Dialect
from cirlight.io.formats.arrow import (
    arrow_categoricals,
    polars_categoricals,
    reporting_damage,
    to_polars,
)
from cirlight.io.table import Table, block_rows, numbered, typed_table

if TYPE_CHECKING:
    import pyarrow.parquet as pq

SIGNATURE = b"PAR1"
# At most this many blocks of a local file are decoded at once.
MOST_BLOCKS = 32

# Gives the rows from a first number up to a second, a block at a time.
Frames = Callable[[int, int], Iterator[pl.DataFrame]]


def local_table(path: Path, dialect: Dialect) -> Table:
    def collect(query: pl.LazyFrame) -> pl.DataFrame:
        with reporting_damage(path):
            return query.collect()

    scan = pl.scan_parquet(path.resolve(), glob=False, low_memory=True, hive_partitioning=False)
    empty = collect(scan.head(0))
    length = collect(scan.select(pl.len())).item()
    with reporting_damage(path), path.open("rb") as file:
        pandas_notes = pl.read_parquet_metadata(file).get("pandas")
    categorical = [*_pandas_categoricals(pandas_notes), *polars_categoricals(empty.schema)]
    size = block_rows(empty.width)

    def frames(start: int, stop: int) -> Iterator[pl.DataFrame]:
        # polars decodes a whole row group for any slice of it, so slices follow the groups.
        for first, end in _runs(path, start, stop, size):
            yield from collect(scan.slice(first, end - first)).iter_slices(size)

    return _table(str(path), empty, length, frames, dialect, categorical)


def remote_table(location: Location, dialect: Dialect) -> Table:
    """polars cannot read a part of a file that fsspec has opened, and pyarrow can."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    url = location.url

    @contextmanager
    def opened() -> Iterator[IO[bytes]]:
        with (
            reporting_failure(url),
            location.system.open(location.path, cache_type="none") as file,
            reporting_damage(url, pa.ArrowException, OSError),
        ):
            yield file

    with opened() as file:
        if file.read(len(SIGNATURE)) != SIGNATURE:
            raise InputError(f"{url} is not Parquet, which alone is read at a URL. Download it.")
        whole = pq.ParquetFile(file)
        metadata = whole.metadata
        schema = whole.schema_arrow
    pandas_notes = (schema.metadata or {}).get(b"pandas")
    categorical = [*_pandas_categoricals(pandas_notes), *arrow_categoricals(schema)]
    spans = list(pairwise(_group_borders(metadata)))
    size = block_rows(len(schema))

    def frames(start: int, stop: int) -> Iterator[pl.DataFrame]:
        groups = [group for group, span in enumerate(spans) if span[0] < stop and start < span[1]]
        with opened() as file:
            reader = pq.ParquetFile(file, metadata=metadata)
            for group in groups:
                first = spans[group][0]
                for batch in reader.iter_batches(size, row_groups=[group]):
                    in_range = batch[max(0, start - first) : max(0, stop - first)]
                    first += len(batch)
                    if len(in_range):
                        yield to_polars(pa.Table.from_batches([in_range]))

    empty = to_polars(schema.empty_table())
    return _table(url, empty, metadata.num_rows, frames, dialect, categorical)


def _runs(path: Path, start: int, stop: int, size: int) -> Iterator[tuple[int, int]]:
    """Runs from row `start` up to `stop`. Each ends with a row group, unless that is too far."""
    borders = [stop]
    if stop - start > size:
        import pyarrow as pa
        import pyarrow.parquet as pq

        with reporting_damage(path, pa.ArrowException, OSError):
            borders = _group_borders(pq.read_metadata(path))
    while start < stop:
        later = bisect_left(borders, min(start + size, stop))
        end = min(stop, borders[later], start + MOST_BLOCKS * size)
        yield start, end
        start = end


def _group_borders(metadata: "pq.FileMetaData") -> list[int]:
    """The number of the first row of each row group, and then that of all rows."""
    lengths = [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]
    return list(accumulate(lengths, initial=0))


def _table(
    name: str,
    empty: pl.DataFrame,
    length: int,
    frames: Frames,
    dialect: Dialect,
    categorical: Collection[str],
) -> Table:
    def all_frames() -> Iterator[pl.DataFrame]:
        return frames(0, length) if length else iter([empty])  # its columns still count

    table = typed_table(name, empty.columns, all_frames, length, dialect, categorical)
    return replace(table, between=lambda start, stop: numbered(frames(start, stop), start))


def _pandas_categoricals(notes: str | bytes | None) -> list[str]:
    """Parquet itself has no categorical numbers, but pandas lists them in the file's metadata."""
    columns = json.loads(notes or "{}").get("columns", [])
    return [column["field_name"] for column in columns if column["pandas_type"] == "categorical"]
