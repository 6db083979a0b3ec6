"""The inputs that all members share: normal scores, ramps, whitened values and flags."""

import math
from typing import Any

import torch
from torch import Tensor

from cirlight.common.tensors import Constants
from cirlight.nn.encoding import ColumnKinds, category_slots, fit_columns, look_up, with_cycles

SAMPLE_ROWS = 20_000
# Ramps for one column and for all, and the most columns that are given as values too.
RAMPS, ALL_RAMPS, ALL_VALUES = 32, 256, 128
# A value this many median distances from its column's median sets no range and no scale.
WILD = 300


class Features(Constants):
    """Besides the constants of `fit_columns`, it holds:

    Attributes:
        ramped, ramps: Each ramp's column; its middle and its slope, among the normal scores.
        fences: Half a range beyond each column's range. A trend is followed up to there.
        softness, means, whitening: What turns the columns of many values into uncorrelated inputs.
    """

    @classmethod
    def fit(cls, x: Tensor, y: Tensor, kinds: ColumnKinds) -> "Features":
        features = cls(fit_columns(x, y, kinds))
        own, x = features.on(), x[:: math.ceil(len(x) / SAMPLE_ROWS)]
        scores, missing, values = _numbers(own, x)
        own.ramped, own.ramps = _ramps(scores, missing)

        values = values.masked_fill(values.abs() > WILD, 0)
        reach = (values.amax(0) - values.amin(0)) / 2
        own.fences = torch.stack([values.amin(0) - reach, values.amax(0) + reach])
        own.wavy = own.wavy[:ALL_VALUES]
        own.softness = 1 / (3 * values.std(0, correction=0).clamp(min=1e-3))[own.wavy]
        soft = 3 * (values[:, own.wavy] * own.softness).asinh()
        own.means = soft.mean(0)
        variances, axes = torch.linalg.eigh((soft - own.means).T @ (soft - own.means) / len(x))
        own.whitening = axes * (variances.relu() + 1e-3 + len(axes) / len(y)).rsqrt() @ axes.T
        return features

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The inputs, the categories' places among the embeddings, and the values for a trend."""
        own = self.on(x.device)
        scores, missing, values = _numbers(own, x)
        values = values.clamp(own.fences[0], own.fences[1])
        ramps = scores.index_select(1, own.ramped).sub_(own.ramps[0]).mul_(own.ramps[1])
        soft = 3 * (values.index_select(1, own.wavy) * own.softness).asinh() - own.means
        flags = missing.index_select(1, own.incomplete).float()
        inputs = torch.cat([scores, ramps.clamp_(-1, 1), soft @ own.whitening, flags], 1)
        return inputs, category_slots(own, x), values

    def tame(self, x: Tensor) -> Tensor:
        """Whether each row has no wild value."""
        return (_numbers(self.on(), x)[2].abs() <= WILD).all(1)


def _numbers(own: Any, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    return look_up(own, with_cycles(x, own.dates).index_select(1, own.numbers))


def _ramps(scores: Tensor, missing: Tensor) -> tuple[Tensor, Tensor]:
    """A ramp rises from -1 to 1 between two quantiles of a column, so sharp changes are cheap."""
    pairs = zip(scores.T, missing.T, strict=True)
    known = [own if lacks.all() else own[~lacks].sort().values for own, lacks in pairs]
    for count in range(RAMPS, 0, -1):
        cuts = [own[torch.arange(count + 1) * (len(own) - 1) // count].unique() for own in known]
        cuts = [own if len(own) > 2 else own[:1] for own in cuts]
        if sum(len(own) - 1 for own in cuts) <= ALL_RAMPS:
            break
    columns = torch.cat([torch.full((len(own) - 1,), i) for i, own in enumerate(cuts)])
    middles = torch.cat([(own[1:] + own[:-1]) / 2 for own in cuts])
    slopes = 2 / torch.cat([own.diff() for own in cuts]).clamp(min=1e-4)
    return columns, torch.stack([middles, slopes])
