"""A training table that is too large to hold, read in three passes.

The first finds the split. The second keeps the held-out rows and a sample of the training rows,
from which the schema and the encodings are fitted. The third writes all training rows to a cache.

The *split column* is the one that decides the split, if any does: the time, or else the unit. A
*unit* is a patient, a shop or anything else whose rows belong together, and must stay in one set.

Rows are numbered among those that have a target, and a weight other than 0.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import polars as pl
import torch
from torch import Tensor
from tqdm import tqdm

from cirlight.data import labels, repeats
from cirlight.data.cache import Cache, Sharing
from cirlight.data.column_cells import read_cells
from cirlight.data.columns import ColumnReader
from cirlight.data.fingerprint import Fingerprint, row_hashes
from cirlight.data.inference import SchemaBuilder
from cirlight.data.kinds import column_of, time_column
from cirlight.data.labelled import Rows, concatenate, ends_in_total
from cirlight.data.reader import Reader
from cirlight.data.roles import Roles
from cirlight.data.schema import Column, Schema
from cirlight.data.split_table import SplitTable, check_has_inputs, sets_of
from cirlight.data.splits import Parts, Split, SplitConfig
from cirlight.data.splitters import RowKeys, split_rows
from cirlight.data.target_column import LabelledBlock, TargetReader, find_targets
from cirlight.data.weightless import without_weightless
from cirlight.errors import counted, note, suppress_notes
from cirlight.io import cells
from cirlight.io.table import Block, Table

# A file with more cells than this is streamed.
LARGE_CELLS = 30_000_000
# The sample of training rows has about this many cells, within these limits on its rows.
SAMPLE_CELLS = 8_000_000
LEAST_SAMPLE_ROWS = 20_000
MOST_SAMPLE_ROWS = 200_000

Labelled = TypeVar("Labelled", LabelledBlock, Rows)


class Sample(NamedTuple):
    """The rows to hold in memory.

    Attributes:
        numbers: Their numbers in the table, in increasing order.
        parts: Which of them each set has, as positions in `numbers`.
    """

    numbers: Tensor
    parts: Parts


class RareRows(NamedTuple):
    """Held-out rows that chance would not repeat, so that any row equal to one is a copy.

    Attributes:
        key_positions: The columns in which a row and its copy agree.
        hashes: Their hashes, over those columns and the target.
    """

    key_positions: list[int]
    hashes: np.ndarray

    def copied_in(self, rows: Rows) -> np.ndarray:
        """(n,) whether each of `rows` equals one of these."""
        if len(self.hashes) == 0:
            return np.zeros(len(rows.y), dtype=bool)
        hashes = pl.Series(row_hashes(rows.x[:, self.key_positions], rows.y))
        return hashes.is_in(pl.Series(self.hashes).implode()).to_numpy()


NO_RARE_ROWS = RareRows([], np.zeros(0, dtype=np.uint64))


def is_large(table: Table) -> bool:
    return table.length * len(table.columns) > LARGE_CELLS


def stream(
    table: Table, roles: Roles, config: SplitConfig, schema: Schema | None, sharing: Sharing
) -> SplitTable:
    """Split `table`, with its held-out rows in memory and its training rows in a cache on disk.

    Args:
        table: Its blocks are read anew for each pass.
        roles: The columns that the user has named.
        config: The seed, and the sizes of the held-out sets.
        schema: That of a model that was trained before. Without one, it is inferred.
        sharing: How the processes of one machine share the cache.
    """
    table = without_weightless(table, roles.weight if schema is None else schema.filtering_weight)
    with suppress_notes():
        first = next(table.blocks())
    if schema is None:
        targets = find_targets(table, first, roles)
        split_column = _split_column_of_roles(table, first, roles)
    else:
        targets = [replace(c, name=table.require(c.name, "the target")) for c in schema.targets]
        split_column = _split_column_of_schema(table, schema)
    passes = _Passes(table, targets, sharing.progress)

    # Pass 1: read the targets and the split column, and give each row its set.
    split, units = passes.find_split(split_column, config)
    all_parts = split.parts()

    # Pass 2: keep the held-out rows and a sample of the training rows, which gives the schema.
    sample = _choose_sample(all_parts, units, len(table.columns))
    sample_table = passes.gather(sample.numbers.numpy())
    if schema is None:
        schema = _infer_schema(table, sample_table.whole(), targets, roles, sample.parts.training)
        if split_column is not None and split_column.kind == "unit":
            schema = _with_column(schema, split_column)
    check_has_inputs(schema, table.name)
    with suppress_notes():
        rows = concatenate(Reader(sample_table, schema, labelled=True).labelled_blocks())

    # A plain shuffle can put a row and its copy in different sets, which makes intervals too
    # narrow. A split column cannot: rows with the same unit or time are in the same set.
    if split_column is None:
        parts, rare = _without_copies(schema, rows, sample.parts, row_count=split.rows)
    else:
        parts = sample.parts
        rare = NO_RARE_ROWS

    # Pass 3: write the training rows to the cache.
    training = all_parts.training
    cache = Cache(len(training), schema, config.seed, sharing)
    hashes = passes.fill_cache(cache, schema, split, training, rare)
    fingerprint = Fingerprint.of(hashes, split, schema.position("unit"), units)
    sets = sets_of(schema, rows, parts)
    return SplitTable(table.name, schema, fingerprint, rows, parts, sets, cache)


class _Passes:
    """The three passes over one table, each with a progress bar if `progress` is set."""

    def __init__(self, table: Table, targets: list[Column], progress: bool) -> None:
        self._table = table
        self._progress = progress
        self._columns = ColumnReader(table, [target.name for target in targets])
        self._targets = TargetReader(self._columns, targets)

    def find_split(
        self, split_column: Column | None, config: SplitConfig
    ) -> tuple[Split, np.ndarray | None]:
        """The first pass: the split, and each row's unit if there are any."""
        keys = self._read_keys(split_column)
        split = split_rows(keys, config)
        self._targets.note_unlabelled()
        return split, keys.units

    def gather(self, numbers: np.ndarray) -> Table:
        """The second pass: a table of the rows with these `numbers`, which increase."""
        blocks = []
        start = 0
        with suppress_notes():
            for block, y in self._labelled_blocks("Sampling"):
                end = start + len(y)
                first, last = numbers.searchsorted([start, end])
                in_block = numbers[first:last] - start
                blocks.append(Block(block.frame[in_block], block.lines.gather(in_block)))
                start = end
        return self._table.with_blocks(blocks)

    def fill_cache(
        self, cache: Cache, schema: Schema, split: Split, training: Tensor, rare: RareRows
    ) -> np.ndarray:
        """The third pass: cache `training` rows that copy no `rare` one, and hash all rows."""
        row_count = split.rows
        # A spreadsheet's last row of sums is not in the split, but the reader still yields it.
        length = row_count + 1
        is_training = np.zeros(length, dtype=bool)
        is_training[training.numpy()] = True
        hashes = np.empty(length, dtype=np.uint64)
        start = 0
        with suppress_notes():
            blocks = Reader(self._table, schema, labelled=True).labelled_blocks()
            for rows in self._with_progress("Caching", blocks):
                end = start + len(rows.y)
                hashes[start:end] = row_hashes(rows.x, rows.y)
                is_kept = is_training[start:end] & ~rare.copied_in(rows)
                cache.add(rows.select(torch.from_numpy(is_kept)))
                start = end
        cache.check()
        copies = len(training) - cache.rows
        if copies:
            note(f"Left out {counted(copies, 'training row')} that repeat held-out rows.")
        return hashes[:row_count]

    def _read_keys(self, split_column: Column | None) -> RowKeys:
        """Each row's target, and its unit or time if `split_column` holds those."""
        target_blocks = []
        key_blocks = []
        for block, y in self._labelled_blocks("Splitting"):
            target_blocks.append(y)
            if split_column is not None:
                read = self._columns.parse if split_column.kind == "unit" else self._columns.times
                key_blocks.append(read(block, split_column.name, split_column).to_numpy())

        y = torch.cat(target_blocks)
        if ends_in_total(y):  # a spreadsheet's last row of sums
            y = y[:-1]
        if split_column is None:
            return RowKeys(y.numpy())
        keys = np.concatenate(key_blocks)[: len(y)]
        if split_column.kind == "unit":
            return RowKeys(y.numpy(), units=keys)
        return RowKeys(y.numpy(), times=keys)

    def _labelled_blocks(self, title: str) -> Iterator[LabelledBlock]:
        return self._with_progress(title, map(self._targets.labelled, self._table.blocks()))

    def _with_progress(self, title: str, blocks: Iterable[Labelled]) -> Iterator[Labelled]:
        with tqdm(
            desc=title,
            total=self._table.length,
            unit="row",
            unit_scale=True,
            leave=False,
            disable=not self._progress,
            mininterval=1,
        ) as bar:
            for block in blocks:
                yield block
                bar.update(len(block.y))


