"""A table that is too large to hold. Each process reads its own share of the rows, twice.

1. `survey` counts the rows and draws a sample. That gives the schema, and the `sides`: a rule from
   a row's hash to its set.
2. `dealing` parses each row, and writes it to the process's `cache` if it trains. The held-out rows
   and a sample of the training rows go to all processes.

Nothing but the caches depends on the number of processes, and memory does not grow with the rows.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import torch

from cirlight.common.team import Team
from cirlight.data.cache import Cache
from cirlight.data.columns import ColumnReader
from cirlight.data.inference import SchemaBuilder
from cirlight.data.labelled import concatenate
from cirlight.data.reader import Reader
from cirlight.data.roles import Roles
from cirlight.data.schema import Schema
from cirlight.data.split_table import SplitTable, check_has_inputs
from cirlight.data.splits import TRAINING, SplitConfig
from cirlight.data.streaming.copies import NO_RARE_ROWS, RareRows
from cirlight.data.streaming.dealing import Dealer, split_table_of
from cirlight.data.streaming.shares import Layout, Share
from cirlight.data.streaming.sides import Sides
from cirlight.data.streaming.survey import Survey, survey
from cirlight.errors import suppress_notes
from cirlight.io.table import Table

# A file with more cells than this is streamed.
LARGE_CELLS = 30_000_000
# The sample of training rows has about this many cells, within these limits on its rows.
SAMPLE_CELLS = 8_000_000
LEAST_SAMPLE_ROWS = 20_000
MOST_SAMPLE_ROWS = 200_000


def is_large(table: Table) -> bool:
    return table.length * len(table.columns) > LARGE_CELLS


def sample_rows(table: Table) -> int:
    """How many of its rows stand for a large table."""
    return max(LEAST_SAMPLE_ROWS, min(MOST_SAMPLE_ROWS, SAMPLE_CELLS // len(table.columns)))


def stream(
    table: Table, roles: Roles, config: SplitConfig, schema: Schema | None, team: Team
) -> SplitTable:
    """Split `table`, with its held-out rows in memory and its training rows in caches on disk.

    Args:
        table: The whole of it, which each process has opened.
        roles: The columns that the user has named.
        config: The seed, and the sizes of the held-out sets.
        schema: That of a model that was trained before. Without one, it is inferred.
        team: The processes that share the reading.
    """
    layout = team.first(partial(Layout.of, table, roles, schema))
    share = Share(table, layout, config.seed, team)
    most = sample_rows(table)
    found = survey(share, team, config, most)
    sides = Sides.of(found, layout, config)

    def learn_from_sample() -> tuple[Schema, RareRows]:
        sample_sides = sides.of_keys(found.sample_keys)
        learned = schema or _inferred_schema(table, layout, roles, found, sample_sides)
        check_has_inputs(learned, table.name)
        if layout.split_column is not None:  # a row and its copy have one unit, or one time
            return learned, NO_RARE_ROWS
        with suppress_notes():
            reader = Reader(table.with_blocks([found.sample]), learned, labelled=True)
            rows = concatenate(reader.labelled_blocks())
        return learned, RareRows.of(learned, rows, sample_sides != TRAINING, found.rows)

    schema, rare = team.first(learn_from_sample)
    cache = Cache(schema, found.share_rows, config.seed, team)
    dealer = Dealer(share, schema, found, sides, rare, most)
    dealt = team.gather(partial(dealer.deal, cache))
    cache.rows_by_process = [each.trained for each in dealt]
    return replace(split_table_of(table.name, dealer, dealt, config), cache=cache)


def _inferred_schema(
    table: Table, layout: Layout, roles: Roles, found: Survey, sides: np.ndarray
) -> Schema:
    """From the sample, whose rows have these sides."""
    columns = ColumnReader(table, [target.name for target in layout.targets])
    builder = SchemaBuilder(columns, found.sample, layout.targets, roles)
    schema, _ = builder.fitted(torch.from_numpy(np.flatnonzero(sides == TRAINING)))
    return schema
