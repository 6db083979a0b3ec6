"""A table: named columns that are read a block at a time, whatever their source."""

import difflib
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import polars as pl

from cirlight.common import limits
from cirlight.common.shell import quoted
from cirlight.errors import InputError, listed, on_command_line, warn
from cirlight.io.cells import name_key, to_text
from cirlight.io.dialect import Dialect
from cirlight.io.periods import without_extensions

BLOCK_CELLS = 2**20


class Block(NamedTuple):
    """Some rows of a table as they were written, and the line or row that each came from."""

    frame: pl.DataFrame
    lines: pl.Series

    def cells(self, column: str) -> pl.Series:
        """A column without its name, which polars could take for a pattern."""
        return self.frame.get_column(column).alias("")

    def texts(self) -> list[pl.Series]:
        return [self.cells(name) for name, kind in self.frame.schema.items() if kind == pl.String]


@dataclass(frozen=True)
class Table:
    """A source of rows.

    Attributes:
        name: What messages call it.
        columns: Distinct names; positions from 0 if the source has none.
        named: Whether the source names its columns.
        blocks: Reads the rows.
        length: About how many rows there are.
        dialect: How it is written.
        unit: What `Block.lines` counts.
        categorical: The columns that the source declares to be categorical.
    """

    name: str
    columns: list[str]
    named: bool
    blocks: Callable[[], Iterator[Block]]
    length: int
    dialect: Dialect
    unit: str = "row"
    categorical: Collection[str] = ()

    def whole(self) -> Block:
        """All rows at once."""
        limits.check_memory(self.name, self.length * len(self.columns))
        blocks = list(self.blocks())
        if not any(len(block.lines) for block in blocks):
            raise InputError(f"{self.name} has no rows. Give a table with rows of data.")
        frames, lines = zip(*blocks, strict=True)
        return Block(_stacked(frames), pl.concat(lines))

    def find(self, name: str | int) -> str | None:
        """The column of this name, whatever its case and spacing."""
        if (name := str(name)) in self._names:
            return name
        matches = self._by_key.get(name_key(name), [])
        if len(matches) > 1:
            raise InputError(
                f"{self.name} has several columns that could be {name!r}: "
                f"{', '.join(map(repr, matches))}. Rename or drop all but one."
            )
        return matches[0] if matches else None

    def require(self, name: str | int, role: str) -> str:
        """The column that a setting names. A negative number counts from the end."""
        if (found := self.find(name)) is not None:
            return found
        if str(name) in map(str, range(-len(self.columns), 0)):
            return self.columns[int(name)]
        raise InputError(f"{self.name} has no column {str(name)!r} for {role}. {self.hint(name)}")

    def hint(self, name: str | int, taken: Collection[str] = ()) -> str:
        """What the user may have meant by `name`, other than the columns already `taken`."""
        if not self.named:
            return (
                f"It seems to have no header, so its columns are 0 to {len(self.columns) - 1}. "
                "Set --data.header true if it has one, or --data.header false to go by position."
            )
        if all(map(self.find, str(name).split(","))):
            several = quoted(f"[{name}]") if on_command_line() else str(name).split(",")
            return f"For several columns, write {several}."
        free = self._by_key.keys() - set(map(name_key, taken))
        if near := difflib.get_close_matches(name_key(str(name)), sorted(free), 1):
            return f"Did you mean {self._by_key[near[0]][0]!r}?"
        return f"Its columns are {listed(self.columns)}."

    def locate(self, block: Block, column: str, row: int) -> str:
        """The start of a message about one cell."""
        value = str(block.cells(column)[row])
        shown = value if len(value) <= 60 else value[:60] + "…"
        return f"{self.name}, {self.unit} {block.lines[row]}, column {column!r}: {shown!r}"

    @cached_property
    def _names(self) -> set[str]:
        return set(self.columns)

    @cached_property
    def _by_key(self) -> dict[str, list[str]]:
        keys: dict[str, list[str]] = {}
        for column in self.columns:
            keys.setdefault(name_key(column), []).append(column)
        return keys


def block_rows(columns: int) -> int:
    return max(1024, BLOCK_CELLS // max(1, columns))


def typed_table(
    name: str,
    columns: list[str],
    frames: Callable[[], Iterator[pl.DataFrame]],
    length: int,
    dialect: Dialect,
    categorical: Collection[str] = (),
    unit: str = "row",
) -> Table:
    """A table whose columns have types of their own."""
    limits.check_columns(name, len(columns))

    def blocks() -> Iterator[Block]:
        first = 1
        for frame in frames():
            yield Block(
                without_extensions(frame), pl.int_range(first, first + len(frame), eager=True)
            )
            first += len(frame)

    return Table(
        name, columns, dialect.header is not False, blocks, length, dialect, unit, categorical
    )


def _stacked(frames: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """A column whose type differs between blocks becomes numbers if it can, and else text."""
    if all(frame.schema == frames[0].schema for frame in frames):
        return pl.concat(frames)
    columns = {}
    for name in frames[0].columns:
        parts = [frame.get_column(name) for frame in frames]
        kinds = {part.dtype for part in parts if part.count()} or {pl.Null()}
        if len(kinds) > 1 and all(kind.is_numeric() or kind == pl.Boolean for kind in kinds):
            kinds = {pl.Float64()}
        elif len(kinds) > 1:
            kinds = {next((kind for kind in kinds if kind.is_nested()), pl.String())}
        columns[name] = pl.concat(_as_type(part, *kinds) for part in parts)
    return pl.DataFrame(columns)


def _as_type(part: pl.Series, kind: pl.DataType) -> pl.Series:
    if part.dtype != kind and (kind.is_nested() or not part.count()):
        return pl.Series(part.name, [None] * len(part), kind)
    return to_text(part) if kind == pl.String else part.cast(kind)


def distinct(names: Sequence[str]) -> list[str]:
    """Names that differ. An empty one is spelt as pandas does, and a repeat gains a number."""
    seen: Counter[str] = Counter()
    columns = []
    if twice := [name for name, n in Counter(map(str.strip, names)).items() if name and n > 1]:
        warn(f"Several columns are named {listed(twice)}: only their order tells them apart.")
    for i, name in enumerate(names):
        name = base = name.strip() or f"Unnamed: {i}"
        while seen[name]:
            name, seen[base] = f"{base}.{seen[base]}", seen[base] + 1
        seen[name] += 1
        columns.append(name)
    return columns
