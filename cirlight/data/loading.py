"""From a file or a frame to a table that is ready for a fit, in memory or streamed."""

import os
from collections.abc import Sequence
from typing import Any

from cirlight.data.cache import Sharing
from cirlight.data.fingerprint import Fingerprint
from cirlight.data.roles import Roles
from cirlight.data.schema import Schema
from cirlight.data.split_table import SplitTable, encode, open_for_fit
from cirlight.data.splits import SplitConfig
from cirlight.data.streaming import is_large, stream
from cirlight.io.dialect import Dialect


def read_split_table(
    source: Any,
    dialect: Dialect,
    roles: Roles,
    config: SplitConfig,
    schema: Schema | None,
    trained_on: Sequence[Fingerprint],
    sharing: Sharing,
) -> SplitTable:
    """Read and split `source`. A large file is streamed, and anything else is held in memory.

    Args:
        source: A path, or anything in memory that holds rows.
        dialect: How a file is written, as far as the user has said.
        roles: The columns that the user has named.
        config: The split that the user asks for.
        schema: That of a model that was trained before. With None, one is inferred.
        trained_on: The tables that this model was trained on.
        sharing: How the processes of one machine share the cache of a streamed table.
    """
    if schema is not None:
        schema = roles.fitting(schema)
    table = open_for_fit(source, dialect, roles, schema)
    is_file = isinstance(source, str | os.PathLike)
    # Computed columns are filled in from other rows, which must all be at hand.
    needs_all_rows = schema is not None and schema.has_computed_columns
    if is_file and is_large(table) and not needs_all_rows and not config.folds:
        return stream(table, roles, config, schema, sharing)
    return SplitTable.of(encode(table, roles, config, schema, trained_on))
