"""The default network: three unlike dropout MLPs, trained as one and then blended.

Inside, members run along the first axis and rows along the last.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import softplus
from torch.special import ndtr, ndtri

from cirlight.common.tensors import CPU, Constants
from cirlight.nn.encoding import EMBEDDING, ColumnKinds
from cirlight.nn.features import SAMPLE_ROWS, Features
from cirlight.nn.quantiles import levels, pinball_loss
from cirlight.nn.transforms import fit_transforms


class Member(NamedTuple):
    """`decay` and `lasso` are for 1,000 rows, and fall with the square root of the rows."""

    dropout: float
    decay: float
    lasso: float
    ramp_gain: float
    value_gain: float
    logarithmic: bool


# No one setting suits all tables: one for fine detail, one for long tails, and one that is smooth.
MEMBERS = (
    Member(0.05, 0.1, 0.02, ramp_gain=1.0, value_gain=0.8, logarithmic=False),
    Member(0.0, 0.1, 0.25, ramp_gain=0.12, value_gain=0.8, logarithmic=True),
    Member(0.05, 0.5, 0.1, ramp_gain=0.03, value_gain=1.5, logarithmic=False),
)
LEARNING_RATE = 0.012
# A member learns this many bins, whose ends are its knots. The edges are read off between them.
KNOTS = 24
# The most that a row's levels are stretched or squeezed, as normal scores.
WARP = 1.35


class Ensemble(Constants):
    """From raw features to edges in the target's units. The train mode makes no difference."""

    def __init__(
        self, features: Features, constants: Mapping[str, Tensor], weights: Mapping[str, Tensor]
    ) -> None:
        super().__init__(constants)
        self.features = features
        self.weights = nn.ParameterDict({k: v.clone() for k, v in sorted(weights.items())})

    @classmethod
    def new(
        cls, x: Tensor, y: Tensor, kinds: ColumnKinds, hidden: int | None, bins: int
    ) -> "Ensemble":
        """An untrained network, with its inputs and transforms fitted on these training rows."""
        features, every = Features.fit(x, y, kinds), math.ceil(len(y) / SAMPLE_ROWS)
        ease, (at, places) = min(2, math.sqrt(1000 / len(y))), _knot_levels(bins)
        values, tame = features(x[::every])[2], features.tame(x[::every])
        logarithmic = [member.logarithmic for member in MEMBERS]
        constants = fit_transforms(values, tame, y[::every].double(), at, logarithmic)
        constants["groups"], constants["gains"] = _gains(features)
        constants |= {"levels": at[:, None], "places": places, "dropout": _each("dropout")}
        constants |= {"decay": _each("decay") * ease, "lasso": _each("lasso") * ease}
        constants |= {"blend": torch.ones(len(MEMBERS), 1, 1) / len(MEMBERS)}
        constants |= {"spreads": torch.arange(3.0), "warps": torch.zeros(3)}

        hidden = hidden or 16 * min(10, max(6, round(6 * (len(y) / 2000) ** 0.11)))
        sizes = [len(constants["groups"]), hidden, hidden, KNOTS + 2]
        weights = {"gain": torch.ones(len(MEMBERS), 1, int(constants["groups"].max()) + 1)}
        for i, (matrix, bias) in enumerate([(1, 1), (1, 1), (0.1, 0)]):
            for name, width, size in (("matrix", sizes[i], matrix), ("bias", 1, bias)):
                draws = 2 * torch.rand(len(MEMBERS), sizes[i + 1], width) - 1
                weights[f"{name}{i}"] = draws * size / math.sqrt(sizes[i])
        weights["bias2"][:, 1] = math.log(2)  # twice as wide as the targets: a short fit errs wide
        if len(slots := features.on().slots):
            weights["embeddings"] = torch.zeros(len(MEMBERS), int(slots.max()) + 1, EMBEDDING)
        return cls(features, constants, weights)

    @classmethod
    def of_state(cls, state: Mapping[str, Tensor]) -> "Ensemble":
        features, weights = (
            {k.removeprefix(start): v.cpu() for k, v in state.items() if k.startswith(start)}
            for start in ("features.", "weights.")
        )
        return cls(
            Features(features), {k: v.cpu() for k, v in state.items() if "." not in k}, weights
        )

    @property
    def device(self) -> torch.device:
        return self.weights["gain"].device

    def forward(self, x: Tensor, dropout: float | None = 0) -> Tensor:
        return self.edges(self.blended(self.knots(x, dropout)))

    def knots(self, x: Tensor, dropout: float | None = 0) -> Tensor:
        """Each member's (members, KNOTS + 1, n) quantiles of the scaled target."""
        bent, trend = self._bent_knots(x, dropout)
        origin, bend, centre, scale, least, most = self.on(self.device).bends
        bent = torch.addcmul(centre, bent, scale).clamp(least - 2, most + 2)
        return torch.addcmul(origin + trend, bent.sinh(), bend)

    def blended(self, knots: Tensor) -> Tensor:
        """(n, KNOTS + 1). A running maximum undoes any crossing that rounding has caused."""
        knots = (knots * self.on(self.device).blend).sum(0)
        for span in (2**i for i in range(KNOTS.bit_length())):
            knots = torch.cat([knots[:span], knots[span:].maximum(knots[:-span])])
        return knots.T.contiguous()

    def edges(self, blended: Tensor) -> Tensor:
        """Rows that were missed too often are read at levels further out, and others further in."""
        own = self.on(self.device)
        warp = (thirds(blended, own.spreads) * own.warps).sum(1, keepdim=True)
        squeezed, plain, stretched = own.places
        places = torch.addcmul(plain, warp.relu(), stretched - plain)
        places = places.addcmul_((-warp).relu(), squeezed - plain)
        whole = places.nan_to_num(0).floor().clamp(0, KNOTS - 1)
        index = whole.long()
        left, right = blended[:, :-1].gather(1, index), blended[:, 1:].gather(1, index)
        scaled = torch.addcmul(left, places - whole, right - left).minimum(right)
        return torch.addcmul(
            own.units[0], scaled.to(own.units.device).to(own.units.dtype), own.units[1]
        )

    def training_loss(
        self, x: Tensor, y: Tensor, dropout: float | None, weights: Tensor | None = None
    ) -> Tensor:
        """Each member's own pinball loss. Without `dropout`, each has its own."""
        own, (bent, trend) = self.on(self.device), self._bent_knots(x, dropout)
        origin, bend, centre, scale, least, most = own.bends
        target = ((self.scaled(y.reshape(-1)) - trend - origin) / bend).asinh().clamp(least, most)
        errors = (target - centre) / scale - bent
        slopes = errors.detach().sign() / 2 + (own.levels - 0.5)
        return (errors * (slopes if weights is None else slopes * weights)).mean()

    def validation_loss(self, edges: Tensor, y: Tensor, weights: Tensor | None = None) -> Tensor:
        """The pinball loss of asinh(y): the same minimiser, and no one row can pick the epoch."""
        return pinball_loss(self.scaled(edges).asinh(), self.scaled(y).asinh(), weights)

    def decaying(self) -> list[Tensor]:
        """The parameters that weight decay applies to."""
        return [p for name, p in self.weights.items() if name.startswith(("matrix", "embed"))]

    def quick(self) -> list[Tensor]:
        """The parameters that learn what all rows share, before the hidden units can.

        Units are most active on unusual rows, so a narrowing left to them would go furthest there.
        """
        return [self.weights["bias2"]]

    @torch.no_grad()
    def shrink(self, rate: float, own_decay: bool) -> None:
        """After a step: a lasso that switches off useless inputs, and each member's own decay."""
        own, first = self.on(self.device), self.weights["matrix0"]
        lengths = first.square().sum(1, keepdim=True).add_(1e-20).sqrt_()
        kept = 1 - rate * own_decay * own.decay
        for weights in self.decaying():
            weights.mul_((kept - rate * own.lasso / lengths).relu_() if weights is first else kept)

    def scaled(self, y: Tensor) -> Tensor:
        units = self.on(y.device).units
        scaled = (y.to(units.device) - units[0]) / units[1]
        return scaled.clamp(-1e30, 1e30).float().to(self.device)

    def _bent_knots(self, x: Tensor, dropout: float | None) -> tuple[Tensor, Tensor]:
        """The knots on the members' own scales, and the trend that each has taken off."""
        device, weights = self.device, dict(self.weights)
        own = self.on(device)
        with torch.autocast(x.device.type, enabled=False):
            inputs, slots, numbers = (part.to(device) for part in self.features(x))
        first = weights["matrix0"] * (own.gains * weights["gain"].index_select(2, own.groups))
        first, rest = first.tensor_split([inputs.shape[1]], 2)
        # The members share their inputs, so their first layers are one product.
        values = weights["bias0"].flatten(0, 1).addmm(first.flatten(0, 1), inputs.T)
        values = values.unflatten(0, (len(first), -1))
        if "embeddings" in weights:
            embedded = weights["embeddings"].index_select(1, slots.flatten())
            values = values.baddbmm(rest, embedded.view(len(first), -1, rest.shape[2]).mT)
        masks = (
            None if dropout == 0 else _masks(values, own.dropout if dropout is None else dropout)
        )
        for i in (1, 2):
            values = values.relu_() if masks is None else values.relu() * masks[i - 1]
            values = weights[f"bias{i}"].baddbmm(weights[f"matrix{i}"], values)
        with torch.autocast(device.type, enabled=False):
            place, size, steps = values.float().split([1, 1, KNOTS], 1)
            bent = torch.addcmul(place, own.sums @ softplus(steps), size.clamp(-8, 4).exp())
            return bent, own.trended * (numbers * own.line).sum(1)


