"""A table: named columns that are read a block at a time, whatever their source."""

import difflib
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import polars as pl

from cirlight.common import limits
from cirlight.common.shell import quoted
from cirlight.errors import InputError, listed, on_command_line, warn
from cirlight.io.cells import name_key, to_text
from cirlight.io.dialect import Dialect
from cirlight.io.periods import without_extensions

# Anything in memory that holds rows: a frame of polars, pandas or Dask, an Arrow table, a dict of
# columns, one record or a list of them, an array, a tensor or a sparse matrix. Most of those
# libraries are optional, so `formats.frames.to_frame` knows them by their attributes.
TableLike: TypeAlias = Any

# A block has about this many cells, which bounds its memory, but never fewer than this many rows.
BLOCK_CELLS = 2**20
_LEAST_BLOCK_ROWS = 1024
# The key of a level with no name, in `Table.index`.
UNNAMED_INDEX = ""
# A message shows this much of a cell.
_SHOWN_CHARACTERS = 60


class Block(NamedTuple):
    """Some rows of a table as they were written, and the line or row that each came from."""

    frame: pl.DataFrame
    lines: pl.Series

    def cells(self, column: str) -> pl.Series:
        """A column without its name, which polars could take for a pattern."""
        return self.frame.get_column(column).alias("")

    def filter(self, is_kept: pl.Series) -> "Block":
        return Block(self.frame.filter(is_kept), self.lines.filter(is_kept))

    def select(self, rows: slice) -> "Block":
        return Block(self.frame[rows], self.lines[rows])

    def texts(self) -> list[pl.Series]:
        """The columns that hold text."""
        return [self.cells(name) for name, dtype in self.frame.schema.items() if dtype == pl.String]


@dataclass(frozen=True)
class Table:
    """A source of rows.

    Attributes:
        name: What messages call it.
        columns: Distinct names; positions from 0 if the source has none.
        named: Whether the source names its columns.
        blocks: Reads the rows, from the start at each call.
        length: About how many rows there are.
        dialect: How it is written.
        unit: What `Block.lines` counts: "line", "row" or "record".
        categorical: The columns that the source declares to be categorical.
        has_labels: Whether it is in memory and its columns have labels, as a frame's do and an
            array's do not. The labels 0, 1, 2, … count here, though they are no names.
        index: Reads the levels of a pandas index that are no columns, with a cell for each line.
        between: If the source can jump to a row, and so knows its exact length: reads the rows
            from a first number up to a second, counted from 0.
        share_start: If it is one process's share of a table, how many rows come before it. A share
            may have no rows.
    """

    name: str
    columns: list[str]
    named: bool
    blocks: Callable[[], Iterator[Block]]
    length: int
    dialect: Dialect
    unit: str = "row"
    categorical: Collection[str] = ()
    has_labels: bool = False
    index: Callable[[], dict[str, pl.Series]] = dict
    between: Callable[[int, int], Iterator[Block]] | None = None
    share_start: int | None = None

    def whole(self) -> Block:
        """All rows at once."""
        limits.check_memory(self.name, self.length * len(self.columns))
        blocks = list(self.blocks())
        if not any(len(block.lines) for block in blocks):
            raise InputError(f"{self.name} has no rows. Give a table with rows of data.")
        return joined(blocks)

    def with_blocks(self, blocks: Sequence[Block]) -> "Table":
        """A table that is written like this one, and has only these rows."""
        length = sum(len(block.lines) for block in blocks)
        return replace(self, blocks=lambda: iter(blocks), length=length, between=None)

    def share(self, rank: int, size: int) -> "Table":
        """The run of rows that falls to one of `size` processes. All runs are equally long."""
        start = self.length * rank // size
        stop = self.length * (rank + 1) // size
        if self.between is not None:
            blocks = partial(self.between, start, stop)
        else:  # its length is a guess, so the last process takes all that is left
            blocks = partial(self._skipping_to, start, math.inf if rank == size - 1 else stop)
        return replace(self, blocks=blocks, length=stop - start, between=None, share_start=start)

    def _skipping_to(self, start: int, stop: float) -> Iterator[Block]:
        first = 0
        for block in self.blocks():
            end = first + len(block.lines)
            in_range = slice(max(0, start - first), int(min(end, stop)) - first)
            if in_range.start < in_range.stop:
                yield block.select(in_range)
            if end >= stop:
                return
            first = end

    def find(self, name: str | int) -> str | None:
        """The column of this name, whatever its case and spacing."""
        name = str(name)
        if name in self._names:
            return name
        matches = self._by_key.get(name_key(name), [])
        if len(matches) > 1:
            raise InputError(
                f"{self.name} has several columns that could be {name!r}: "
                f"{', '.join(map(repr, matches))}. Rename or drop all but one."
            )
        return matches[0] if matches else None

    def require(self, name: str | int, role: str) -> str:
        """The column that a setting names for `role`. A negative number counts from the end."""
        column = self.find(name)
        if column is not None:
            return column
        positions_from_end = map(str, range(-len(self.columns), 0))
        if str(name) in positions_from_end:
            return self.columns[int(name)]
        raise InputError(f"{self.name} has no column {str(name)!r} for {role}. {self.hint(name)}")

    def hint(self, name: str | int, taken: Collection[str] = ()) -> str:
        """What the user may have meant by `name`, other than the columns already `taken`."""
        if not self.named:
            return (
                f"It seems to have no header, so its columns are 0 to {len(self.columns) - 1}. "
                "Set --data.header true if it has one, or --data.header false to go by position."
            )
        parts = str(name).split(",")
        if all(self.find(part) for part in parts):
            several = quoted(f"[{name}]") if on_command_line() else parts
            return f"For several columns, write {several}."
        free_keys = self._by_key.keys() - set(map(name_key, taken))
        close_keys = difflib.get_close_matches(name_key(str(name)), sorted(free_keys), n=1)
        if close_keys:
            spellings = self._by_key[close_keys[0]]
            return f"Did you mean {spellings[0]!r}?"
        return f"Its columns are {listed(self.columns)}."

    def locate(self, block: Block, column: str, row: int) -> str:
        """The start of a message about one cell."""
        shown = str(block.cells(column)[row])
        if len(shown) > _SHOWN_CHARACTERS:
            shown = shown[:_SHOWN_CHARACTERS] + "…"
        return f"{self.name}, {self.unit} {block.lines[row]}, column {column!r}: {shown!r}"

    @cached_property
    def _names(self) -> set[str]:
        return set(self.columns)

    @cached_property
    def _by_key(self) -> dict[str, list[str]]:
        """The columns that share each `name_key`."""
        keys: dict[str, list[str]] = {}
        for column in self.columns:
            keys.setdefault(name_key(column), []).append(column)
        return keys


