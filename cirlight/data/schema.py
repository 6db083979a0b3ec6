"""What a model knows about its table: the columns, their kinds and their categories."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from torch import Tensor

from cirlight.common import limits
from cirlight.common.batch import NO_GROUP, NO_INFO, Batch, RowInfo
from cirlight.errors import InputError
from cirlight.io import cells

# The kinds of a table's own columns.
KINDS = ("number", "boolean", "date", "duration", "category", "unit", "weight", "unused")
# Columns that say something of a row, and that a table to predict may lack.
OPTIONAL = ("unit", "weight")
# Columns that a wrapping model appends and fills in. They are never read from a table.
COMPUTED = ("lag", "lead", "offset", "scale", "floor")
# Columns that the network gets.
INPUT_KINDS = ("number", "boolean", "date", "duration", "category", "lag", "lead")
# The code of a category that the training rows did not have. A missing value is NaN.
UNSEEN = -1
# Up to this many cells are looked up one by one, which spares the fixed cost of polars' steps.
FEW_CELLS = 16


@dataclass(frozen=True)
class Column:
    """One column, as the training rows had it.

    Attributes:
        name: Its name, or its position if the table had no header.
        kind: One of `KINDS` or `COMPUTED`. An unused column keeps its place in the matrix and is
            never read. The unit's column holds hashes of its labels.
        categories: As the training table spelt them. Their place in this list is their code.
        sizes: The least, the median and the greatest magnitude of its numbers that are not 0.
        percent: Whether its numbers had percent signs.
        day_first: The order of day and month, if its dates could have had either.
        suffix: The unit of measurement that followed its numbers.
        minutes_first: Whether its duration 01:30 has minutes and seconds.
        zone: The time zone of its dates, if they had one.
        declared: Whether its labels were declared, so that two spellings are two labels.
        zone_is_known: Whether an empty `zone` means none. An older model knows that only of its
            time column.
        amounts: Whether a K, M or B after its numbers means thousands, millions or billions.
        numbered_weeks: For the time column, whether 202305 is a week, and not a month.
    """

    name: str
    kind: str = "number"
    categories: list[str] = field(default_factory=list)
    sizes: list[float] = field(default_factory=list)
    percent: bool = False
    day_first: bool | None = None
    suffix: str = ""
    minutes_first: bool = False
    zone: str = ""
    declared: bool = False
    zone_is_known: bool = False
    amounts: bool = False
    numbered_weeks: bool = False

    def __post_init__(self) -> None:
        if self.kind not in KINDS + COMPUTED or len(self.categories) > limits.CATEGORIES:
            raise ValueError(f"the column {self.name!r} has an unknown kind or too many categories")

    @property
    def is_read(self) -> bool:
        """Whether its values come from a table."""
        return self.kind != "unused" and self.kind not in COMPUTED

    @property
    def is_required(self) -> bool:
        """Whether its kind is one that a table to predict must have."""
        return self.is_read and self.kind not in OPTIONAL

    @cached_property
    def codes(self) -> pl.Enum:
        """The categories in the order of their codes, each as its label."""
        return pl.Enum(self.labels(self._spellings))

    @cached_property
    def numbered(self) -> bool:
        """Whether its categories are all numbers, so that a number is a label and not a code."""
        numbers = cells.to_category(self._spellings).drop_nulls().cast(pl.Float64, strict=False)
        return len(numbers) > 0 and not numbers.has_nulls()

    def labels(self, raw: pl.Series) -> pl.Series:
        """The cells as text that is equal where they are one category, seen or not, or null.

        A declared category is matched by its own spelling, or else by one that fits it alone.

        >>> column = Column("grade", "category", ["AA", "Aa", "B", "None"], declared=True)
        >>> column.labels(pl.Series(["Aa", "aa", "b", "none", "n/a"])).to_list()
        ['Aa', 'aa', 'B', 'None', None]
        """
        if not self.declared:
            return cells.to_category(raw)
        spelt = cells.to_spelling(raw)
        is_known = spelt.is_in(self._spellings.implode()).fill_null(True)
        if is_known.all():
            return spelt
        is_alone = self._keys.is_unique()
        nearest = cells.to_key(raw).replace_strict(
            self._keys.filter(is_alone),
            self._spellings.filter(is_alone),
            default=None,
            return_dtype=pl.String,
        )
        as_new = spelt.set(cells.to_category(raw).is_null(), None)
        return spelt.zip_with(is_known, nearest.fill_null(as_new))

    def fits_several(self, raw: pl.Series) -> pl.Series:
        """Whether each cell, but for its spelling, could be more than one of the categories."""
        shared = self._keys.filter(self._keys.is_duplicated())
        return cells.to_key(raw).is_in(shared.implode()).fill_null(False)

    def encode(self, raw: pl.Series) -> pl.Series:
        """The codes of these cells as float64: null if missing, `UNSEEN` for a new category."""
        if len(raw) <= FEW_CELLS and raw.dtype == pl.String:
            known = [self._code_by_spelling.get(cell) for cell in raw]
            if None not in known:
                return pl.Series(known, dtype=pl.Float64)
        text = self.labels(raw)
        codes = text.cast(self.codes, strict=False).to_physical().cast(pl.Float64)
        return codes.set(codes.is_null() & text.is_not_null(), UNSEEN)

    def spells(self, label: str) -> bool:
        """Whether one of the categories is spelt just so."""
        return label in self._code_by_spelling

    @cached_property
    def _spellings(self) -> pl.Series:
        return pl.Series(self.categories, dtype=pl.String)

    @cached_property
    def _keys(self) -> pl.Series:
        return cells.to_key(self._spellings)

    @cached_property
    def _code_by_spelling(self) -> dict[str, float]:
        return {spelling: float(code) for code, spelling in enumerate(self.categories)}


@dataclass(frozen=True)
class Schema:
    """The columns of the matrix of raw features, and the target.

    Attributes:
        features: In the order of the training table, and then the computed columns.
        target: The number to predict, or the first of several.
        source: All columns of the training table, for matching by position.
        named: Whether the training table had a header.
        float64: Whether the features need float64.
        group: The position of the feature that tells the groups, if there are any.
        hidden: Whether that feature is kept from the network.
        missing: The user's own words and numbers for a missing value.
        time: The position of the column that orders the rows.
        series: The positions of the columns that together tell several series apart.
        static: The positions of the features that are constant in each series, so a table may too.
        withheld: The positions of other features that are kept from the network.
        unseen_is_group: Whether the rows of unseen categories form a group, and not `NO_GROUP`.
        past_only: The positions of the features that are not known ahead, so a table may lack them.
        drops_weightless: Whether rows of weight 0 are left out of a table with targets. An older
            model counted them, and needs them to know its training table again.
        prior_rows: For a forecaster, how many calibration rows its own quantiles count as.
        other_targets: The targets after the first.
    """

    features: list[Column]
    target: Column
    source: list[str]
    named: bool = True
    float64: bool = False
    group: int | None = None
    hidden: bool = False
    missing: list[str] = field(default_factory=list)
    time: int | None = None
    series: list[int] = field(default_factory=list)
    static: list[int] = field(default_factory=list)
    withheld: list[int] = field(default_factory=list)
    unseen_is_group: bool = False
    past_only: list[int] = field(default_factory=list)
    drops_weightless: bool = False
    prior_rows: float = 0
    other_targets: list[Column] = field(default_factory=list)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Schema":
        """The inverse of `dataclasses.asdict`."""
        fields = dict(stored)
        fields["features"] = [Column(**column) for column in stored["features"]]
        fields["target"] = Column(**stored["target"])
        fields["other_targets"] = [Column(**column) for column in stored.get("other_targets", [])]
        series = stored.get("series")
        if not isinstance(series, list):  # an older model has one position, or None
            fields["series"] = [] if series is None else [series]
        return cls(**fields)

    @classmethod
    def of_numbers(cls, count: int, float64: bool, targets: int = 1) -> "Schema":
        """For batches that came from no table: `count` numbers, known by their position."""
        names = [str(position) for position in range(count + targets)]
        features = [Column(name) for name in names[:count]]
        first, *others = (Column(name) for name in names[count:])
        return cls(features, first, names, named=False, float64=float64, other_targets=others)

    @property
    def targets(self) -> list[Column]:
        return [self.target, *self.other_targets]

    @cached_property
    def target_names(self) -> list[str]:
        return [column.name for column in self.targets]

    def of_target(self, position: int) -> "Schema":
        """As if the table had only this one of its targets."""
        target = self.targets[position]
        others = set(self.target_names) - {target.name}
        source = [name for name in self.source if name not in others]
        return replace(self, target=target, other_targets=[], source=source)

    @cached_property
    def log_suffixes(self) -> list[str]:
        """What follows the name of a logged figure for each target: "/price", or "" for one."""
        return [f"/{name}" for name in self.target_names] if self.other_targets else [""]

    @cached_property
    def names(self) -> list[str]:
        return [column.name for column in self.features]

    @cached_property
    def inputs(self) -> list[int]:
        """The positions of the features that the network gets."""
        excluded = set(self.withheld)
        if self.hidden and self.group is not None:
            excluded.add(self.group)
        usable = [i for i, column in enumerate(self.features) if column.kind in INPUT_KINDS]
        return [i for i in usable if i not in excluded]

    @cached_property
    def required(self) -> list[int]:
        """The positions of the features that a table to predict must have."""
        usual = [i for i, column in enumerate(self.features) if column.is_required]
        return [i for i in usual if i not in self.remembered]

    @cached_property
    def remembered(self) -> list[int]:
        """The positions of the features that later rows take from earlier ones of their series."""
        return sorted([*self.past_only, *self.static])

    @property
    def key_columns(self) -> list[Column]:
        return [self.features[position] for position in self.series]

    @cached_property
    def has_computed_columns(self) -> bool:
        return any(column.kind in COMPUTED for column in self.features)

    @property
    def missing_numbers(self) -> list[float]:
        return cells.numbers_among(self.missing)

    @property
    def filtering_weight(self) -> str | None:
        """The name of the weight's column, if rows with 0 in it are left out."""
        position = self.position("weight")
        return self.names[position] if position is not None and self.drops_weightless else None

    def position(self, kind: str) -> int | None:
        """That of the first column of this kind, if there is one."""
        return self._first_of_kind.get(kind)

    def times_of(self, x: Tensor) -> np.ndarray:
        """The (n,) times of (n, columns) raw features. Empty if there is no time column."""
        return np.zeros(0) if self.time is None else x[:, self.time].numpy()

    def batch(self, x: Tensor, y: Tensor | None = None) -> Batch:
        """(n, columns) raw features and their targets, with each part under its name.

        It reads no value back from the device, so it can run in a training step or an export.
        """
        if y is not None:
            shape = (x.shape[0], len(self.target_names))
            if y.ndim == 1 and not self.other_targets:
                y = y[:, None]
            if y.shape != shape:
                raise InputError(
                    f"y must have shape {shape}, a row for each row of x and a column for each "
                    f"target of the model; got {tuple(y.shape)}."
                )
        return Batch(x, y, self._row_info(x) if self._has_row_info else NO_INFO)

    @property
    def group_labels(self) -> list[int]:
        """All labels of groups that `batch` can give, in increasing order."""
        if self.group is None:
            return []
        codes = range(len(self._group_categories))
        return sorted([*codes, self._gap_label, self._unseen_label])

    def group_name(self, label: int) -> str:
        """What reports and warnings call the group with this label."""
        if 0 <= label < len(self._group_categories):
            return self._group_categories[label]
        return "(gap)" if label == self._gap_label else "(unseen)"

    def _row_info(self, x: Tensor) -> RowInfo:
        unit = self._column_of_kind(x, "unit")
        lead = self._column_of_kind(x, "lead")
        return RowInfo(
            group=self._groups(x),
            unit=None if unit is None else unit.nan_to_num(0).long(),
            weight=self._column_of_kind(x, "weight"),
            lead=None if lead is None else lead.long(),
            offset=self._column_of_kind(x, "offset"),
            scale=self._column_of_kind(x, "scale"),
            floor=self._column_of_kind(x, "floor"),
        )

    def _column_of_kind(self, x: Tensor, kind: str) -> Tensor | None:
        position = self.position(kind)
        return None if position is None else x[:, position]

    def _groups(self, x: Tensor) -> Tensor | None:
        """(n,) labels: the category's code, or the label for a gap or for an unseen category."""
        if self.group is None:
            return None
        codes = x[:, self.group]
        known = (codes >= 0) & (codes < len(self._group_categories))
        unseen = ~known & ~codes.isnan()
        labels = codes.masked_fill(~known, self._gap_label).long()
        return labels.masked_fill(unseen, self._unseen_label)

    @property
    def _group_categories(self) -> list[str]:
        return [] if self.group is None else self.features[self.group].categories

    @property
    def _gap_label(self) -> int:
        """The group of rows whose category is missing."""
        return len(self._group_categories)

    @property
    def _unseen_label(self) -> int:
        return self._gap_label + 1 if self.unseen_is_group else NO_GROUP

    @cached_property
    def _has_row_info(self) -> bool:
        has_optional = any(column.kind in OPTIONAL for column in self.features)
        return self.group is not None or has_optional or self.has_computed_columns

    @cached_property
    def _first_of_kind(self) -> dict[str, int]:
        positions: dict[str, int] = {}
        for position, column in enumerate(self.features):
            positions.setdefault(column.kind, position)
        return positions