def _split_column_of_roles(table: Table, first: Block, roles: Roles) -> Column | None:
    """The split column that the user has named, if any."""
    if roles.time is not None:
        name = table.require(roles.time, "--data.time")
        raw = read_cells(table, first, name)
        # One block cannot tell whether numbers are weeks or months, and their order is the same.
        if column_of(name, raw, quiet=True) == Column(name, "number"):
            return Column(name, "number")
        return time_column(name, raw)
    if roles.unit is not None:
        return _unit_column(table, table.require(roles.unit, "--data.unit"), roles)
    return None


def _unit_column(table: Table, name: str, roles: Roles) -> Column:
    """Only all of its declared labels show whether their spelling matters, which takes a pass."""
    by_user = [table.require(other, "--data.categorical") for other in roles.categorical]
    if name not in by_user and name not in table.categorical:
        return Column(name, "unit")
    with suppress_notes():
        distinct = [read_cells(table, block, name).unique() for block in table.blocks()]
    spellings = pl.concat(cells.to_spelling(raw) for raw in distinct)
    return Column(name, "unit", declared=labels.spelling_matters(spellings))


def _split_column_of_schema(table: Table, schema: Schema) -> Column | None:
    """The split column of a trained model, if any, under the table's name for it."""
    position = schema.position("unit") if schema.time is None else schema.time
    if position is None:
        return None
    column = schema.features[position]
    return replace(column, name=table.require(column.name, "the split"))


