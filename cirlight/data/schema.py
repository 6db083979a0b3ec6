"""What a model knows about its table: the columns, their kinds and their categories."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from torch import Tensor

from cirlight.common import limits
from cirlight.io import cells
from cirlight.timeseries.features import Past
from cirlight.timeseries.frequency import Frequency

KINDS = ("number", "boolean", "date", "duration", "category", "unit", "weight", "unused")
# Columns that say something of a row, and that a table to predict may lack.
OPTIONAL = ("unit", "weight")
# Columns that a horizon adds. They are computed, and not read.
COMPUTED = ("past", "lead", "level", "scale")
# The code of a category that the training rows did not have. A missing value is NaN.
UNSEEN = -1


@dataclass(frozen=True)
class Column:
    """One column, as the training rows had it.

    Attributes:
        name: Its name, or its position if the table had no header.
        kind: One of `KINDS`. An unused column keeps its place in the matrix and is never read.
            The unit's column holds hashes of its labels, which the network does not get.
        categories: As the training table spelt them. Their place in this list is their code.
        sizes: The least, the typical and the greatest magnitude of its numbers that are not 0.
        percent: Whether its numbers had percent signs.
        day_first: The order of day and month, if its dates could have had either.
        suffix: The unit of measurement that followed its numbers.
        minutes_first: Whether its duration 01:30 has minutes and seconds.
    """

    name: str
    kind: str = "number"
    categories: list[str] = field(default_factory=list)
    sizes: list[float] = field(default_factory=list)
    percent: bool = False
    day_first: bool | None = None
    suffix: str = ""
    minutes_first: bool = False

    def __post_init__(self) -> None:
        if self.kind not in KINDS + COMPUTED or len(self.categories) > limits.CATEGORIES:
            raise ValueError(f"the column {self.name!r} has an unknown kind or too many categories")

    @cached_property
    def codes(self) -> pl.Enum:
        return pl.Enum(cells.to_category(pl.Series(self.categories, dtype=pl.String)))

    @property
    def is_read(self) -> bool:
        return self.kind != "unused" and self.kind not in COMPUTED

    def encode(self, raw: pl.Series) -> pl.Series:
        """The codes of these cells, as float64."""
        if len(raw) <= 16 and raw.dtype == pl.String:  # a few cells, spelt as in training
            known = [self._places.get(cell) for cell in raw]
            if None not in known:
                return pl.Series(known, dtype=pl.Float64)
        text = cells.to_category(raw)
        codes = text.cast(self.codes, strict=False).to_physical().cast(pl.Float64)
        return codes.set(codes.is_null() & text.is_not_null(), UNSEEN)

    @cached_property
    def _places(self) -> dict[str, float]:
        return {spelt: float(code) for code, spelt in enumerate(self.categories)}

    @cached_property
    def numbered(self) -> bool:
        """Whether its categories are all numbers, so that a number is a label and not a code."""
        labels = self.codes.categories.cast(pl.Float64, strict=False)
        return len(labels) > 0 and not labels.has_nulls()


@dataclass(frozen=True)
class Schema:
    """The columns of the matrix of raw features, and the target.

    Attributes:
        features: In the order of the training table.
        target: The number to predict.
        source: All columns of the training table, for matching by position.
        named: Whether the training table had a header.
        float64: Whether the features need float64.
        group: The position of the feature that tells the groups, if there are any.
        hidden: Whether that feature is kept from the network.
        missing: The user's own words and numbers for a missing value.
        time, clock: The position of the time column, and its steps.
        past: How a series is described, if there is a horizon.
        withheld: Other features that are kept from the network.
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
    clock: Frequency | None = None
    past: Past | None = None
    withheld: list[int] = field(default_factory=list)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Schema":
        features = [Column(**column) for column in stored["features"]]
        parts = {"target": Column, "clock": Frequency, "past": Past}
        built = {name: kind(**stored[name]) for name, kind in parts.items() if stored.get(name)}
        return cls(**{**stored, **built, "features": features})

    @classmethod
    def of_numbers(cls, count: int, float64: bool) -> "Schema":
        """For batches that came from no table: numbers, known by their position."""
        *features, target = (Column(str(i)) for i in range(count + 1))
        return cls(features, target, [str(i) for i in range(count + 1)], False, float64)

    @cached_property
    def inputs(self) -> list[int]:
        """The positions of the features that the network gets."""
        kinds, hidden = (*KINDS[:5], *COMPUTED[:2]), [*self.withheld, *[self.group] * self.hidden]
        return [i for i, c in enumerate(self.features) if c.kind in kinds and i not in hidden]

    @cached_property
    def names(self) -> list[str]:
        return [column.name for column in self.features]

    @property
    def missing_numbers(self) -> list[float]:
        return cells.numbers_among(self.missing)

    def position(self, kind: str) -> int | None:
        """That of the one column of this kind, if there is one."""
        return self._positions.get(kind)

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {column.kind: i for i, column in reversed(list(enumerate(self.features)))}

    def units_of(self, x: Tensor) -> Tensor | None:
        return None if (at := self.position("unit")) is None else x[:, at].nan_to_num(0).long()

    def weights_of(self, x: Tensor) -> Tensor | None:
        return None if (at := self.position("weight")) is None else x[:, at]

    def times_of(self, x: Tensor) -> np.ndarray:
        """Empty if there is no time column."""
        return np.zeros(0) if self.time is None else x[:, self.time].numpy()
