"""Running a calibrated model over many rows, a block at a time and over all processes."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from cirlight.conformal.head import ConformalHead
from cirlight.conformal.ranks import decimal
from cirlight.conformal.tails import quantile
from cirlight.errors import CirlightWarning
from cirlight.metrics import covered
from cirlight.predictor import Predictor
from cirlight.processes import shared_map
from cirlight.report import Outcome, Report

NOMINAL = (0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.98, 0.99)


class Caveats:
    """Collects the groups of many blocks, to warn once about thresholds and not once a block."""

    def __init__(self, model: Predictor) -> None:
        self._model, self._groups = model, torch.empty(0, dtype=torch.int64)

    def add(self, x: Tensor) -> None:
        if (groups := self._model._built().groups(x)) is not None:
            self._groups = torch.cat([self._groups, groups]).unique()

    def warn(self, alphas: Sequence[float | None]) -> None:
        grouped = self._model._built().schema.group is not None
        for alpha in alphas:
            self._model.head._threshold(alpha, self._groups if grouped else None)


def predict_block(
    model: Predictor, x: Tensor, asked: Sequence[tuple[ConformalHead, float | None]]
) -> list[Tensor]:
    """The medians, then the pieces for each head and alpha, on the CPU, from one forward pass."""
    blueprint = model._calibrated()
    edges, groups = torch.cat([e for _, e in model._edges(x)]), blueprint.groups(x)
    with quietly():
        pieces = [head._predict(edges, alpha, groups, pieces=True) for head, alpha in asked]
    median = quantile(edges, decimal(0.5))
    return [median.to("cpu", copy=True), *(blueprint.support.finish(p).cpu() for p in pieces)]


def assess(
    model: Predictor, batches: Iterable[tuple[Tensor, Tensor]], trainer: Trainer | None = None
) -> Report:
    """The report on labelled batches, shared between the processes of `trainer` if one is given."""
    blueprint, head, caveats = model._calibrated(), model.head, Caveats(model)
    scores = head._fitted().scores
    counts = {label: len(members) for label, members in scores.by_group.items()}
    groups = {
        label: (name, counts.get(label, 0) * (label >= 0))
        for label, name in blueprint.group_names.items()
    }
    report = Report(head.alpha, head.method, head.confidence, len(scores), groups)

    def work(batch: tuple[Tensor, Tensor]) -> list[Tensor]:
        return predict_block(model, batch[0], [(head, None), (model.yardstick, head.alpha)])

    done = shared_map(trainer, work, batches) if trainer else ((b, work(b)) for b in batches)
    for (x, y), (median, pieces, cqr) in done:
        labels = blueprint.groups(x)
        labels = torch.zeros(len(y), dtype=torch.int64) if labels is None else labels
        report.add(Outcome(x, y.double(), median, pieces, cqr, labels))
        caveats.add(x)
    caveats.warn([None])
    return report


def achieved_coverage(model: Predictor, sample: Outcome) -> dict[float, float]:
    """The coverage at each nominal level."""
    asked = [(model.head, round(1 - level, 2)) for level in NOMINAL]
    _, *pieces = predict_block(model, sample.x[:5000], asked)
    shares = [float(covered(p, sample.y[:5000]).double().mean()) for p in pieces]
    return dict(zip(NOMINAL, shares, strict=True))


@contextmanager
def quietly() -> Iterator[None]:
    with warnings.catch_warnings(action="ignore", category=CirlightWarning):
        yield
