"""The parts that the user has given to columns: the target, the unit, the time and so on."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from cirlight.data.schema import Schema
from cirlight.errors import InputError
from cirlight.io.cells import name_key
from cirlight.io.table import Table


class Roles(NamedTuple):
    """The columns that the user has named, in the user's spelling or by position."""

    target: str | int | None
    ignore: Sequence[str | int]
    categorical: Sequence[str | int]
    group_by: str | None = None
    unit: str | int | None = None
    time: str | int | None = None
    series: str | int | None = None
    weight: str | int | None = None

    @property
    def names(self) -> list[str]:
        """Every column that has a role."""
        single = [self.target, self.group_by, self.unit, self.time, self.series, self.weight]
        return [str(n) for n in (*single, *self.ignore, *self.categorical) if n is not None]

    def fitting(self, schema: Schema) -> Schema:
        """A trained model's schema, for a table whose target may have another name.

        Roles that contradict the model's training are refused.
        """
        if self.target is not None:
            _check_not_inputs(schema, [self.target], "the target")
        _check_not_inputs(schema, self.ignore, "ignored")
        _check_not_inputs(schema, self.categorical, "categorical", unless_kind="category")
        _check_same_column(schema, self.unit, schema.position("unit"), "unit")
        _check_same_column(schema, self.weight, schema.position("weight"), "weight")
        _check_same_column(schema, self.time, schema.time, "time")
        _check_same_column(schema, self.series, schema.series, "series")

        name = str(self.target)
        is_position = name.lstrip("-").isdigit()
        if not schema.named or self.target is None or is_position:
            return schema
        source = [name if column == schema.target.name else column for column in schema.source]
        return replace(schema, target=replace(schema.target, name=name), source=source)


class RoleColumns(NamedTuple):
    """The columns that have a role, as one table spells them."""

    target: str
    ignored: set[str]
    categorical: set[str]
    group: str | None
    unit: str | None
    time: str | None
    series: str | None
    weight: str | None

    @classmethod
    def of(cls, roles: Roles, table: Table, target: str) -> "RoleColumns":
        """Refuses a column that the table lacks, and one with two roles that do not go together."""

        def column(name: str | int | None, flag: str) -> str | None:
            return None if name is None else table.require(name, flag)

        columns = cls(
            target=target,
            ignored={table.require(name, "--data.ignore") for name in roles.ignore},
            categorical={table.require(name, "--data.categorical") for name in roles.categorical},
            group=column(roles.group_by, "--model.group_by"),
            unit=column(roles.unit, "--data.unit"),
            time=column(roles.time, "--data.time"),
            series=column(roles.series, "--data.series"),
            weight=column(roles.weight, "--data.weight"),
        )
        _check_conflicts(columns)
        return columns

    @property
    def special(self) -> set[str]:
        """The columns that keep their place among the features even if they are ignored."""
        names = (self.group, self.unit, self.time, self.series, self.weight)
        return {name for name in names if name is not None}


def _check_conflicts(columns: RoleColumns) -> None:
    if columns.target in columns.ignored | columns.categorical | columns.special:
        raise InputError(
            f"{columns.target!r} is the target, so it cannot also be ignored, categorical, the "
            "group, the unit, the weight, the time or the series. Take it out of those settings."
        )
    if columns.weight is not None and columns.weight == columns.group:
        raise InputError(
            f"{columns.weight!r} cannot be both the weight and group_by. Copy the column."
        )
    labels = {*columns.categorical, columns.group, columns.series}
    if columns.time is not None and columns.time in labels:
        raise InputError(
            f"{columns.time!r} is the time, so it cannot also be categorical, the group or the "
            "series. Take it out of those settings."
        )
    if columns.unit is not None and columns.unit == columns.group:
        raise InputError(
            f"{columns.unit!r} cannot be both the unit and group_by: a new unit has no calibration "
            "rows of its own. Group by a column that many units share."
        )


def _check_not_inputs(
    schema: Schema, names: Sequence[str | int], role: str, unless_kind: str | None = None
) -> None:
    """Refuse to give `role` to a column that the trained network gets."""
    kinds = {name_key(schema.names[i]): schema.features[i].kind for i in schema.inputs}
    for name in map(str, names):
        kind = kinds.get(name_key(name))
        if kind is not None and kind != unless_kind:
            raise InputError(
                f"{name!r} cannot be {role}: the model was trained with it as a {kind} "
                "feature. Drop that setting, or fit anew."
            )


def _check_same_column(
    schema: Schema, given: str | int | None, position: int | None, role: str
) -> None:
    """Refuse a `given` column other than the one at `position`, which had the role in training."""
    if given is None:
        return
    if position is None or name_key(str(given)) != name_key(schema.names[position]):
        raise InputError(
            f"The model was not trained with {given!r} as its {role}. Drop --data.{role}, "
            "or fit anew."
        )