def _choose_sample(parts: Parts, units: np.ndarray | None, columns: int) -> Sample:
    """The held-out rows, and the first of the training rows, which are shuffled."""
    most = max(LEAST_SAMPLE_ROWS, min(MOST_SAMPLE_ROWS, SAMPLE_CELLS // columns))
    kept = [parts.training[:most]]
    for rows in parts.held_out:
        kept.append(rows if units is None else _thinned(rows, units, most))
    numbers = torch.cat(kept).sort().values
    return Sample(numbers, Parts(*(torch.searchsorted(numbers, rows) for rows in kept)))


def _infer_schema(
    table: Table, sample: Block, targets: list[Column], roles: Roles, training: Tensor
) -> Schema:
    schema, _ = SchemaBuilder(ColumnReader(table), sample, targets, roles).fitted(training)
    return schema


def _with_column(schema: Schema, column: Column) -> Schema:
    features = [column if other.name == column.name else other for other in schema.features]
    return replace(schema, features=features)


def _thinned(rows: Tensor, units: np.ndarray, most: int) -> Tensor:
    """The first `most` of these shuffled rows, and one of each unit that has none among them.

    A split by units limits how many units are held out, and their rows may still be too many to
    hold. Calibration counts units and not rows, so rows can be spared as long as no unit is lost.
    """
    is_kept = np.arange(len(rows)) < most
    _, first_of_unit = np.unique(units[rows.numpy()], return_index=True)
    is_kept[first_of_unit] = True
    return rows[torch.from_numpy(is_kept)]


def _without_copies(
    schema: Schema, sample: Rows, parts: Parts, row_count: int
) -> tuple[Parts, RareRows]:
    """The sets with just one of each held-out row that chance would not repeat, and those rows.

    `row_count` is that of the whole table.
    """
    key_positions = repeats.duplicate_key_positions(schema, sample.x)
    keys = sample.x[:, key_positions]
    y = sample.y
    hashes = row_hashes(keys, y)
    is_unlikely = repeats.unlikely(list(keys.T.numpy()), y.numpy(), row_count / len(y))
    held_out = torch.cat(parts.held_out).numpy()
    rare_hashes = np.unique(hashes[held_out][is_unlikely[held_out]])

    # Of equal rows, the first in this order is kept, so that it is a held-out one.
    order = torch.cat([parts.test, parts.calibration, parts.validation, parts.training]).numpy()
    _, first_in_order = np.unique(hashes[order], return_index=True)
    is_kept = ~np.isin(hashes, rare_hashes)
    is_kept[order[first_in_order]] = True
    kept = Parts(*(rows[torch.from_numpy(is_kept)[rows]] for rows in parts))
    return kept, RareRows(key_positions, rare_hashes)
