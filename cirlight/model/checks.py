"""What a model warns of when it is asked about rows: once, however many blocks they come in."""

from collections.abc import Iterable
from typing import Self

import torch
from torch import Tensor

from cirlight.conformal.choice import NO_GROUP
from cirlight.conformal.head import ConformalHead
from cirlight.model.ranges import Ranges, UnusualRows
from cirlight.tables.schema import Schema


def groups_of(schema: Schema, x: Tensor) -> Tensor | None:
    """Each row's group: its category's code, or one more for a missing value."""
    if schema.group is None:
        return None
    codes, count = x[:, schema.group], len(schema.features[schema.group].categories)
    known = (codes >= 0) & (codes < count)
    labels = codes.masked_fill(~known, count).long()
    return labels.masked_fill(~known & ~codes.isnan(), NO_GROUP)


def group_names(schema: Schema) -> dict[int, str]:
    if schema.group is None:
        return {}
    names = [*schema.features[schema.group].categories, "(gap)"]
    return {**dict(enumerate(names)), NO_GROUP: "(unseen)"}


class RowChecks:
    """`unusual` marks the rows of the latest block that are unlike the training rows."""

    def __init__(self, schema: Schema, head: ConformalHead, ranges: Ranges | None) -> None:
        self._schema, self._head = schema, head
        self._groups = torch.empty(0, dtype=torch.int64)
        self._rows = UnusualRows(schema, ranges or Ranges.guessed(schema, 1))

    def add(self, x: Tensor) -> Self:
        self.unusual = self._rows.add(x)
        if (groups := groups_of(self._schema, x)) is not None:
            self._groups = torch.cat([self._groups, groups.cpu()]).unique()
        return self

    def warn(self, alphas: Iterable[float] = ()) -> None:
        head, names = self._head, group_names(self._schema)
        self._rows.warn()
        for alpha in alphas or [head.alpha]:
            head.calibration.warn(alpha, head.confidence, self._groups if names else None, names)
