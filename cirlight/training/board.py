"""What the loggers get at the end of a fit, and how TensorBoard lays it out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from cirlight.evaluation.assessment import coverage_by_lead
from cirlight.evaluation.report import Report
from cirlight.model.interval_model import IntervalModel
from cirlight.timeseries.timeline import Timeline

_FIGURES = ("coverage", "mean_width", "interval_score", "worst_slab_coverage", "cqr_mean_width")
_LAYOUT = {
    "Training": {"Loss": ["Multiline", ["^train_loss$", "^val_loss$"]]},
    "Intervals on validation rows": {
        "Coverage": ["Multiline", ["^val_coverage$"]],
        "Mean width": ["Multiline", ["^val_mean_width$"]],
    },
}


def writers(trainer: Trainer) -> list[Any]:
    return [log.experiment for log in trainer.loggers if isinstance(log, TensorBoardLogger)]


def arrange(trainer: Trainer) -> None:
    for writer in writers(trainer):
        writer.add_custom_scalars(_LAYOUT)


def log_results(
    trainer: Trainer, model: IntervalModel, settings: Mapping[str, Any], figures: dict[str, Any]
) -> None:
    """The threshold and the test figures with the hyperparameters, and the scores."""
    head, step = model.head, trainer.global_step
    names = [*_FIGURES, "mean_pieces"] if head.method == "cir_set" else _FIGURES
    scalars = {f"test/{name}": figures[name] for name in names if figures}
    if (threshold := head.calibration.threshold(head.alpha, head.confidence)) is not None:
        scalars |= {"threshold/step": threshold.step, "threshold/size": threshold.size}
    settings = {key: "None" if value is None else value for key, value in settings.items()}
    scores = head.calibration.scores
    for logger in trainer.loggers:
        if isinstance(logger, TensorBoardLogger):
            logger.log_hyperparams(settings, scalars, step=step)
            values = (scores.sizes if head.method == "cqr" else scores.steps).double()
            logger.experiment.add_histogram(
                "calibration/scores", values[values.isfinite()], step, bins=50
            )
        else:
            logger.log_hyperparams(settings)
            logger.log_metrics(scalars, step)
        logger.finalize("success")


def log_pictures(trainer: Trainer, model: IntervalModel, report: Report, rows: str) -> None:
    """TensorBoard opens on the first group in the alphabet, so these are named to be that."""
    if not writers(trainer) or report.sample is None:
        return
    from cirlight.evaluation import plots  # matplotlib takes a while to import

    drawn = plots.of_report(model, report, rows)
    _show(trainer, {f"{i} {name}": figure for i, (name, figure) in enumerate(drawn.items(), 1)})


def log_time_pictures(
    trainer: Trainer, model: IntervalModel, timeline: Timeline, rows: np.ndarray
) -> None:
    if not writers(trainer):
        return
    from cirlight.evaluation import plots

    level, past, clock = 1 - model.head.alpha, model.schema.past, model.schema.clock
    drawn = {}
    if past is not None and clock is not None:
        drawn["6 coverage by lead"] = plots.by_lead(coverage_by_lead(model, timeline, rows), level)
        # The series with the most test rows, and one forecast of the last of them.
        series = np.bincount(timeline.series[rows]).argmax()
        own = timeline.in_order((timeline.series == series).nonzero()[0])[
            -max(40, 4 * past.horizon) :
        ]
        tested = own[np.isin(own, rows)]
        tested = tested[timeline.steps[tested] > timeline.steps[own[-1]] - past.horizon]
        x = timeline.features(tested, timeline.steps[tested] - timeline.steps[tested[0]] + 1)
        alphas = sorted({model.head.alpha, 0.2, 0.5})
        median, bounds = model.predict(x, [(model.head, alpha) for alpha in alphas])
        bands = {1 - alpha: band for alpha, band in zip(alphas, bounds, strict=True)}
        times = clock.shown(model.schema.times_of(timeline.x)[own]).to_numpy()
        drawn["0 forecast"] = plots.fan(
            times, timeline.y[own], median, bands, model.schema.target.name
        )
    _show(trainer, drawn)


def _show(trainer: Trainer, drawn: Mapping[str, Any]) -> None:
    from cirlight.evaluation import plots

    for name, figure in drawn.items():
        for writer in writers(trainer):
            image = plots.pixels(figure)
            writer.add_image(f"At a glance/{name}", image, trainer.global_step, dataformats="HWC")
    for writer in writers(trainer):
        writer.close()