def log_spreads(blended: Tensor) -> Tensor:
    return (blended[:, -4] - blended[:, 3]).clamp(min=1e-12).log()


def thirds(blended: Tensor, spreads: Tensor) -> Tensor:
    """Each row's (n, 3) shares in the narrow, middling and wide rows, which have these spreads."""
    gaps = (spreads[1:] - spreads[:-1]).clamp(min=1e-3)
    low, high = ((log_spreads(blended)[:, None] - spreads[:-1]) / gaps).clamp(0, 1).unbind(1)
    return torch.stack([1 - low, low - high, high], 1)


def _knot_levels(bins: int) -> tuple[Tensor, Tensor]:
    """The knots' levels, and the edges' places among them: squeezed, plain and stretched."""
    turn, outer = torch.linspace(0, 1, KNOTS + 1), min(0.01, 0.1 / bins)
    at = (0.7 * (turn * math.pi / 2).sin().square() + 0.3 * turn).clamp(outer, 1 - outer)
    squeezed, stretched = (
        outer + (1 - 2 * outer) * ndtr(ndtri(levels(bins)) * warp) for warp in (1 / WARP, WARP)
    )
    wanted = ndtri(torch.stack([squeezed, levels(bins), stretched]))
    return at, torch.from_numpy(np.interp(wanted, ndtri(at), np.arange(KNOTS + 1))).float()


