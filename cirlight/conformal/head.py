"""The conformal head: it keeps calibration scores, and turns edges into intervals."""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from cirlight.conformal import inputs, ranks
from cirlight.conformal.scores import Scores, Targets, Threshold
from cirlight.conformal.sets import Sets
from cirlight.conformal.tails import Tails
from cirlight.conformal.thresholds import group_thresholds, pooled_threshold, warn_pooled
from cirlight.conformal.windows import Windows
from cirlight.errors import InputError, warn

METHODS = ("cir", "cir+", "cir_set", "cqr")


@dataclass(frozen=True)
class Calibration:
    """Scores, with the settings that defined them. Predictions must use the same ones."""

    alpha: float
    method: str
    rate: float
    bins: int
    scores: Scores

    @cached_property
    def family(self) -> Windows | Sets | Tails:
        return _family(self.alpha, self.method, self.rate, self.bins)


class ConformalHead(nn.Module):
    """Intervals that cover with probability at least 1 - alpha, from any model's quantiles.

    Edges are an (n, T + 1) tensor or array: each row's quantiles at levels 0, 1/T, …, 1.
    The scores travel in `state_dict`, and no change of the module's dtype or device alters them.

    Args:
        alpha: The miscoverage.
        method: `cir+`, `cir`, `cir_set` or `cqr`.
        rate: The anchor has ⌈rate (1 - alpha) T⌉ bins; 0 starts from the narrowest bin.
        confidence: The share of calibration sets whose true coverage must reach 1 - alpha.
            Without it, coverage holds on average over calibration sets.

    >>> edges = torch.linspace(0, 1, 101).expand(999, -1)
    >>> head = ConformalHead(alpha=0.2).calibrate(edges, torch.arange(1, 1000) / 1000)
    >>> round(float(head.interval(edges[:1]).diff()), 1)
    0.8
    """

    def __init__(
        self,
        alpha: float = 0.1,
        method: str = "cir+",
        rate: float = 1.0,
        confidence: float | None = None,
    ) -> None:
        super().__init__()
        self._configure(typed_alpha(alpha), method, rate, confidence)
        if self.confidence is not None and self.confidence < 0.5:
            warn(f"confidence={confidence:g} adds nothing. Did you mean {1 - self.confidence:g}?")
        self._calibration: Calibration | None = None
        self._group_names: dict[int, str] = {}

    def extra_repr(self) -> str:
        return f"alpha={self.alpha}, method={self.method!r}, calibrated={self.calibrated}"

    @property
    def calibrated(self) -> bool:
        """Whether the head holds scores."""
        return self._calibration is not None

    def reset(self) -> None:
        """Forget the scores, which belong to the weights that produced them."""
        self._calibration = None

    def calibrate(
        self, edges: Any, y: Any, alpha: float | None = None, groups: Any = None
    ) -> "ConformalHead":
        """Score rows that the model was not fitted on, in place of any earlier ones.

        Args:
            edges: (n, T + 1) quantiles. Edges that cross are sorted.
            y: (n,) or (n, 1) targets.
            alpha: A new miscoverage for the head, which moves the anchor.
            groups: (n,) integer labels, for one threshold per group.
        """
        alpha = self.alpha if alpha is None else typed_alpha(alpha)
        edges = inputs.check_edges(edges)
        rows, bins = edges.shape[0], edges.shape[1] - 1
        if rows == 0:
            raise InputError("Calibration needs at least one row, got none.")
        y = inputs.check_column(y, "y", rows)
        if groups is not None:
            groups = inputs.check_groups(groups, rows).to(edges.device)
        self._configure(alpha, self.method, self.rate, self.confidence)

        family = _family(self.alpha, self.method, self.rate, bins)
        targets = inputs.bracket(y, edges)
        steps, sizes = edges.new_empty(rows, dtype=torch.int32), torch.empty_like(targets.up)
        for at, block in inputs.blocks(edges):
            steps[at], sizes[at] = family.score(block, Targets(targets.down[at], targets.up[at]))
        scores = Scores.sort(steps, sizes, groups)
        self._calibration = Calibration(self.alpha, self.method, self.rate, bins, scores)
        return self

    def interval(self, edges: Any, alpha: float | None = None, groups: Any = None) -> Tensor:
        """The (n, 2) closed intervals, on the device of `edges`; with `cir_set`, around each set.

        Args:
            edges: (n, T + 1) quantiles, from the model that gave the calibration edges.
            alpha: Another miscoverage. Intervals at several alpha are nested.
            groups: (n,) integer labels, if the head was calibrated with them.
        """
        return self._predict(edges, alpha, groups, pieces=False)

    def forward(self, edges: Any, alpha: float | None = None, groups: Any = None) -> Tensor:
        """The same as `interval`."""
        return self.interval(edges, alpha, groups)

    def sets(self, edges: Any, alpha: float | None = None, groups: Any = None) -> list[Tensor]:
        """Each row's disjoint closed intervals, as a (pieces, 2) tensor in increasing order.

        The arguments are those of `interval`. Only `cir_set` gives more than one piece.
        """
        return unpad(self._predict(edges, alpha, groups, pieces=True))

    def _predict(self, edges: Any, alpha: float | None, groups: Any, pieces: bool) -> Tensor:
        edges = inputs.check_edges(edges, self._fitted().bins)
        if groups is not None:
            groups = inputs.check_groups(groups, edges.shape[0]).to(edges.device)
        return self._apply_threshold(edges, self._threshold(alpha, groups), pieces)

    def _apply_threshold(self, edges: Tensor, threshold: Threshold | None, pieces: bool) -> Tensor:
        """(n, 2) bounds, or (n, pieces, 2) sets with NaN after each row's last piece."""
        family = self._fitted().family
        kernel, shape = family.bounds, [edges.shape[0], 2]
        if pieces and isinstance(family, Sets):
            kernel, shape = family.pieces, [edges.shape[0], edges.shape[1] // 2, 2]
        result = edges.new_empty(shape, dtype=inputs.working_dtype(edges))
        for at, block in inputs.blocks(edges):
            if threshold is None:
                whole = result[at].fill_(torch.nan).flatten(1)
                whole[:, 0], whole[:, 1] = -torch.inf, torch.inf
            else:
                result[at] = kernel(block, threshold.of(at, block.dtype))
        return result[:, None] if pieces and result.ndim == 2 else result

    def _threshold(self, alpha: float | None, groups: Tensor | None) -> Threshold | None:
        """The threshold, for each row if there are groups; None when it is infinite."""
        scores = self._fitted().scores
        alpha = ranks.check_alpha(self.alpha) if alpha is None else typed_alpha(alpha)
        if groups is not None and scores.groups is None:
            raise InputError("The head was calibrated without groups. Pass groups to calibrate.")
        if groups is None and scores.groups is not None:
            warn(
                "The head was calibrated with groups and got none: these intervals use the pooled "
                "threshold, and the guarantee within each group does not hold. Pass groups.",
            )
        pooled = pooled_threshold(scores, alpha, self.confidence)
        if pooled is None or groups is None or len(groups) == 0:
            return pooled
        threshold, fell_back = group_thresholds(scores, alpha, self.confidence, groups)
        warn_pooled(fell_back, self._group_names, alpha, self.confidence)
        return threshold

    def _fitted(self) -> Calibration:
        if self._calibration is None:
            raise InputError("The head is not calibrated. Call calibrate(edges, y) first.")
        return self._calibration

    def _configure(self, alpha: float, method: str, rate: float, confidence: float | None) -> None:
        alpha, rate = ranks.check_alpha(alpha), ranks.as_float(rate, "rate")
        if method not in METHODS:
            raise InputError(f"method must be one of {', '.join(METHODS)}, got {method!r}.")
        if not 0 <= rate <= 1:
            raise InputError(f"rate must lie between 0 and 1, got {rate:g}.")
        if confidence is not None:
            confidence = ranks.as_float(confidence, "confidence")
            if not 0 < confidence < 1:
                raise InputError(
                    f"confidence must lie strictly between 0 and 1, like 0.95, got {confidence:g}."
                )
        self.alpha, self.method, self.rate, self.confidence = alpha, method, rate, confidence

    # The state is no buffer: it changes size, `.half()` would round it, and DDP would broadcast
    # it at every step. It is saved as tensors alone, so that tools which copy a state work.

    def _save_to_state_dict(self, destination: dict, prefix: str, keep_vars: bool) -> None:
        fitted = self._calibration
        if fitted is None:
            return
        settings = {key: getattr(fitted, key) for key in ("alpha", "method", "rate", "bins")}
        text = json.dumps({"family": settings, "alpha": self.alpha, "confidence": self.confidence})
        destination[prefix + "settings"] = torch.tensor(list(text.encode()), dtype=torch.uint8)
        for key in ("steps", "sizes", "groups"):
            if (tensor := getattr(fitted.scores, key)) is not None:
                destination[prefix + key] = tensor

    def _load_from_state_dict(self, state_dict: dict, prefix: str, *_: Any, **__: Any) -> None:
        self.reset()
        own = {k[len(prefix) :]: v.cpu() for k, v in state_dict.items() if k.startswith(prefix)}
        if own:
            settings = json.loads(bytes(own.pop("settings").tolist()))
            fitted = Calibration(**settings["family"], scores=Scores(**own))
            self._configure(settings["alpha"], fitted.method, fitted.rate, settings["confidence"])
            self._calibration = fitted


def unpad(pieces: Tensor) -> list[Tensor]:
    """A (pieces, 2) tensor for each row of an (n, pieces, 2) tensor that is padded with NaN."""
    real = ~pieces[..., 0].isnan()
    return list(pieces[real].split(real.sum(1).tolist()))


def _family(alpha: float, method: str, rate: float, bins: int) -> Windows | Sets | Tails:
    if method == "cir_set":
        return Sets()
    if method == "cqr":
        return Tails(ranks.decimal(alpha) / 2)
    return Windows(ranks.anchor_size(alpha, rate, bins), plus=method == "cir+")


def typed_alpha(value: float) -> float:
    """A user's alpha, with a hint when it looks like a coverage."""
    alpha = ranks.check_alpha(value)
    if alpha > 0.5:
        warn(
            f"alpha is the miscoverage: alpha={alpha:g} asks for {1 - alpha:.0%} coverage. "
            f"For {alpha:.0%} coverage use alpha={1 - alpha:g}.",
        )
    return alpha
