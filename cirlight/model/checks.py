"""What a model warns of when it is asked about rows: once, however many blocks they come in."""

from collections import Counter
from collections.abc import Iterable
from typing import Self

import torch
from torch import Tensor

from cirlight.conformal.choice import NO_GROUP
from cirlight.conformal.head import ConformalHead
from cirlight.data.schema import Schema
from cirlight.errors import counted, note, warn
from cirlight.model.ranges import Ranges, UnusualRows

_BEYOND = "the last known target is further back than the horizon"
_NO_PAST = "the series has no earlier target"


def groups_of(schema: Schema, x: Tensor) -> Tensor | None:
    """Each row's group: its category's code, or one more for a missing value.

    With a horizon, each lead of each group is a group.
    """
    labels, count = None, 0
    if schema.group is not None:
        codes, count = x[:, schema.group], len(schema.features[schema.group].categories)
        known = (codes >= 0) & (codes < count)
        labels = codes.masked_fill(~known, count).long()
        labels = labels.masked_fill(~known & ~codes.isnan(), count + 1 if schema.past else NO_GROUP)
    if schema.past is None:
        return labels
    later = x[:, schema.position("lead")].long() - 1
    return later if labels is None else labels * schema.past.horizon + later


def group_names(schema: Schema) -> dict[int, str]:
    names = [] if schema.group is None else [*schema.features[schema.group].categories, "(gap)"]
    if schema.past is None:
        return {**dict(enumerate(names)), NO_GROUP: "(unseen)"} if names else {}
    starts = [f"{name}, " for name in (*names, "(unseen)")] if names else [""]
    leads = range(1, schema.past.horizon + 1)
    return dict(enumerate(f"{start}lead {lead}" for start in starts for lead in leads))


class RowChecks:
    """`unusual` marks the rows of the latest block that are unlike the training rows."""

    def __init__(self, schema: Schema, head: ConformalHead, ranges: Ranges | None) -> None:
        self._schema, self._head, self._stale, self._count = schema, head, Counter[str](), 0
        self._heaviest = 0.0
        self._groups = torch.empty(0, dtype=torch.int64)
        self._rows = UnusualRows(schema, ranges or Ranges.guessed(schema, 1))

    def add(self, x: Tensor) -> Self:
        self.unusual = self._rows.add(x)
        if self._schema.past is not None:  # its first feature is log(age ÷ lead)
            ages = x[:, self._schema.position("past")]
            self._stale.update({_BEYOND: int((ages > 0).sum()), _NO_PAST: int(ages.isnan().sum())})
            self._count += len(x)
        if (groups := groups_of(self._schema, x)) is not None:
            self._groups = torch.cat([self._groups, groups.cpu()]).unique()
        if (weights := self._schema.weights_of(x)) is not None and len(x):
            known = self._head.calibration.scores.weights
            heaviest = weights.nan_to_num(1 if known is None else float(known.max())).max()
            self._heaviest = max(self._heaviest, float(heaviest))
        return self

    def warn(self, alphas: Iterable[float] = ()) -> None:
        self.warn_of_rows()
        head, names = self._head, group_names(self._schema)
        # A lead with few calibration rows borrows the others', and then follows its own targets.
        groups = self._groups if self._schema.group is not None else None
        weights = torch.full((len(self._groups) or 1,), self._heaviest) if self._heaviest else None
        for alpha in alphas or [head.alpha]:
            head.calibration.warn(alpha, head.confidence, groups, names, weights)

    def warn_of_rows(self) -> None:
        self._rows.warn()
        for reason, rows in (+self._stale).items():
            say = warn if rows > 0.05 * self._count else note
            say(f"For {counted(rows, 'row')}, {reason}. Their intervals may be too narrow.")
