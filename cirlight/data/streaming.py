"""A training table that is too large to hold, read in three passes.

The first finds the split. The second keeps the held-out rows and a sample of the training rows,
from which the schema and the encodings are fitted. The third writes all training rows to a cache.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import torch
from torch import Tensor
from tqdm import tqdm

from cirlight.data import repeats
from cirlight.data.cache import Cache, Sharing
from cirlight.data.columns import ColumnReader
from cirlight.data.fingerprint import Fingerprint, row_hashes
from cirlight.data.held_out import telling_positions
from cirlight.data.inference import Roles, SchemaBuilder, find_target
from cirlight.data.kinds import time_column
from cirlight.data.reader import Reader, ends_in_total, read_target
from cirlight.data.schema import Column, Schema
from cirlight.data.splits import Parts, Split, SplitConfig
from cirlight.errors import counted, note, suppress_notes
from cirlight.io.table import Block, Table
from cirlight.timeseries.ordered import split_in_time

# A file with more cells than this is streamed.
LARGE_CELLS = 30_000_000
SAMPLE_CELLS, SAMPLE_ROWS, LEAST_SAMPLE_ROWS = 8_000_000, 200_000, 20_000


class Streamed(NamedTuple):
    """`x` and `y` are the rows that are held, and `parts` says which of them each set has."""

    schema: Schema
    x: Tensor
    y: Tensor
    parts: Parts
    fingerprint: Fingerprint
    cache: Cache


def is_large(table: Table) -> bool:
    return table.length * len(table.columns) > LARGE_CELLS


def stream(
    table: Table, roles: Roles, wish: SplitConfig, schema: Schema | None, sharing: Sharing
) -> Streamed:
    """With the `schema` of a model that was trained before, or else with one of its own."""

    def shown(title: str, parts: Iterable[Any]) -> Iterator[Any]:
        with tqdm(
            desc=title,
            total=table.length,
            unit="row",
            unit_scale=True,
            leave=False,
            disable=not sharing.progress,
            mininterval=1,
        ) as bar:
            for part in parts:
                yield part
                bar.update(len(part[1]))

    columns = ColumnReader(table)
    with suppress_notes():
        first = next(table.blocks())
    if schema is None:
        target = find_target(columns, first, roles.target)
    else:
        target = replace(schema.target, name=table.require(schema.target.name, "the target"))
    columns.target = target.name

    def labelled(title: str) -> Iterator[tuple[Block, Tensor]]:
        return (read_target(columns, b, target.name, target) for b in shown(title, table.blocks()))

    label = _label(columns, first, roles, schema)
    split, units = _survey(columns, labelled("Splitting"), label, wish)
    columns.note_unlabelled()
    whole = split.parts()
    most = max(LEAST_SAMPLE_ROWS, min(SAMPLE_ROWS, SAMPLE_CELLS // len(table.columns)))
    kept = [whole.training[:most], *(_thinned(rows, units, most) for rows in whole[1:])]
    wanted = torch.cat(kept).sort().values
    parts = Parts(*(torch.searchsorted(wanted, rows) for rows in kept))
    with suppress_notes():
        sample = _gathered(table, labelled("Sampling"), wanted.numpy())
    if schema is None:
        schema, _ = SchemaBuilder(ColumnReader(table), sample.whole(), target, roles).fitted(
            parts.training
        )
    with suppress_notes():
        x, y = (
            torch.cat(p) for p in zip(*Reader(sample, schema, True).labelled_blocks(), strict=True)
        )

    telling = telling_positions(schema, x)
    parts, rare = (
        (parts, np.zeros(0)) if label else _without_copies(x[:, telling], y, parts, split.rows)
    )
    cache = Cache(len(whole.training), x.shape[1], schema.float64, wish.seed, sharing)
    trains, hashes, done = np.zeros(split.rows + 1, bool), np.empty(split.rows + 1, np.uint64), 0
    trains[whole.training.numpy()] = True
    with suppress_notes():
        for rows, targets in shown("Caching", Reader(table, schema, True).labelled_blocks()):
            at, done = slice(done, done + len(targets)), done + len(targets)
            hashes[at], own = row_hashes(rows, targets), trains[at]
            if len(rare):
                own = (
                    own
                    & ~pl.Series(row_hashes(rows[:, telling], targets))
                    .is_in(pl.Series(rare).implode())
                    .to_numpy()
                )
            cache.add(rows[own], targets[own])
    cache.check()
    if copies := len(whole.training) - cache.rows:
        note(f"Left out {counted(copies, 'training row')} that repeat held-out rows.")
    trained = np.zeros(0) if units is None else units[whole.training.numpy()]
    fingerprint = Fingerprint.of_hashes(
        hashes[: split.rows], split, schema.position("unit"), trained
    )
    return Streamed(schema, x, y, parts, fingerprint, cache)


def _label(
    columns: ColumnReader, first: Block, roles: Roles, schema: Schema | None
) -> Column | None:
    """The column that decides the split, if any does."""
    table = columns.table
    if schema is not None:
        at = schema.time if schema.time is not None else schema.position("unit")
        return (
            None
            if at is None
            else replace(schema.features[at], name=table.require(schema.names[at], "the split"))
        )
    if roles.time is not None:
        name = table.require(roles.time, "--data.time")
        return time_column(name, columns.cells(first, name))
    return None if roles.unit is None else Column(table.require(roles.unit, "--data.unit"), "unit")


def _survey(
    columns: ColumnReader,
    blocks: Iterable[tuple[Block, Tensor]],
    label: Column | None,
    wish: SplitConfig,
) -> tuple[Split, np.ndarray | None]:
    """The split, and each row's unit if there are any."""
    ys, labels = [], [np.zeros(0)]
    for block, y in blocks:
        ys.append(y)
        if label is not None:
            labels.append((found := columns.parse(block, label.name, label)).to_numpy())
            if label.kind != "unit":
                columns.require_times(block, label.name, found)
    y = torch.cat(ys)
    rows = len(y) - ends_in_total(y)
    values = np.concatenate(labels)[:rows]
    if label is None:
        return Split.by_rows(wish, rows), None
    if label.kind == "unit":
        return Split.by_units(wish, values), values
    return split_in_time(wish, values), None


