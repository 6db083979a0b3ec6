"""What a fit shows: an estimate after each epoch, then a summary and TensorBoard's figures."""

from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from cirlight import metrics
from cirlight.conformal.head import ConformalHead
from cirlight.conformal.ranks import rows_needed
from cirlight.conformal.thresholds import NO_GROUP
from cirlight.data.module import TabularDataModule
from cirlight.errors import note
from cirlight.evaluation import Caveats, achieved_coverage, assess, quietly
from cirlight.predictor import Predictor
from cirlight.report import Report, likely_coverage, number, percent

# Validation rows behind the estimate of each epoch.
ESTIMATE_ROWS = 4096
_SCALARS = ("coverage", "mean_width", "interval_score", "worst_slab_coverage", "cqr_mean_width")


class Monitor(Callback):
    """Nothing that it computes feeds back into the model."""

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        """Calibrate on one half of the first validation batch, and measure on the other."""
        assert isinstance(pl_module, Predictor)
        own, y = pl_module.head, batch[1][:ESTIMATE_ROWS]
        half = len(y) // 2
        wanted = trainer.loggers and batch_idx == 0 and not trainer.sanity_checking
        if not wanted or half < rows_needed(own.alpha):
            return
        edges = pl_module._built().support.shape(outputs[: len(y)])
        if not edges.sum().isfinite():
            return
        with quietly():
            head = ConformalHead(own.alpha, own.method, own.rate).calibrate(edges[:half], y[:half])
        pieces = head._predict(edges[half:], None, None, pieces=True)
        estimate = {
            "val_coverage": metrics.covered(pieces, y[half:]).float().mean(),
            "val_mean_width": metrics.widths(pieces).mean().float(),
        }
        for logger in trainer.loggers:
            logger.log_metrics({k: float(v) for k, v in estimate.items()}, trainer.global_step)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, Predictor)
        if not trainer.is_global_zero or not pl_module.head.calibrated:
            return
        table, report = getattr(trainer, "datamodule", None), None
        if isinstance(table, TabularDataModule) and len(batches := table.test_dataloader()):
            report = assess(pl_module, batches)
        else:
            Caveats(pl_module).warn([None])
        figures = report.figures() if report else {}
        note(summary(pl_module.head, figures))
        log_results(trainer, pl_module, report, figures)


def log_results(
    trainer: Trainer, model: Predictor, report: Report | None, figures: dict[str, Any]
) -> None:
    """The threshold and the test figures with the hyperparameters, the scores, and the pictures."""
    scores = model.head._fitted().scores
    names = [*_SCALARS, "mean_pieces"] if model.head.method == "cir_set" else _SCALARS
    scalars = {f"test/{name}": figures[name] for name in names if figures}
    with quietly():
        if (threshold := model.head._threshold(None, None)) is not None:
            scalars |= {"threshold/step": threshold.step, "threshold/size": threshold.size}
    settings = {key: "None" if value is None else value for key, value in model.hparams.items()}
    for logger in trainer.loggers:
        if isinstance(logger, TensorBoardLogger):
            logger.log_hyperparams(settings, scalars, step=trainer.global_step)
            values: Tensor = scores.sizes if model.head.method == "cqr" else scores.steps
            writer, step = logger.experiment, trainer.global_step
            writer.add_histogram("calibration/scores", values.double(), step, bins=50)
            for name, image in _pictures(model, report, figures).items():
                writer.add_image(name, image, step, dataformats="HWC")
        else:
            logger.log_hyperparams(settings)
            logger.log_metrics(scalars, trainer.global_step)
        logger.finalize("success")


def _pictures(model: Predictor, report: Report | None, figures: dict[str, Any]) -> dict[str, Any]:
    if report is None or report.sample is None:
        return {}
    from cirlight import plots  # matplotlib takes a while to import

    level = 1 - model.head.alpha
    drawn = {
        "test/intervals": plots.intervals(report.sample, model._built().schema, level),
        "test/achieved_coverage": plots.achieved(achieved_coverage(model, report.sample)),
        "test/coverage_by_width": plots.by_width(figures["by_width"], level),
    }
    if figures["by_group"]:
        drawn["test/coverage_by_group"] = plots.by_group(figures["by_group"], level)
    return {name: plots.pixels(figure) for name, figure in drawn.items()}


def summary(head: ConformalHead, figures: dict[str, Any]) -> str:
    rows, level = len(head._fitted().scores), percent(1 - head.alpha)
    if head.confidence is None:
        low, high = likely_coverage(rows, head.alpha)
        promise = f"the true coverage probably lies between {low:.1%} and {high:.1%}"
    else:
        promise = f"with {percent(head.confidence)}% confidence, the true coverage reaches it"
    lines = [f"Calibrated for {level}% on {rows:,} rows: {promise}."]
    groups = head._fitted().scores.by_group
    sizes = [len(own) for label, own in groups.items() if label != NO_GROUP]
    sizes = [size for size in sizes if size >= rows_needed(head.alpha)]
    if sizes and head.confidence is None:
        low, high = likely_coverage(min(sizes), head.alpha)
        lines.append(f"In the smallest group, of {min(sizes):,} rows: {low:.1%} to {high:.1%}.")
    if figures:
        size = "total length" if head.method == "cir_set" else "width"
        lines.append(
            f"On {figures['rows']:,} held-out rows: coverage {figures['coverage']:.1%}, "
            f"mean {size} {number(figures['mean_width'])}."
        )
    return "\n".join(lines)