def block_rows(columns: int) -> int:
    """How many rows of this width make a block."""
    return max(_LEAST_BLOCK_ROWS, BLOCK_CELLS // max(1, columns))


def row_numbers(first: int, count: int) -> pl.Series:
    """The `lines` of `count` rows that follow one another."""
    return pl.int_range(first, first + count, eager=True)


def numbered(frames: Iterable[pl.DataFrame], before: int = 0) -> Iterator[Block]:
    """Typed frames as blocks. The first row's number is one more than `before`."""
    for frame in frames:
        yield Block(without_extensions(frame), row_numbers(before + 1, len(frame)))
        before += len(frame)


def typed_table(
    name: str,
    columns: list[str],
    frames: Callable[[], Iterator[pl.DataFrame]],
    length: int,
    dialect: Dialect,
    categorical: Collection[str] = (),
    unit: str = "row",
) -> Table:
    """A table whose source gives the types of its columns. Its rows are numbered from 1."""
    limits.check_columns(name, len(columns))

    return Table(
        name=name,
        columns=columns,
        named=dialect.header is not False,
        blocks=lambda: numbered(frames()),
        length=length,
        dialect=dialect,
        unit=unit,
        categorical=categorical,
    )


def distinct(names: Sequence[str]) -> list[str]:
    """Names that differ. As in pandas, a second "a" becomes "a.1", and an empty name gets one.

    >>> distinct([" area ", "", "price"])
    ['area', 'Unnamed: 1', 'price']
    """
    stripped = [name.strip() for name in names]
    repeated = [name for name, count in Counter(stripped).items() if name and count > 1]
    if repeated:
        warn(f"Several columns are named {listed(repeated)}: only their order tells them apart.")
    uses: dict[str, int] = {}
    columns = []
    for position, name in enumerate(stripped):
        base = name or f"Unnamed: {position}"
        column = base
        while column in uses:
            column = f"{base}.{uses[base]}"
            uses[base] += 1
        uses[column] = 1
        columns.append(column)
    return columns


def joined(blocks: Sequence[Block]) -> Block:
    frame = stacked([block.frame for block in blocks])
    return Block(frame, pl.concat([block.lines for block in blocks]))


def stacked(frames: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """One frame below the other, though a column's type may differ between them."""
    if all(frame.schema == frames[0].schema for frame in frames):
        return pl.concat(frames)
    columns = {}
    for name in frames[0].columns:
        parts = [frame.get_column(name) for frame in frames]
        dtype = _common_type(parts)
        columns[name] = pl.concat(_as_type(part, dtype) for part in parts)
    return pl.DataFrame(columns)


def _common_type(parts: Sequence[pl.Series]) -> pl.DataType:
    """The type of the parts that hold anything. If they differ: numbers if all can be, or text.

    A nested type wins over text, so that the column is still refused if it is needed.
    """
    dtypes = {part.dtype for part in parts if part.count()}
    if not dtypes:
        return pl.Null()
    if len(dtypes) == 1:
        return dtypes.pop()
    if all(dtype.is_numeric() or dtype == pl.Boolean for dtype in dtypes):
        return pl.Float64()
    nested = [dtype for dtype in dtypes if dtype.is_nested()]
    return nested[0] if nested else pl.String()


def _as_type(part: pl.Series, dtype: pl.DataType) -> pl.Series:
    """The part in this type: all null if it holds nothing, or cannot take a nested type."""
    if part.dtype != dtype and (dtype.is_nested() or not part.count()):
        return pl.Series(part.name, [None] * len(part), dtype)
    if dtype == pl.String:
        return to_text(part)
    return part.cast(dtype)