def _thinned(rows: Tensor, units: np.ndarray | None, most: int) -> Tensor:
    """A random share of each unit's rows stands for it. `rows` are shuffled."""
    if units is None:
        return rows
    kept = np.arange(len(rows)) < most
    kept[np.unique(units[rows.numpy()], return_index=True)[1]] = True
    return rows[torch.from_numpy(kept)]


def _gathered(table: Table, blocks: Iterable[tuple[Block, Tensor]], wanted: np.ndarray) -> Table:
    """A table of the `wanted` rows, which are in order."""
    found, done = [], 0
    for block, y in blocks:
        own = wanted[slice(*wanted.searchsorted([done, done + len(y)]))] - done
        found.append(Block(block.frame[own], block.lines.gather(own)))
        done += len(y)
    return replace(table, blocks=lambda: iter(found), length=len(wanted))


def _without_copies(x: Tensor, y: Tensor, parts: Parts, rows: int) -> tuple[Parts, np.ndarray]:
    """The sets, with just one of each held-out row that chance would not repeat; and its hash."""
    hashes = row_hashes(x, y)
    unlikely = repeats.unlikely(list(x.T.numpy()), y.numpy(), rows / len(y))
    order = torch.cat([*reversed(parts)]).numpy()  # a held-out row comes before its copies
    first = np.zeros(len(y), bool)
    first[order[np.unique(hashes[order], return_index=True)[1]]] = True
    held = torch.cat(parts[1:]).numpy()
    rare = np.unique(hashes[held][unlikely[held]])
    kept = torch.from_numpy(first | ~np.isin(hashes, rare))
    return Parts(*(part[kept[part]] for part in parts)), rare
