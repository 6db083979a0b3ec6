"""A calibrated model on many rows, under a Trainer."""

from collections.abc import Callable, Iterator
from functools import partial

from lightning.pytorch import Trainer
from torch import Tensor
from torchmetrics import Metric

from cirlight.data import held_out
from cirlight.data.reader import Reader
from cirlight.evaluation.assessment import assess, assess_backtest
from cirlight.evaluation.metrics import Coverage, IntervalScore, MeanWidth
from cirlight.evaluation.report import Report
from cirlight.model.base import FittedModel
from cirlight.model.prediction import IntervalRequest, Query
from cirlight.timeseries import examples
from cirlight.timeseries.model import TimeSeriesModel
from cirlight.training.batches import Batches
from cirlight.training.datamodule import TabularDataModule
from cirlight.training.processes import shared_map
from cirlight.training.trainer_setup import datamodule_of


def assess_table(
    model: FittedModel,
    data: TabularDataModule,
    reader: Reader,
    lead: int | None,
    trainer: Trainer,
    on_rows: Callable[[int], object],
) -> Report:
    """The report on all rows of `reader`. `on_rows` is told the count of each block."""
    model.check_lead(lead)
    if isinstance(model, TimeSeriesModel):
        timeline, rows = examples.rows_to_test(model.timeline(reader), data.fingerprints)
        return assess_backtest(model.for_table(timeline), timeline, rows, lead)

    def batches() -> Iterator[tuple[Tensor, Tensor]]:
        for x, y in held_out.rows_to_test(reader, data.fingerprints, whole=True):
            yield from Batches(x, y)
            on_rows(len(y))

    return assess(model.table_model, batches(), partial(shared_map, trainer))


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
        if not self._metrics:
            device = self._model.network.device
            self._metrics = {
                "test_coverage": Coverage().to(device),
                "test_mean_width": MeanWidth().to(device),
                "test_interval_score": IntervalScore(self._request.alpha).to(device),
            }
        pieces = self.bounds(x, sets=True)
        weights = self._model.schema.batch(x).info.weight
        for metric in self._metrics.values():
            metric.update(pieces, y, weights)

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
