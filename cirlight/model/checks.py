"""What a model warns of when it is asked about rows: once, however many blocks they come in."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from cirlight.common.batch import RowInfo
from cirlight.conformal import shortfalls
from cirlight.conformal.head import ConformalHead
from cirlight.conformal.strata import Stratum, strata_of
from cirlight.data.schema import Schema
from cirlight.model.ranges import Ranges
from cirlight.model.unusual import UnusualRows


def stratum_name(schema: Schema, stratum: Stratum) -> str:
    """Such as "York", "lead 3" or "York, lead 3"."""
    parts = []
    if schema.group is not None:
        parts.append(schema.group_name(stratum.group))
    if schema.position("lead") is not None:
        parts.append(f"lead {stratum.lead}")
    return ", ".join(parts)


class RowChecks:
    """Call `add` for each block of rows, and then `warn`.

    `heads` has one for each target of each fold, and `joint_heads` the same for joint intervals.
    """

    def __init__(
        self,
        schema: Schema,
        heads: Sequence[ConformalHead],
        ranges: Ranges,
        joint_heads: Sequence[ConformalHead] = (),
    ) -> None:
        self._schema = schema
        self._heads = heads
        self._joint_heads = joint_heads
        self._unusual = UnusualRows(schema, ranges)
        self._strata: set[Stratum] = set()
        self._heaviest = 0.0

    def add(self, x: Tensor) -> np.ndarray:
        """Take note of (n, columns) raw features. Returns whether each row is unusual."""
        info = self._schema.batch(x).info
        # Leads alone draw no warning: one with few calibration rows borrows the others', and then
        # follows its own targets.
        strata = None if info.group is None else strata_of(info)
        if strata is not None:
            self._strata.update(strata.distinct)
        if info.weight is not None and len(x):
            self._heaviest = max(self._heaviest, self._heaviest_of(info.weight))
        return self._unusual.add(x)

    def warn(self, alphas: Sequence[float] = (), joint_alphas: Sequence[float] = ()) -> None:
        """Of the rows, and of their thresholds at these alphas; by default at the head's."""
        self.warn_of_rows()
        if not alphas and not joint_alphas:
            alphas = [self._heads[0].alpha]
        for alpha in alphas:
            where = " with each target" if self._schema.other_targets else ""
            self._warn_of_shortfalls(self._heads, alpha, where)
        for alpha in joint_alphas:
            self._warn_of_shortfalls(self._joint_heads, alpha, " with all the targets")

    def _warn_of_shortfalls(self, heads: Sequence[ConformalHead], alpha: float, where: str) -> None:
        if len(heads) > len(self._schema.targets):
            where += " in each fold"
        calibrations = [head.calibration for head in heads]
        confidence = self._heads[0].confidence
        name_of = partial(stratum_name, self._schema)
        hardest = self._hardest_rows()
        shortfalls.warn_of_shortfalls(calibrations, alpha, confidence, hardest, name_of, where)

    def warn_of_rows(self) -> None:
        self._unusual.warn()

    def _heaviest_of(self, weights: Tensor) -> float:
        """A row with no weight counts as the heaviest calibration row."""
        calibrated = [head.calibration.scores.weights for head in self._heads]
        unknown = max(1 if each is None else float(each.max()) for each in calibrated)
        return float(weights.nan_to_num(unknown).max())

    def _hardest_rows(self) -> RowInfo:
        """A row for each stratum that was met, as heavy as the heaviest row."""
        strata = sorted(self._strata)
        group = lead = weight = None
        if strata:
            group = torch.tensor([stratum.group for stratum in strata])
        if strata and self._schema.position("lead") is not None:
            lead = torch.tensor([stratum.lead for stratum in strata])
        if self._heaviest:
            weight = torch.full((max(1, len(strata)),), self._heaviest)
        return RowInfo(group=group, lead=lead, weight=weight)
