"""The schema of a training table.

A column's kind is a fact about the whole file, the same for every order of its rows. Categories
and sizes are fitted, so they come from the training rows alone.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl
import torch
from torch import Tensor

from cirlight.common import limits
from cirlight.errors import InputError, listed, note, warn
from cirlight.network.scales import needs_float64
from cirlight.tables import cells, dates
from cirlight.tables.columns import ColumnReader, magnitudes, plain_numbers
from cirlight.tables.reader import to_matrix
from cirlight.tables.schema import Column, Schema
from cirlight.tables.table import Block, Table

_INDEX_NAMES = ("Unnamed: 0", "__index_level_0__")
_NEAR_MISSES = {
    "numbers with a unit": (
        r"^[-+]?\d[\d.,]*(?: \p{L}[\w/]{0,5}|\p{L}{2,3}\d?)$",
        "Take the unit out",
    ),
    "dates": (r"^\d\d?\.?[ -](?:de )?\p{L}+\.?[ -](?:de )?\d{2,4}$", "Write them as 2024-01-31"),
}


class Roles(NamedTuple):
    """The columns that the user has named."""

    target: str | int | None
    ignore: Sequence[str | int]
    categorical: Sequence[str | int]
    group_by: str | None = None

    @property
    def names(self) -> list[str]:
        named = [self.target, self.group_by, *self.ignore, *self.categorical]
        return [str(name) for name in named if name is not None]

    def fitting(self, schema: Schema) -> Schema:
        """A trained model's schema, for a table whose target may have another name."""
        used = {cells.name_key(schema.names[i]): schema.features[i].kind for i in schema.inputs}
        for role, names, allowed in (
            ("the target", [] if self.target is None else [self.target], None),
            ("ignored", self.ignore, None),
            ("categorical", self.categorical, "category"),
        ):
            for name in map(str, names):
                if (kind := used.get(cells.name_key(name), allowed)) != allowed:
                    raise InputError(
                        f"{name!r} cannot be {role}: the model was trained with it as a {kind} "
                        "feature. Drop that setting, or fit anew."
                    )
        if not schema.named or self.target is None or str(self.target).lstrip("-").isdigit():
            return schema
        source = [str(self.target) if n == schema.target.name else n for n in schema.source]
        return replace(schema, target=replace(schema.target, name=str(self.target)), source=source)


def find_target(table: Table, target: str | int | None) -> str:
    if target is None and table.named:
        raise InputError(
            f"Name the column to predict with --data.target: {table.name} has "
            f"{listed(table.columns, 20)}."
        )
    if target is None:
        note(f"{table.name} has no header, so the target is its last column.")
    return table.require(-1 if target is None else target, "the target")


