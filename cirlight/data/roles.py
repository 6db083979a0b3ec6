"""The parts that the user has given to columns: the target, the unit, the time and so on."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from cirlight.common import lists
from cirlight.data.schema import Schema
from cirlight.errors import InputError, listed
from cirlight.io.cells import name_key
from cirlight.io.table import Table


class Roles(NamedTuple):
    """The columns that the user has named, in the user's spelling or by position."""

    target: list[str | int] | str | int | None
    ignore: Sequence[str | int]
    categorical: Sequence[str | int]
    group_by: str | None = None
    unit: str | int | None = None
    time: str | int | None = None
    series: Sequence[str | int] = ()
    weight: str | int | None = None
    past_only: Sequence[str | int] = ()

    @property
    def names(self) -> list[str]:
        """Every column that has a role."""
        targets = self.targets(is_column=lambda _: True) + self.targets(is_column=lambda _: False)
        single = [*dict.fromkeys(targets), self.group_by, self.unit, self.time, self.weight]
        several = [*self.series, *self.past_only, *self.ignore, *self.categorical]
        return [str(name) for name in single + several if name is not None]

    def targets(self, is_column: Callable[[str], bool]) -> list[str]:
        """The targets' names. Text such as "[a,b]" or "a,b" is a list, unless it `is_column`.

        >>> roles = Roles("[price,days]", ignore=[], categorical=[])
        >>> roles.targets(lambda name: name in ("price", "days"))
        ['price', 'days']
        """
        if self.target is None:
            return []
        if isinstance(self.target, list):
            return [str(name) for name in self.target]
        typed = str(self.target)
        if is_column(typed):
            return [typed]
        parts = typed.split(",")
        return parts if all(map(is_column, parts)) else lists.names(typed)

    def fitting(self, schema: Schema) -> Schema:
        """A trained model's schema, for a table whose target may have another name.

        Roles that contradict the model's training are refused.
        """
        trained = {name_key(name) for name in schema.target_names}
        # A single target may have any new name. Several must be the model's own.
        targets = self.targets(lambda name: name_key(name) in trained or not schema.other_targets)
        _check_not_inputs(schema, targets, "the target")
        _check_not_inputs(schema, self.ignore, "ignored")
        _check_not_inputs(schema, self.categorical, "categorical", unless_kind="category")
        _check_same_column(schema, self.unit, schema.position("unit"), "unit")
        _check_same_column(schema, self.weight, schema.position("weight"), "weight")
        _check_same_column(schema, self.time, schema.time, "time")
        _check_same_columns(schema, self.series, schema.series, "series")
        _check_same_columns(schema, self.past_only, schema.past_only, "past_only")

        are_positions = all(name.lstrip("-").isdigit() for name in targets)
        if not schema.named or are_positions:
            return schema
        if schema.other_targets or len(targets) > 1:
            if set(map(name_key, targets)) != trained:
                raise InputError(
                    f"The model predicts {listed(schema.target_names)}, and not {listed(targets)}. "
                    "Drop --data.target, or fit anew."
                )
            return schema
        [name] = targets
        source = [name if column == schema.target.name else column for column in schema.source]
        return replace(schema, target=replace(schema.target, name=name), source=source)


class RoleColumns(NamedTuple):
    """The columns that have a role, as one table spells them."""

    targets: list[str]
    ignored: set[str]
    categorical: set[str]
    group: str | None
    unit: str | None
    time: str | None
    series: list[str]
    weight: str | None
    past_only: list[str]

    @classmethod
    def of(cls, roles: Roles, table: Table, targets: list[str]) -> "RoleColumns":
        """Refuses a column that the table lacks, and one with two roles that do not go together."""

        def column(name: str | int | None, flag: str) -> str | None:
            return None if name is None else table.require(name, flag)

        def several(names: Sequence[str | int], flag: str) -> list[str]:
            return list(dict.fromkeys(table.require(name, flag) for name in names))

        columns = cls(
            targets=targets,
            ignored=set(several(roles.ignore, "--data.ignore")),
            categorical=set(several(roles.categorical, "--data.categorical")),
            group=column(roles.group_by, "--model.group_by"),
            unit=column(roles.unit, "--data.unit"),
            time=column(roles.time, "--data.time"),
            series=several(roles.series, "--data.series"),
            weight=column(roles.weight, "--data.weight"),
            past_only=several(roles.past_only, "--data.past_only"),
        )
        _check_conflicts(columns)
        _check_past_only(columns)
        return columns

    @property
    def special(self) -> set[str]:
        """The columns that keep their place among the features even if they are ignored."""
        names = (self.group, self.unit, self.time, *self.series, self.weight)
        return {name for name in names if name is not None}


def _check_conflicts(columns: RoleColumns) -> None:
    clashes = (columns.ignored | columns.categorical | columns.special) & set(columns.targets)
    if clashes:
        raise InputError(
            f"{min(clashes)!r} is the target, so it cannot also be ignored, categorical, the "
            "group, the unit, the weight, the time or the series. Take it out of those settings."
        )
    if columns.weight is not None and columns.weight == columns.group:
        raise InputError(
            f"{columns.weight!r} cannot be both the weight and group_by. Copy the column."
        )
    labels = {*columns.categorical, columns.group, *columns.series}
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


def _check_past_only(columns: RoleColumns) -> None:
    """A column that later rows may lack can be nothing but a feature."""
    others: dict[str, Sequence[str | None]] = {
        "the target": columns.targets,
        "the time": [columns.time],
        "a series column": columns.series,
        "the group": [columns.group],
        "the unit": [columns.unit],
        "the weight": [columns.weight],
        "ignored": list(columns.ignored),
    }
    for name in columns.past_only:
        for role, names in others.items():
            if name in names:
                raise InputError(
                    f"{name!r} is {role}, so it cannot also be past_only. Take it out of one of "
                    "those settings."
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
    if given is not None:
        _check_same_columns(schema, [given], [] if position is None else [position], role)


def _check_same_columns(
    schema: Schema, given: Sequence[str | int], positions: list[int], role: str
) -> None:
    """The same for a role that several columns can have, in any order."""
    trained = {name_key(schema.names[position]) for position in positions}
    if given and {name_key(str(name)) for name in given} != trained:
        raise InputError(
            f"The model was not trained with {', '.join(map(repr, given))} as its {role}. "
            f"Drop --data.{role}, or fit anew."
        )
