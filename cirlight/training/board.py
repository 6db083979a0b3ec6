"""What the loggers get at the end of a fit, and how TensorBoard lays it out.

`plots` is imported only where a picture is drawn, since matplotlib takes a while to import.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from cirlight.evaluation.report import Figures, Report
from cirlight.model.interval_model import IntervalModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from torch.utils.tensorboard import SummaryWriter

LOGGED_FIGURES = (
    "coverage",
    "mean_width",
    "interval_score",
    "worst_slab_coverage",
    "cqr_mean_width",
)
CUSTOM_SCALARS = {
    "Training": {"Loss": ["Multiline", ["^train_loss$", "^val_loss$"]]},
    "Intervals on validation rows": {
        "Coverage": ["Multiline", ["^val_coverage$"]],
        "Mean width": ["Multiline", ["^val_mean_width$"]],
    },
}
# TensorBoard opens on the first group in the alphabet, so the pictures' is named to be that.
PICTURES = "At a glance"


def writers(trainer: Trainer) -> list["SummaryWriter"]:
    return [log.experiment for log in trainer.loggers if isinstance(log, TensorBoardLogger)]


def arrange(trainer: Trainer) -> None:
    for writer in writers(trainer):
        writer.add_custom_scalars(CUSTOM_SCALARS)


def log_results(
    trainer: Trainer, model: IntervalModel, settings: Mapping[str, Any], figures: Figures | None
) -> None:
    """The threshold and the test figures with the hyperparameters, and the scores."""
    head = model.head
    step = trainer.global_step
    scalars = _scalars(model, figures or {})
    settings = {key: "None" if value is None else value for key, value in settings.items()}
    scores = [voter.head.calibration.scores for voter in model.voters]
    values = torch.cat([own.sizes if head.method == "cqr" else own.steps for own in scores])
    values = values.double()
    values = values[values.isfinite()]
    for logger in trainer.loggers:
        if isinstance(logger, TensorBoardLogger):
            logger.log_hyperparams(settings, scalars, step=step)
            logger.experiment.add_histogram("calibration/scores", values, step, bins=50)
        else:
            logger.log_hyperparams(settings)
            logger.log_metrics(scalars, step)
        logger.finalize("success")


def log_pictures(trainer: Trainer, model: IntervalModel, report: Report, kind: str) -> None:
    """The report's pictures. `kind` names its rows: test or validation."""
    if not writers(trainer) or report.sample is None:
        return
    from cirlight.evaluation import plots

    pictures = plots.of_report(model, report, kind)
    first = 0 if report.shown_forecasts else 1  # a forecast comes first, as number 0
    _show(trainer, {f"{i} {name}": pictures[name] for i, name in enumerate(pictures, first)})


def _scalars(model: IntervalModel, figures: Mapping[str, Any]) -> dict[str, Any]:
    """With folds, the threshold is that of the first."""
    head = model.voters[0].head
    names = [*LOGGED_FIGURES, "mean_pieces"] if head.method == "cir_set" else LOGGED_FIGURES
    scalars = {f"test/{name}": figures[name] for name in names if name in figures}
    threshold = head.calibration.threshold(head.alpha, head.confidence)
    if threshold is not None:
        scalars["threshold/step"] = threshold.step
        scalars["threshold/size"] = threshold.size
    return scalars


def _show(trainer: Trainer, pictures: Mapping[str, "Figure"]) -> None:
    from cirlight.evaluation import plots

    images = {name: plots.pixels(figure) for name, figure in pictures.items()}
    for writer in writers(trainer):
        for name, image in images.items():
            writer.add_image(f"{PICTURES}/{name}", image, trainer.global_step, dataformats="HWC")
        writer.close()