def infer(
    columns: ColumnReader, block: Block, training: Tensor, target: str, roles: Roles
) -> tuple[Schema, Tensor]:
    """The schema, and the matrix of raw features of `block`, whose `training` rows are fitted."""
    table, rows = columns.table, training.numpy()
    ignored = {table.require(name, "--data.ignore") for name in roles.ignore}
    labelled = {table.require(name, "--data.categorical") for name in roles.categorical}
    group = None if roles.group_by is None else table.require(roles.group_by, "--model.group_by")
    if target in {*ignored, *labelled, group}:
        raise InputError(
            f"{target!r} is the target, so it cannot also be ignored, categorical or the group. "
            "Take it out of those settings."
        )
    index = {name for name in _INDEX_NAMES if name in table.columns} - {target, group, *labelled}
    if index - ignored:
        note(f"Left out the index column {listed(sorted(index))}.")
    left_out = {target, *ignored, *index} - {group}

    def fitted(column: Column) -> tuple[Column, pl.Series]:
        name = column.name
        values = columns.parse(block, name, column)
        if column.kind == "number" and values.is_in([0.0, 1.0]).all():
            column = replace(column, kind="boolean" if values.count() else "unused")
        if (
            column.kind == "number"
            and name != target
            and (values.diff() == 1).sum() > 0.9 * len(values)
        ):
            note(f"{name!r} counts the rows. If it is only an identifier, add it to --data.ignore.")
        sizes = magnitudes(values.gather(rows)) if column.kind == "number" else []
        percent, day_first = name in columns.percent, columns.day_first.get(name)
        return replace(column, sizes=sizes, percent=percent, day_first=day_first), values

    pairs = []
    for name in (name for name in table.columns if name not in left_out):
        raw, chosen = block.cells(name), name in labelled or name == group
        kind = "category" if chosen else _kind(name, raw)
        column = Column(name, kind)
        pairs.append(
            fitted(_with_categories(name, raw, rows, chosen) if kind == "category" else column)
        )
    features = [column for column, _ in pairs]
    if unused := [column.name for column in features if column.kind == "unused"]:
        note(f"Left out {listed(unused)}: empty, or text that hardly ever repeats.")
    if len(unused) + (group in ignored) == len(features):
        raise InputError(
            f"{table.name} has no column to predict {target!r} from. Check --data.ignore, and "
            "--data.separator if it should have more columns."
        )
    x = to_matrix([values for _, values in pairs], torch.float64)
    # Dates are days: float32 keeps them to a few minutes, which can be too coarse.
    float64 = any(needs_float64(values) for values in x[training[:100_000]].T)
    position = None if group is None else [column.name for column in features].index(group)
    known = replace(fitted(Column(target))[0], kind="number")
    schema = Schema(
        features, known, table.columns, table.named, float64, position, group in ignored
    )
    return schema, x if float64 else x.float()


def _kind(name: str, raw: pl.Series) -> str:
    if raw.dtype in (pl.Date, pl.Datetime):
        return "date"
    if raw.dtype not in (pl.String, pl.Categorical, pl.Enum):
        return "number"
    raw = raw.cast(pl.String)
    if plain_numbers(raw) is not None:
        return "number"
    counted = cells.clean(raw).drop_nulls().alias("text").value_counts()
    text, counts = counted["text"], counted["count"]
    words = set(text) - {"0", "1"} if len(text) <= len(cells.BOOLEANS) + 2 else {""}
    letters = {word for word in words if len(word) == 1}
    if words <= cells.BOOLEANS.keys() and (not letters or any(p <= letters for p in cells.LETTERS)):
        return "boolean" if words else "number"
    # A few strays do not make a column text: they are reported when it is parsed.
    for kind, test in (("number", cells.is_number), ("date", dates.is_date)):
        passed = test(text)
        share, strays = int(counts.filter(passed).sum()) / int(counts.sum()), (~passed).sum()
        if share >= 0.9 or (passed.sum() > 8 * strays and share > 0.2):
            return kind
    for what, (pattern, remedy) in _NEAR_MISSES.items():
        if len(text) > 20 and int(text.str.contains(pattern).sum()) > 0.9 * len(text):
            warn(
                f"{name!r} is read as text, but looks like {what} such as {text.min()!r}. {remedy}."
            )
    return "category"


def _with_categories(name: str, raw: pl.Series, rows: np.ndarray, chosen: bool) -> Column:
    """A category column; unused if, like a name or a comment, it is nearly always different."""
    if raw.dtype.is_nested():
        return Column(name, "category")  # refused when it is parsed
    spelt = raw.gather(rows).cast(pl.String).str.strip_chars()
    pairs = pl.DataFrame({"key": cells.to_category(spelt), "spelt": spelt}).drop_nulls()
    text = pairs["key"]
    if not chosen and len(text) >= 20 and text.is_unique().sum() > 0.9 * len(text):
        return Column(name, "unused")
    categories = pairs.unique("key", keep="first").sort("key")["spelt"]
    if len(categories) > limits.CATEGORIES:
        raise InputError(
            f"The column {name!r} has {len(categories):,} categories, and the limit is "
            f"{limits.CATEGORIES:,}. Merge some, or leave it out with --data.ignore."
        )
    return Column(name, "category", categories.to_list())
