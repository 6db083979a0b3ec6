"""A calibrated model on many rows, under a Trainer."""

from collections.abc import Callable, Iterator
from functools import partial

from lightning.pytorch import Trainer
from torch import Tensor
from torchmetrics import Metric

from cirlight.common.batch import by_target
from cirlight.data import held_out
from cirlight.data.reader import Reader
from cirlight.evaluation.assessment import assess, assess_backtest
from cirlight.evaluation.metrics import Coverage, IntervalScore, MeanWidth, misses_as_target
from cirlight.evaluation.targets import Assessment
from cirlight.model.base import FittedModel
from cirlight.model.prediction import IntervalRequest, Query
from cirlight.timeseries import examples
from cirlight.timeseries.model import TimeSeriesModel
from cirlight.training.batches import Batches
from cirlight.training.datamodule import TabularDataModule
from cirlight.training.processes import shared_map
from cirlight.training.trainer_setup import datamodule_of

_METRICS = ("test_coverage", "test_mean_width", "test_interval_score")
_JOINT_METRIC = "test_joint_coverage"


def assess_table(
    model: FittedModel,
    data: TabularDataModule,
    reader: Reader,
    lead: int | None,
    joint: bool,
    trainer: Trainer,
    on_rows: Callable[[int], object],
) -> Assessment:
    """The reports on all rows of `reader`. `on_rows` is told the count of each block."""
    model.check_lead(lead)
    if isinstance(model, TimeSeriesModel):
        timeline, rows = examples.rows_to_test(model.timeline(reader), data.fingerprints)
        return assess_backtest(model.for_table(timeline), timeline, rows, lead)

    def batches() -> Iterator[tuple[Tensor, Tensor]]:
        for x, y in held_out.rows_to_test(reader, data.fingerprints, whole=True):
            yield from Batches(x, y)
            on_rows(len(y))

    return assess(model.table_model, batches(), partial(shared_map, trainer), joint=joint)


class TrainerRun:
    """One `Trainer.test` or `Trainer.predict`: each batch's bounds, and warnings at the end."""

    def __init__(self, model: FittedModel, trainer: Trainer | None = None) -> None:
        self._model = model.table_model
        self._checks = model.checks()
        self._request = IntervalRequest(model.head.alpha)
        # The bounds of the rows that are still to come, if a backtest has given them all at once.
        self._backtested = None if trainer is None else self._backtest(model, trainer)
        self._metrics: dict[str, Metric] = {}

    def bounds(self, x: Tensor, sets: bool) -> Tensor:
        """The (n, 2) bounds or (n, pieces, 2) sets of the next batch."""
        self._checks.add(x)
        if self._backtested is None or len(self._backtested) == 0:
            return self._model.predict(x, [self._request], sets).bounds[0]
        bounds = self._backtested[: len(x)]
        self._backtested = self._backtested[len(x) :]
        return bounds

    def measure(self, x: Tensor, y: Tensor) -> None:
        schema = self._model.schema
        if not self._metrics:
            self._metrics = self._new_metrics()
        targets = by_target(y)
        bounds = by_target(self.bounds(x, sets=True), ndim=3)
        weights = schema.batch(x).info.weight

        def update(name: str, pieces: Tensor, values: Tensor) -> None:
            known = ~values.isnan().cpu()
            own_weights = None if weights is None else weights[known]
            self._metrics[name].update(pieces[known], values[known], own_weights)

        for suffix, pieces, values in zip(schema.log_suffixes, bounds, targets, strict=True):
            for name in _METRICS:
                update(name + suffix, pieces, values)
        if schema.other_targets:
            update(_JOINT_METRIC, *misses_as_target(bounds, targets))

    def _new_metrics(self) -> dict[str, Metric]:
        schema = self._model.schema
        metrics: dict[str, Metric] = {}
        for suffix in schema.log_suffixes:
            kinds = (Coverage(), MeanWidth(), IntervalScore(self._request.alpha))
            metrics |= {name + suffix: kind for name, kind in zip(_METRICS, kinds, strict=True)}
        if schema.other_targets:
            metrics[_JOINT_METRIC] = Coverage()
        return {name: metric.to(self._model.network.device) for name, metric in metrics.items()}

    def figures(self) -> dict[str, float]:
        return {name: float(metric.compute()) for name, metric in self._metrics.items()}

    def warn(self) -> None:
        self._checks.warn()

    def _backtest(self, model: FittedModel, trainer: Trainer) -> Tensor | None:
        """With a time column, each batch needs the targets before it."""
        data = datamodule_of(trainer)
        if not isinstance(model, TimeSeriesModel) or not isinstance(data, TabularDataModule):
            return None
        if trainer.testing:
            timeline, rows = data.rows_to_backtest()
            model = model.for_table(timeline)
        else:
            timeline = data.timeline(labelled=False)
            rows = timeline.all_rows
        query = Query([self._request], sets=trainer.testing)
        return model.predict_timeline(timeline, rows, query).prediction.bounds[0]
