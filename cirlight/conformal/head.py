"""The conformal head: it keeps calibration scores, and turns edges into intervals."""

import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from cirlight.common.tensors import Stored, from_tensor, to_tensor
from cirlight.conformal import inputs, ranks
from cirlight.conformal.families import METHODS, family_of, score
from cirlight.conformal.levels import check_levels, to_edges, warn_if_few
from cirlight.conformal.scores import Scores
from cirlight.conformal.sides import SIDES
from cirlight.conformal.thresholds import Calibration
from cirlight.conformal.tracking import Tracker
from cirlight.errors import InputError, warn


class ConformalHead(Stored):
    """Intervals that cover with probability at least 1 - alpha, from any model's quantiles.

    Edges are an (n, T + 1) tensor or array: each row's quantiles at levels 0, 1/T, …, 1.
    The scores travel in `state_dict`, and no change of the module's dtype or device alters them.

    Args:
        alpha: The share of rows that may be missed.
        method: `cir+`, `cir`, `cir_set` or `cqr`.
        rate: Where the search for the shortest interval starts. Leave it at 1 unless you are
            reproducing the paper.
        confidence: The share of calibration sets whose true coverage must reach 1 - alpha.
            Without it, coverage holds on average over calibration sets.
        levels: The levels of the columns, such as [0.05, 0.5, 0.95], if they are not edges.

    Examples:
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
        *,
        levels: Any = None,
    ) -> None:
        super().__init__()
        self.levels = None if levels is None else check_levels(levels)
        self.configure(typed_alpha(alpha), method, rate, confidence)
        if self.confidence is not None and self.confidence < 0.5:
            warn(f"confidence={confidence:g} adds nothing. Did you mean {1 - self.confidence:g}?")
        self._calibration: Calibration | None = None
        # A model sets these. `leads` is 0 unless it has a time column.
        self.never_negative, self.leads, self.gets_edges = False, 0, False

    def extra_repr(self) -> str:
        return f"alpha={self.alpha}, method={self.method!r}, calibrated={self.calibrated}"

    @property
    def calibrated(self) -> bool:
        """Whether the head holds scores."""
        return self._calibration is not None

    @property
    def calibration(self) -> Calibration:
        if self._calibration is None:
            raise InputError("The head is not calibrated. Call calibrate(edges, y) first.")
        return self._calibration

    def reset(self) -> None:
        """Forget the scores, which belong to the weights that produced them."""
        self._calibration = None

    def calibrate(
        self,
        edges: Any,
        y: Any,
        alpha: float | None = None,
        groups: Any = None,
        *,
        units: Any = None,
        weights: Any = None,
    ) -> "ConformalHead":
        """Score rows that the model was not fitted on, in place of any earlier ones.

        Args:
            edges: (n, T + 1) quantiles. Edges that cross are sorted.
            y: (n,) or (n, 1) targets.
            alpha: A new share of misses for the head, which moves the anchor.
            groups: (n,) integer labels, for one threshold per group.
            units: (n,) integer labels of rows that belong together, such as a patient's. The
                guarantee is then for a random row of a new unit.
            weights: (n,) how much each row counts in the population that the guarantee is for.

        Examples:
            >>> edges, y = torch.linspace(0, 1, 101).expand(99, -1), torch.arange(1, 100) / 100
            >>> ConformalHead().calibrate(edges, y, groups=y > 0.5).calibrated
            True
        """
        alpha = self.alpha if alpha is None else typed_alpha(alpha)
        edges = self._edges(edges, None)
        if self.levels is None and not self.gets_edges:
            warn_if_few(edges.shape[1])
        rows, bins = edges.shape[0], edges.shape[1] - 1
        if rows == 0:
            raise InputError("Calibration needs at least one row, got none.")
        y = inputs.check_column(y, "y", rows)
        groups = None if groups is None else inputs.check_labels(groups, "groups", rows)
        units = None if units is None else inputs.check_labels(units, "units", rows)
        if weights is not None:
            check_weighable(self.confidence, units)
            weights = inputs.check_weights(weights, rows, some=True)
        self.configure(alpha, self.method, self.rate, self.confidence)

        methods = self.method, *SIDES
        steps, sizes = score([family_of(self.alpha, m, self.rate, bins) for m in methods], edges, y)
        negative = negative = int((y < 0).sum()) if self.never_negative else None
        if negative == 1:
            # Had this row been the new one, the bounds would have stopped at 0 and missed it.
            # The guarantee stays exact if it counts as a miss here too.
            lone = (y < 0).to(edges.device)
            steps[:, lone], sizes[:, lone] = steps.amax(1, keepdim=True), torch.inf
        sides = {
            "side_steps": torch.stack([*steps[1:]], 1),
            "side_sizes": torch.stack([*sizes[1:]], 1),
        }
        scores = Scores.sort(
            steps[0], sizes[0], groups=groups, units=units, weights=weights, **sides
        )
        self._calibration = Calibration(
            self.alpha, self.method, self.rate, bins, scores, negative == 0, self.leads or 1
        )
        if self.leads:
            self._calibration = self._calibration.following([self.alpha])
        return self

    def interval(
        self,
        edges: Any,
        alpha: float | None = None,
        groups: Any = None,
        *,
        weights: Any = None,
        side: str | None = None,
    ) -> Tensor:
        """The (n, 2) closed intervals, on the device of `edges`; with `cir_set`, around each set.

        Args:
            edges: (n, T + 1) quantiles, from the model that gave the calibration edges.
            alpha: Another share of misses. Intervals at several alpha are nested.
            groups: (n,) integer labels, if the head was calibrated with them.
            weights: (n,) weights, if it was calibrated with them. By default the greatest of those.
            side: "upper" or "lower", for that bound alone. The other one is infinite.

        Examples:
            >>> edges, y = torch.linspace(0, 1, 101).expand(99, -1), torch.arange(1, 100) / 100
            >>> ConformalHead().calibrate(edges, y).interval(edges[:1], side="upper")
            tensor([[  -inf, 0.9000]])
        """
        return self._predict(edges, alpha, groups, weights, False, side)

    def forward(
        self, edges: Any, alpha: float | None = None, groups: Any = None, **named: Any
    ) -> Tensor:
        """The same as `interval`."""
        return self.interval(edges, alpha, groups, **named)

    def sets(
        self, edges: Any, alpha: float | None = None, groups: Any = None, *, weights: Any = None
    ) -> list[Tensor]:
        """Each row's disjoint closed intervals, as a (pieces, 2) tensor in increasing order.

        The arguments are those of `interval`. Only `cir_set` gives more than one piece.

        Examples:
            >>> edges = torch.cat([torch.linspace(0, 1, 50), torch.linspace(9, 10, 51)])
            >>> head = ConformalHead(method="cir_set").calibrate(edges.expand(101, -1), edges)
            >>> len(head.sets(edges[None])[0]) > 1
            True
        """
        return unpad(self._predict(edges, alpha, groups, weights, sets=True))

    def probability(
        self, edges: Any, above: Any, groups: Any = None, *, weights: Any = None
    ) -> Tensor:
        """The (n,) chances that y exceeds `above`, which is one number or one for each row.

        Examples:
            >>> edges = torch.linspace(0, 1, 101).expand(99, -1)
            >>> head = ConformalHead().calibrate(edges, torch.arange(1, 100) / 100)
            >>> head.probability(edges[:1], above=0.755)
            tensor([0.2400])
        """
        edges = self._edges(edges, self.calibration.bins)
        given = self._checked(groups, weights, len(edges))
        return self.calibration.probability(
            edges, inputs.each_row(above, "above", len(edges)), *given
        )

    def of_side(self, side: str | None) -> "ConformalHead":
        """A view of this head that gives one-sided bounds."""
        if side is None:
            return self
        view = copy.copy(self)
        vars(view)["_calibration"] = self.calibration.of_side(side)
        return view

    def everything(self) -> list["ConformalHead"]:
        """This head, and its views of each side if it has them."""
        return [self, *map(self.of_side, SIDES * (self.calibration.scores.side_steps is not None))]

    def update(self, edges: Any, y: Any, groups: Any = None) -> "ConformalHead":
        """Take in targets that have come in. Misses widen later intervals, and hits narrow them.

        The rows are judged against the threshold in force, so pass all that were predicted since
        the last update. On any sequence, the share of misses then tends to alpha or less.

        Examples:
            >>> edges, y = torch.linspace(0, 1, 101).expand(99, -1), torch.arange(1, 100) / 100
            >>> head = ConformalHead().calibrate(edges, y)
            >>> before = head.interval(edges[:1]).diff()
            >>> bool(head.update(edges, 3 * y).interval(edges[:1]).diff() > before)
            True
        """
        self.check_can_move()
        edges = self._edges(edges, self.calibration.bins)
        y = inputs.check_column(y, "y", edges.shape[0])
        if groups is None and self.calibration.scores.groups is not None:
            raise InputError("The head was calibrated with groups. Pass them to update too.")
        groups, _ = self._checked(groups, None, len(y))
        for view in self.everything():
            self.adopt(view.calibration.following([self.alpha]).walk(edges, y, groups)[0])
        return self

    def check_can_move(self) -> None:
        scores = self.calibration.scores
        others = {"confidence": self.confidence, "units": scores.units, "weights": scores.weights}
        for setting in (name for name, value in others.items() if value is not None):
            raise InputError(
                f"A threshold with {setting} cannot be updated: it would move to a long-run share "
                "of rows, and lose that promise. Calibrate on the new rows instead."
            )

    def adopt(self, calibration: Calibration) -> None:
        """Take the calibration that a walk has reached, which may be that of a side."""
        if calibration.method in SIDES and calibration.tracker is not None:
            trackers = {**self.calibration.side_trackers, calibration.method: calibration.tracker}
            calibration = replace(self.calibration, side_trackers=trackers)
        self._calibration = calibration

    def _edges(self, edges: Any, bins: int | None) -> Tensor:
        return inputs.check_edges(
            edges if self.levels is None else to_edges(edges, self.levels), bins
        )

    def _checked(self, groups: Any, weights: Any, rows: int) -> tuple[Tensor | None, Tensor | None]:
        scores = self.calibration.scores
        for name, given in (("groups", groups), ("weights", weights)):
            if given is not None and getattr(scores, name) is None:
                raise InputError(f"The head was calibrated without {name}. Pass them to calibrate.")
        if groups is None and scores.groups is not None:
            warn(
                "The head was calibrated with groups and got none: it uses all calibration rows, "
                "and the guarantee within each group does not hold. Pass groups.",
            )
        return (
            None if groups is None else inputs.check_labels(groups, "groups", rows),
            None if weights is None else inputs.check_weights(weights, rows, some=False),
        )

    def _predict(
        self,
        edges: Any,
        alpha: float | None,
        groups: Any,
        weights: Any,
        sets: bool,
        side: str | None = None,
    ) -> Tensor:
        fitted = self.of_side(side).calibration
        edges = self._edges(edges, fitted.bins)
        alpha = ranks.check_alpha(self.alpha) if alpha is None else typed_alpha(alpha)
        groups, weights = self._checked(groups, weights, edges.shape[0])
        fitted.warn(alpha, self.confidence, groups, {}, weights)
        return fitted.apply(edges, fitted.threshold(alpha, self.confidence, groups, weights), sets)

    def configure(self, alpha: float, method: str, rate: float, confidence: float | None) -> None:
        """Check and take these settings. `method` and `rate` count from the next calibration."""
        alpha, rate = ranks.check_alpha(alpha), ranks.as_share(rate, "rate")
        if method not in METHODS:
            raise InputError(f"method must be one of {', '.join(METHODS)}, got {method!r}.")
        if not 0 <= rate <= 1:
            raise InputError(f"rate must lie between 0 and 1, got {rate:g}.")
        if confidence is not None:
            confidence = ranks.as_share(confidence, "confidence")
            if not 0 < confidence < 1:
                raise InputError(
                    f"confidence must lie strictly between 0 and 1, like 0.95, got {confidence:g}."
                )
        self.alpha, self.method, self.rate, self.confidence = alpha, method, rate, confidence

    def stored_tensors(self) -> dict[str, Tensor]:
        if (fitted := self._calibration) is None:
            return {}
        keys = ("alpha", "method", "rate", "bins", "never_negative", "leads")
        family = {key: getattr(fitted, key) for key in keys}
        settings: dict[str, Any] = {
            "family": family,
            "alpha": self.alpha,
            "confidence": self.confidence,
        }
        trackers = {"": fitted.tracker, **fitted.side_trackers}
        settings["trackers"] = {name: one.to_dict() for name, one in trackers.items() if one}
        settings["levels"] = self.levels
        return {"settings": to_tensor(settings), **fitted.scores.parts()}

    def restore_tensors(self, state: dict[str, Tensor]) -> None:
        self.reset()
        if own := {key: state.pop(key).cpu() for key in list(state)}:
            settings = from_tensor(own.pop("settings"))
            sides = {k: Tracker.from_dict(v) for k, v in settings.get("trackers", {}).items()}
            moved: dict[str, Any] = {"tracker": sides.pop("", None), "side_trackers": sides}
            fitted = Calibration(**settings["family"], scores=Scores(**own), **moved)
            self.levels = settings.get("levels") or self.levels
            self.configure(settings["alpha"], fitted.method, fitted.rate, settings["confidence"])
            self._calibration = fitted


def check_weighable(confidence: float | None, units: Any) -> None:
    if confidence is not None or units is not None:
        raise InputError(
            f"Weights cannot be combined with {'units' if confidence is None else 'confidence'}: "
            "no rule here keeps both promises. Drop one of them."
        )


def unpad(pieces: Tensor) -> list[Tensor]:
    """A (pieces, 2) tensor for each row of an (n, pieces, 2) tensor that is padded with NaN."""
    real = ~pieces[..., 0].isnan()
    return list(pieces[real].split(real.sum(1).tolist()))


def typed_alpha(value: float) -> float:
    """A user's alpha, with a hint when it looks like a coverage."""
    alpha = ranks.check_alpha(value)
    if alpha > 0.5:
        warn(
            f"alpha is the miscoverage, the share of misses: alpha={alpha:g} asks for "
            f"{1 - alpha:.0%} coverage. "
            f"For {alpha:.0%} coverage use alpha={1 - alpha:g}.",
        )
    return alpha
