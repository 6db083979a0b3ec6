"""The conformal head: it keeps calibration scores, and turns edges into intervals."""

import copy
from dataclasses import replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from cirlight.common.batch import NO_INFO, RowInfo
from cirlight.common.tensors import Stored
from cirlight.conformal import far_targets, floor, inputs, ranks, shortfalls
from cirlight.conformal.families import METHODS, family_of, score
from cirlight.conformal.families.sides import SIDES
from cirlight.conformal.head_state import HeadState
from cirlight.conformal.levels import check_levels, to_edges, warn_if_few
from cirlight.conformal.rounding import EdgeRounding, with_tie_slack
from cirlight.conformal.scores import RowScores, Scores
from cirlight.conformal.thresholds import Calibration, check_weighable
from cirlight.errors import InputError, warn


class Settings(NamedTuple):
    """What a user sets on a head, with the defaults."""

    alpha: float = 0.1
    method: str = "cir+"
    rate: float = 1.0
    confidence: float | None = None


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

    alpha: float
    method: str
    rate: float
    confidence: float | None
    # A model sets it, and scores then allow for the rounding of another device.
    rounding: EdgeRounding | None = None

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
        # A model sets these, and they count from the next calibration.
        self.never_negative = False  # bounds stop at 0, unless a calibration target is negative
        self.follows_targets = False  # thresholds are moving ones from the start
        self.prior_rows = 0.0  # as in `Calibration`, where the scores count bins and have no groups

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
    ) -> Self:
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
        edges = self._checked_edges(edges, bins=None)
        if self.levels is None:
            warn_if_few(edges.shape[1])
        given = RowInfo(group=groups, unit=units, weight=weights)
        y, info = self.checked_rows(len(edges), y, given)
        self.alpha = alpha
        return self.calibrate_rows(edges, y, info)

    def calibrate_rows(self, edges: Tensor, y: Tensor, info: RowInfo = NO_INFO) -> Self:
        """`calibrate` for a model: the columns are edges whatever `levels` says, however few.

        Args:
            edges: (n, T + 1).
            y: (n,) or (n, 1) targets.
            info: The rows' groups, units, weights and leads, on any device.
        """
        edges = inputs.check_edges(edges)
        y, info = self.checked_rows(len(edges), y, info)
        if info.weight is not None and not info.weight.all():  # rows of weight 0 have no say
            counts = torch.nonzero(info.weight)[:, 0]
            return self.calibrate_rows(edges[counts], y[counts], info.select(counts))
        row_scores = self.score_rows(edges, y)
        if self.never_negative:
            row_scores = [floor.with_lone_negative_last(each, y) for each in row_scores]
        return self.keep_scores(row_scores, y, info, bins=edges.shape[1] - 1)

    def score_rows(self, edges: Tensor, y: Tensor) -> list[RowScores]:
        """The scores of (n, T + 1) edges and (n,) targets: by the method, and for each side."""
        self.configure(self.alpha, self.method, self.rate, self.confidence)  # may have been set
        bins = edges.shape[1] - 1
        families = [family_of(self.alpha, name, self.rate, bins) for name in (self.method, *SIDES)]
        row_scores = score(families, edges, y)
        if self.rounding is not None:
            self.rounding.allow_for(families, row_scores, edges, y)
        return row_scores

    def keep_scores(self, row_scores: list[RowScores], y: Tensor, info: RowInfo, bins: int) -> Self:
        """Become calibrated on the scores of `score_rows`, or on higher ones."""
        two_sided, *sides = row_scores
        scores = Scores.sort(two_sided, info, sides)
        stops_at_zero = self.never_negative and not (y < 0).any()
        calibration = Calibration(self.alpha, self.method, self.rate, bins, scores, stops_at_zero)
        if self.follows_targets:
            calibration = calibration.following([self.alpha])
            if self.method != "cqr" and info.group is None:
                calibration = replace(calibration, prior_rows=self.prior_rows)
        calibration.check_confidence(self.confidence)
        self._calibration = calibration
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
        return self._predict(edges, alpha, groups, weights, sets=False, side=side)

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
        edges = self._checked_edges(edges, self.calibration.bins)
        info = self._checked_new_rows(len(edges), groups, weights)
        above = inputs.each_row(above, "above", len(edges))
        return self.calibration.probability(edges, above, info)

    def of_side(self, side: str | None) -> "ConformalHead":
        """A view of this head that gives one-sided bounds."""
        if side is None:
            return self
        view = copy.copy(self)
        view._calibration = self.calibration.of_side(side)  # noqa: SLF001
        return view

    @property
    def sides(self) -> tuple[str, ...]:
        """The sides that it has scores for. A head of the first release has none."""
        return () if self.calibration.scores.side_steps is None else tuple(SIDES)

    def update(self, edges: Any, y: Any, groups: Any = None) -> Self:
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
        edges = self._checked_edges(edges, self.calibration.bins)
        y = inputs.check_column(y, "y", len(edges))
        if groups is None and self.calibration.scores.groups is not None:
            raise InputError("The head was calibrated with groups. Pass them to update too.")
        info = self._checked_new_rows(len(edges), groups, weights=None)
        far_targets.warn_if_far(self.calibration, far_targets.distances(edges, y))
        calibrations = [self.of_side(side).calibration for side in (None, *self.sides)]
        for calibration in calibrations:
            self.adopt(calibration.following([self.alpha]).walk(edges, y, info).calibration)
        return self

    def check_can_move(self) -> None:
        """Refuse to move a threshold whose promise would be lost by that."""
        scores = self.calibration.scores
        settings = {"confidence": self.confidence, "units": scores.units, "weights": scores.weights}
        in_use = [name for name, value in settings.items() if value is not None]
        if in_use:
            raise InputError(
                f"A threshold with {in_use[0]} cannot be updated: it would move to a long-run "
                "share of rows, and lose that promise. Calibrate on the new rows instead."
            )

    def adopt(self, calibration: Calibration) -> None:
        """Take the calibration that a walk has reached. Of a side's, take only the tracker."""
        if calibration.method in SIDES and calibration.tracker is not None:
            trackers = {**self.calibration.side_trackers, calibration.method: calibration.tracker}
            calibration = replace(self.calibration, side_trackers=trackers)
        self._calibration = calibration

    def configure(self, alpha: float, method: str, rate: float, confidence: float | None) -> None:
        """Check and take these settings. `method` and `rate` count from the next calibration."""
        alpha = ranks.check_alpha(alpha)
        rate = ranks.without_rounding_error(rate, "rate")
        if method not in METHODS:
            raise InputError(f"method must be one of {', '.join(METHODS)}, got {method!r}.")
        if not 0 <= rate <= 1:
            raise InputError(f"rate must lie between 0 and 1, got {rate:g}.")
        confidence = ranks.check_confidence(confidence)
        self.alpha = alpha
        self.method = method
        self.rate = rate
        self.confidence = confidence

    def stored_tensors(self) -> dict[str, Tensor]:
        if self._calibration is None:
            return {}
        return HeadState(self._calibration, self.alpha, self.confidence, self.levels).to_tensors()

    def restore_tensors(self, state: dict[str, Tensor]) -> None:
        """A state brings its settings. If it has no confidence, a new head keeps its own."""
        is_new = not self.calibrated
        if not state:
            self.reset()
            return
        stored = HeadState.from_tensors(state)
        state.clear()
        calibration = stored.calibration
        if self.rounding is not None and not stored.allows_for_rounding:
            calibration = replace(calibration, scores=with_tie_slack(calibration.scores))
        confidence = stored.confidence
        if is_new and confidence is None:
            confidence = self.confidence
            calibration.check_confidence(confidence)
        settings = Settings(stored.alpha, calibration.method, calibration.rate, confidence)
        if is_new:
            self._warn_of_replaced(settings)
        self.levels = stored.levels or self.levels
        self.configure(*settings)
        self._calibration = calibration

    def _warn_of_replaced(self, stored: Settings) -> None:
        """A setting that is not the default was given on purpose."""
        for name, default in Settings()._asdict().items():
            given = getattr(self, name)
            if given not in (default, getattr(stored, name)):
                remedy = "" if name in ("alpha", "confidence") else ", and calibrate again"
                warn(
                    f"{name}={given} gives way to the {name}={getattr(stored, name)} of the state "
                    f"that is loaded. To change it, set head.{name} after loading{remedy}."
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
        calibration = self.of_side(side).calibration
        edges = self._checked_edges(edges, calibration.bins)
        alpha = ranks.check_alpha(self.alpha) if alpha is None else typed_alpha(alpha)
        info = self._checked_new_rows(edges.shape[0], groups, weights)
        shortfalls.warn_of_shortfalls([calibration], alpha, self.confidence, info)
        threshold = calibration.threshold(alpha, self.confidence, info)
        return calibration.apply(edges, threshold, sets)

    def _checked_edges(self, edges: Any, bins: int | None) -> Tensor:
        if self.levels is not None:
            edges = to_edges(edges, self.levels)
        return inputs.check_edges(edges, bins)

    def checked_rows(self, rows: int, y: Any, given: RowInfo) -> tuple[Tensor, RowInfo]:
        """`y` and each part of `given` as (n,) tensors, from any form that a user may pass."""
        if rows == 0:
            raise InputError("Calibration needs at least one row, got none.")
        y = inputs.check_column(y, "y", rows)
        groups = inputs.check_labels(given.group, "groups", rows)
        units = inputs.check_labels(given.unit, "units", rows)
        leads = inputs.check_labels(given.lead, "leads", rows)
        weights = None
        if given.weight is not None:
            check_weighable(self.confidence, units)
            weights = inputs.check_weights(given.weight, rows, some=True)
        return y, RowInfo(group=groups, unit=units, weight=weights, lead=leads)

    def _checked_new_rows(self, rows: int, groups: Any, weights: Any) -> RowInfo:
        """The groups and weights of rows to predict, which must match those of calibration."""
        scores = self.calibration.scores
        if groups is not None and scores.groups is None:
            raise InputError("The head was calibrated without groups. Pass them to calibrate.")
        if weights is not None and scores.weights is None:
            raise InputError("The head was calibrated without weights. Pass them to calibrate.")
        if groups is None and scores.groups is not None:
            warn(
                "The head was calibrated with groups and got none: it uses all calibration rows, "
                "and the guarantee within each group does not hold. Pass groups.",
            )
        groups = inputs.check_labels(groups, "groups", rows)
        if weights is not None:
            weights = inputs.check_weights(weights, rows, some=False)
        return RowInfo(group=groups, weight=weights)


def unpad(pieces: Tensor) -> list[Tensor]:
    """A (pieces, 2) tensor for each row of an (n, pieces, 2) tensor that is padded with NaN."""
    present = ~pieces[..., 0].isnan()
    counts = present.sum(1).tolist()
    return list(pieces[present].split(counts))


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
