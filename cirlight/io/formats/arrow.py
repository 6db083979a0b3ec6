"""Feather and Arrow streams, and Arrow tables in memory.

pyarrow is imported only when it is needed.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from cirlight.common import limits
from cirlight.errors import InputError
from cirlight.io.dialect import Dialect
from cirlight.io.table import Table, TableLike, block_rows, distinct, typed_table

if TYPE_CHECKING:
    import pyarrow as pa

# The first bytes of each format.
FEATHER_SIGNATURE = b"ARROW1\0\0"
STREAM_SIGNATURE = b"\xff\xff\xff\xff"

# A compressed buffer is an 8-byte word with its unpacked size, then a frame of lz4 or zstd.
_WORD_BYTES = 8
_LZ4_MAGIC = 0x184D2204
_ZSTD_MAGIC = 0xFD2FB528
# A word from this value up is not taken for a size.
_IMPLAUSIBLE_SIZE = 2**40
# A file is searched for such buffers this many words at a time.
_SEARCH_WORDS = 2**20
# Arrow stores a boolean in one bit.
_MOST_CELLS_PER_BYTE = 8

_POLARS_ERRORS = (pl.exceptions.PolarsError, pl.exceptions.PanicException)


def arrow_table(path: Path, dialect: Dialect, is_stream: bool) -> Table:
    """Feather, or a stream. The file is mapped, so only the batch at hand takes memory."""
    file_size = path.stat().st_size
    limits.check_unpacked(path, file_size, _unpacked_size(path))
    schema = next(_batches(path, is_stream)).schema
    length = sum(len(batch) for batch in _batches(path, is_stream))
    limits.check_cells(path, file_size, length * len(schema) // _MOST_CELLS_PER_BYTE)
    size = block_rows(len(schema))

    def frames() -> Iterator[pl.DataFrame]:
        for block in _regrouped(_batches(path, is_stream), size):
            yield to_polars(block)

    names = distinct(schema.names)
    return typed_table(str(path), names, frames, length, dialect, arrow_categoricals(schema))


def offers_table(source: TableLike) -> bool:
    """Whether to read `source` through Arrow's interface: not for polars' or pandas' series."""
    has_interface = hasattr(source, "__arrow_c_stream__") or hasattr(source, "__arrow_c_array__")
    return has_interface and not isinstance(source, pl.Series) and not hasattr(source, "iloc")


def to_arrow(source: TableLike) -> "pa.Table":
    """The table that `source` offers."""
    import pyarrow as pa

    try:
        return pa.table(source)
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise InputError(
            f"The rows must have named columns, and this {type(source).__name__} has none "
            f"({error}). Give a table or a record batch."
        ) from None


def to_polars(table: "pa.Table") -> pl.DataFrame:
    """A column that polars cannot hold becomes bytes, which are refused if they are needed."""
    import pyarrow as pa

    columns = {}
    for position, name in enumerate(distinct(table.column_names)):
        column = table.select([position]).rename_columns(["cells"])
        try:
            columns[name] = pl.DataFrame(_without_dictionary(column)).to_series()
        except (pa.ArrowException, *_POLARS_ERRORS):
            columns[name] = pl.repeat(b"", len(table), eager=True)
    return pl.DataFrame(columns)


def arrow_categoricals(schema: "pa.Schema") -> list[str]:
    """The columns of a dictionary type, which alone has an `index_type`."""
    columns = zip(distinct(schema.names), schema.types, strict=True)
    return [name for name, dtype in columns if hasattr(dtype, "index_type")]


def polars_categoricals(schema: Mapping[str, pl.DataType]) -> list[str]:
    return [name for name, dtype in schema.items() if dtype in (pl.Categorical, pl.Enum)]


def _without_dictionary(column: "pa.Table") -> "pa.Table":
    """A table of one column, with the values of a dictionary in place of their codes."""
    import pyarrow as pa

    field = column.schema[0]
    if not pa.types.is_dictionary(field.type):
        return column
    chunks = [chunk.dictionary_decode() for chunk in column[0].chunks]
    return pa.table({field.name: pa.chunked_array(chunks, field.type.value_type)})


def _batches(path: Path, is_stream: bool) -> Iterator["pa.Table"]:
    """An empty table that carries the schema, and then each of the file's batches, validated."""
    import pyarrow as pa

    with reporting_damage(path, pa.ArrowException, OSError), pa.memory_map(str(path)) as file:
        if is_stream:
            reader = pa.ipc.open_stream(file)
            batches = reader
        else:
            reader = pa.ipc.open_file(file)
            batches = map(reader.get_batch, range(reader.num_record_batches))
        yield reader.schema.empty_table()
        for batch in batches:
            batch.validate(full=True)
            yield pa.Table.from_batches([batch])


def _regrouped(batches: Iterable["pa.Table"], size: int) -> Iterator["pa.Table"]:
    """Blocks of about `size` rows. A stream may come a row at a time, or all at once."""
    import pyarrow as pa

    pending = []
    pending_rows = 0
    for batch in batches:
        for first in range(0, max(1, len(batch)), size):  # an empty batch is kept too
            piece = batch.slice(first, size)
            pending.append(piece)
            pending_rows += len(piece)
            if pending_rows >= size:
                yield pa.concat_tables(pending)
                pending = []
                pending_rows = 0
    if pending:
        yield pa.concat_tables(pending)


def _unpacked_size(path: Path) -> int:
    """What the compressed buffers claim to hold. Arrow would set that much memory aside unasked."""
    word_count = max(1, path.stat().st_size // _WORD_BYTES)
    words = np.memmap(path, dtype="<u8", mode="r", shape=word_count)
    total = 0
    for first in range(0, len(words), _SEARCH_WORDS):
        part = words[first : first + _SEARCH_WORDS + 1]  # one more, to see what follows the last
        next_four_bytes = part[1:].astype(np.uint32)
        sizes = part[:-1][np.isin(next_four_bytes, (_LZ4_MAGIC, _ZSTD_MAGIC))]
        total += int(sizes[sizes < _IMPLAUSIBLE_SIZE].sum())
    return total


@contextmanager
def reporting_damage(path: object, *other_errors: type[BaseException]) -> Iterator[None]:
    """Turn polars' errors, and these others, into a message about the file."""
    errors = other_errors + _POLARS_ERRORS
    try:
        yield
    except errors as error:
        reason = f"{error}\n".splitlines()[0]  # the newline gives an empty message a first line
        raise InputError(f"{path} is damaged or cut short ({reason}). Copy it again.") from None
