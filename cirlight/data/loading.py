"""From a file or a frame to a table that is ready for a fit, in memory or streamed."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cirlight.common.team import Team
from cirlight.data.fingerprint import Fingerprint
from cirlight.data.roles import Roles
from cirlight.data.schema import Schema
from cirlight.data.split_table import SplitTable, encode, open_for_fit, sets_of
from cirlight.data.splits import Split, SplitConfig
from cirlight.data.streaming import is_large, stream
from cirlight.data.streaming.copies import RareRows
from cirlight.io.dialect import Dialect
from cirlight.io.table import Table

# A table may have this many times the rows of its split, or so many times fewer: some lack a
# target, and the length of a text file is a guess.
LENGTH_FACTOR = 2


def read_split_table(
    source: Any,
    dialect: Dialect,
    roles: Roles,
    config: SplitConfig,
    schema: Schema | None,
    trained_on: Sequence[Fingerprint],
    team: Team,
) -> SplitTable:
    """Read and split `source`. A large file is streamed, and anything else is held in memory.

    Args:
        source: A path, or anything in memory that holds rows.
        dialect: How a file is written, as far as the user has said.
        roles: The columns that the user has named.
        config: The split that the user asks for.
        schema: That of a model that was trained before. With None, one is inferred.
        trained_on: The tables that this model was trained on.
        team: The processes that share the reading of a streamed table.
    """
    if schema is not None:
        schema = roles.fitting(schema)
    table = team.each(partial(open_for_fit, source, dialect, roles, schema))
    is_file = isinstance(source, str | os.PathLike)
    # Computed columns are filled in from other rows, which must all be at hand.
    needs_all_rows = schema is not None and schema.has_computed_columns
    if not (is_file and is_large(table)) or needs_all_rows or config.folds:
        return SplitTable.of(encode(table, roles, config, schema, trained_on))
    if any(_may_be_shuffle_of(table, earlier.split, config) for earlier in trained_on):
        return _without_copies(SplitTable.of(encode(table, roles, config, schema, trained_on)))
    return stream(table, roles, config, schema, team)


def _may_be_shuffle_of(table: Table, split: Split, config: SplitConfig) -> bool:
    """A model must keep its split, and one that gives each row a side needs all rows at hand.

    A large table has such a split if it was first fitted as a frame, or by format 2 or earlier.
    """
    has_its_length = 1 / LENGTH_FACTOR <= split.rows / table.length <= LENGTH_FACTOR
    return has_its_length and not split.listed and split.matches(config)


def _without_copies(table: SplitTable) -> SplitTable:
    """The plain shuffle of a streamed table took no notice of them."""
    if table.fingerprint.split.sides:
        return table
    is_held_out = np.ones(len(table.rows.y), dtype=bool)
    is_held_out[table.parts.training] = False
    rare = RareRows.of(table.schema, table.rows, is_held_out, len(is_held_out))
    parts = rare.once_each(table.rows, table.parts)
    return replace(table, parts=parts, sets=sets_of(table.schema, table.rows, parts))
