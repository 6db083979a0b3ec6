"""A test of all of a model's targets: a report on each, and on all of them at once."""

import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, NotRequired, TypedDict

from cirlight.evaluation.metrics import misses_as_target
from cirlight.evaluation.outcomes import Outcome
from cirlight.evaluation.report import Figures, Report
from cirlight.model.interval_model import IntervalModel


class JointFigures(TypedDict):
    """How often all of a row's targets were inside, among the rows that have them all.

    Attributes:
        joint: Whether the intervals were joint ones, which promise that.
        joint_coverage_if_joint: If they were not, the same for those that are.
    """

    joint: bool
    alpha: float
    joint_rows: int
    joint_coverage: float
    joint_coverage_interval: list[float]
    joint_coverage_if_joint: NotRequired[float]
    joint_coverage_by_group: dict[str, float]
    joint_shifted: bool


class Results(NamedTuple):
    """The figures of a test.

    Attributes:
        rows: How many had any target.
        by_target: Those of each target that any row had.
        has_several: Whether the model has several targets.
        joint: With several, unless no row had them all.
    """

    rows: int
    by_target: dict[str, Figures]
    has_several: bool = False
    joint: JointFigures | None = None

    @property
    def shifted(self) -> bool:
        jointly = self.joint is not None and self.joint["joint_shifted"]
        return jointly or any(figures["shifted"] for figures in self.by_target.values())

    def as_json(self) -> Mapping[str, Any]:
        """With several targets, `coverage` is the share that was promised: joint, or the mean."""
        if not self.has_several:
            [figures] = self.by_target.values()
            return figures
        coverage = statistics.fmean(figures["coverage"] for figures in self.by_target.values())
        if self.joint is not None and self.joint["joint"]:
            coverage = self.joint["joint_coverage"]
        return {
            "rows": self.rows,
            "coverage": coverage,
            "mean_width": {
                name: of_target["mean_width"] for name, of_target in self.by_target.items()
            },
            "shifted": self.shifted,
            **(self.joint or {}),
            "targets": self.by_target,
        }


class TargetReport(NamedTuple):
    """A model of one target, and its report."""

    model: IntervalModel
    report: Report

    @property
    def name(self) -> str:
        return self.model.schema.target.name


@dataclass
class JointReport:
    """Counts the rows whose targets are all inside.

    Attributes:
        tested: The report on the intervals that are tested.
        if_joint: That on the joint intervals, if those are others and the model has any.
        is_joint: Whether the tested intervals are joint.
    """

    tested: Report
    if_joint: Report | None
    is_joint: bool

    def figures(self) -> JointFigures | None:
        if self.tested.sample is None:
            return None
        coverage = self.tested.coverage()
        groups = self.tested.by_group()
        figures: JointFigures = {
            "joint": self.is_joint,
            "alpha": self.tested.alpha,
            "joint_rows": coverage["rows"],
            "joint_coverage": coverage["coverage"],
            "joint_coverage_interval": coverage["coverage_interval"],
            "joint_coverage_by_group": {group["group"]: group["coverage"] for group in groups},
            "joint_shifted": self.is_joint and self.tested.is_shifted(),
        }
        if self.if_joint is not None:
            figures["joint_coverage_if_joint"] = self.if_joint.coverage()["coverage"]
        return figures


@dataclass
class Assessment:
    """The reports of one test. `rows` counts those that had any target."""

    targets: list[TargetReport]
    joint: JointReport | None = None
    rows: int = 0

    @property
    def tested(self) -> list[TargetReport]:
        """The targets that any row had."""
        return [target for target in self.targets if target.report.sample is not None]

    def results(self) -> Results:
        by_target = {target.name: target.report.figures() for target in self.tested}
        joint = None if self.joint is None else self.joint.figures()
        return Results(self.rows, by_target, len(self.targets) > 1, joint)


def add_known(report: Report, outcome: Outcome) -> None:
    """Add the rows that have a target."""
    known = ~outcome.y.isnan()
    if known.all():
        report.add(outcome)
    elif known.any():
        report.add(outcome.select(known))


def all_at_once(outcomes: Sequence[Outcome]) -> Outcome:
    """From each target's outcome to one that is covered where they all are."""
    zeros, misses = misses_as_target(
        [outcome.pieces for outcome in outcomes], [outcome.y for outcome in outcomes]
    )
    return outcomes[0]._replace(y=misses.double(), median=zeros[:, 0, 0], pieces=zeros, cqr=zeros)