def _gains(features: Features) -> tuple[Tensor, Tensor]:
    """For each input, embeddings last: the learned gain that it shares, and its fixed gains."""
    own, ones = features.on(), torch.ones(len(MEMBERS), 1, 1)
    count = len(own.numbers)
    crowding = (16 / own.ramped.bincount(minlength=1)[own.ramped].clamp(min=4)).sqrt()
    blocks = [
        (torch.arange(count), ones),
        (count + own.ramped, _each("ramp_gain") * crowding),
        (own.wavy, _each("value_gain")),
        (2 * count + own.incomplete, ones),
        (3 * count + torch.arange(own.labels.shape[1] * EMBEDDING) // EMBEDDING, ones),
    ]
    gains = [gain.expand(len(MEMBERS), 1, len(groups)) for groups, gain in blocks]
    return torch.cat([groups for groups, _ in blocks]), torch.cat(gains, 2)


def _masks(values: Tensor, share: Tensor | float) -> Tensor:
    """Both layers' dropout. The members share the draws."""
    size, shape = 2 * values[0].numel(), (2, 1, *values.shape[1:])
    if values.device == CPU:  # four draws from each random number: several times faster there
        words = torch.empty(math.ceil(size / 4), dtype=torch.int64).random_(-(2**63), None)
        draws = words.view(torch.int16)[:size].view(shape).float()
    else:
        draws = torch.randint(-(2**15), 2**15, shape, device=values.device).float()
    cut = (share * 2**16) // 1 - 2**15 - 1
    return (draws - cut).clamp_(0, 1).div_(1 - share).to(values.dtype).expand(2, *values.shape)


def _each(setting: str) -> Tensor:
    return torch.tensor([float(getattr(member, setting)) for member in MEMBERS])[:, None, None]
