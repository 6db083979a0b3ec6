"""What the loggers get at the end of a fit, and how TensorBoard lays it out.

`plots` is imported only where a picture is drawn, since matplotlib takes a while to import.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from cirlight.evaluation.targets import Assessment, Results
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
LOGGED_JOINT_FIGURES = ("joint_coverage", "joint_coverage_if_joint")
CUSTOM_SCALARS = {
    "Training": {"Loss": ["Multiline", ["^train_loss$", "^val_loss$"]]},
    "Intervals on validation rows": {
        "Coverage": ["Multiline", ["^val_coverage"]],
        "Mean width": ["Multiline", ["^val_mean_width"]],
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
    trainer: Trainer, model: IntervalModel, settings: Mapping[str, Any], results: Results | None
) -> None:
    """Each target's threshold and test figures with the hyperparameters, and its scores."""
    step = trainer.global_step
    by_target = {} if results is None else results.by_target
    joint = {} if results is None else dict(results.joint or {})
    scalars: dict[str, Any] = {
        f"test/{name}": joint[name] for name in LOGGED_JOINT_FIGURES if name in joint
    }
    histograms = {}
    for view, suffix in zip(model.by_target(), model.schema.log_suffixes, strict=True):
        target_scalars = _scalars(view, by_target.get(view.schema.target.name, {}))
        scalars |= {name + suffix: value for name, value in target_scalars.items()}
        histograms[f"calibration/scores{suffix}"] = _finite_scores(view)
    settings = {key: "None" if value is None else value for key, value in settings.items()}
    for logger in trainer.loggers:
        if isinstance(logger, TensorBoardLogger):
            logger.log_hyperparams(settings, scalars, step=step)
            for name, scores in histograms.items():
                logger.experiment.add_histogram(name, scores, step, bins=50)
        else:
            logger.log_hyperparams(settings)
            logger.log_metrics(scalars, step)
        logger.finalize("success")


def log_pictures(trainer: Trainer, assessment: Assessment, kind: str) -> None:
    """The pictures of each target's report. `kind` names its rows: test or validation."""
    if not writers(trainer):
        return
    from cirlight.evaluation import plots

    for target in assessment.tested:
        pictures = plots.of_report(target.model, target.report, kind)
        first = 0 if target.report.shown_forecasts else 1  # a forecast comes first, as number 0
        folder = f"{target.name}/" if len(assessment.targets) > 1 else ""
        numbered = enumerate(pictures.items(), first)
        _show(trainer, {f"{folder}{i} {name}": picture for i, (name, picture) in numbered})


def _finite_scores(model: IntervalModel) -> Tensor:
    scores = [voter.head.calibration.scores for voter in model.voters]
    is_cqr = model.head.method == "cqr"
    values = torch.cat(
        [of_voter.sizes if is_cqr else of_voter.steps for of_voter in scores]
    ).double()
    return values[values.isfinite()]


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
