"""Which column of a table is which column of a schema: by name, or else by position."""

from cirlight.data.schema import COMPUTED, OPTIONAL, Schema
from cirlight.errors import InputError, listed
from cirlight.io.table import Table


def match_columns(table: Table, schema: Schema, labelled: bool) -> dict[str, str]:
    """From the schema's name for a column to the table's. With `labelled`, the target is needed."""
    needed = [schema.names[position] for position in schema.required]
    if labelled:
        needed += schema.target_names
        needed += [column.name for column in schema.features if column.kind == "weight"]
    matches = _by_name(table, needed) if _may_go_by_name(table, schema) else {}
    lacking = [name for name in needed if name not in matches]
    if not lacking:
        return matches | _by_name(table, _welcome(schema))

    if schema.named and not _may_go_by_position(table):
        noun = "column" if len(lacking) == 1 else "columns"
        raise InputError(
            f"{table.name} lacks the {noun} {listed(lacking)}, which the model needs. "
            f"{table.hint(lacking[0], needed)}"
        )
    return _by_position(table, schema, labelled)


def _welcome(schema: Schema) -> list[str]:
    """The columns that are read if the table has them."""
    names = [column.name for column in schema.features if column.kind in OPTIONAL]
    names += [schema.names[position] for position in schema.remembered]
    if schema.time is not None:  # rows in time order are predicted from earlier targets too
        names.append(schema.target.name)
    return names


def _by_name(table: Table, names: list[str]) -> dict[str, str]:
    matches = {name: table.find(name) for name in names}
    return {name: match for name, match in matches.items() if match is not None}


def _may_go_by_name(table: Table, schema: Schema) -> bool:
    """A frame's labels 0, 1, … are names to a model that was trained on labels such as 1, 0."""
    if table.named:
        return True
    return table.has_labels and schema.named and table.dialect.header is not False


def _may_go_by_position(table: Table) -> bool:
    """A file that has lost its header may have lost its order too, so the user must ask."""
    is_array = not table.named and table.dialect.separator is None
    return is_array or table.dialect.header is False


def _by_position(table: Table, schema: Schema, labelled: bool) -> dict[str, str]:
    layouts = _layouts(schema, labelled)
    for layout in layouts:
        if len(layout) == len(table.columns):
            return dict(zip(layout, table.columns, strict=True))
    widths = sorted({len(layout) for layout in layouts})
    with_target = ", the target included" if labelled else ""
    raise InputError(
        f"The columns of {table.name} are matched by position, so it needs "
        f"{' or '.join(map(str, widths))} of them{with_target}, in the training order; got "
        f"{len(table.columns)}."
    )


def _layouts(schema: Schema, labelled: bool) -> list[list[str]]:
    """The lists of columns that a table may hold. The first that has its width is taken."""
    targets = schema.target_names
    features = [column for column in schema.features if column.kind not in COMPUTED]
    names = [column.name for column in features]
    if labelled:
        used = {*names, *targets}
        without_ignored = [name for name in schema.source if name in used]
        return [schema.source, without_ignored]
    without_target = [name for name in schema.source if name not in targets]
    without_optional = [column.name for column in features if column.kind not in OPTIONAL]
    past_only = {schema.names[position] for position in schema.past_only}
    known_ahead = [name for name in without_optional if name not in past_only]
    return [names, schema.source, without_target, without_optional, known_ahead]
