"""A Trainer takes itself for the whole program. Here it runs as one call in someone else's."""

import logging
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from cirlight.errors import ignore_warnings, notes_suppressed
from cirlight.nn.randomness import local_seed
from cirlight.training.calibration import CIRCalibration

# Lightning's remarks on a Trainer that the user never sees.
LIGHTNING_WARNINGS = (".*LeafSpec", "[GT]PU available but not used", "The `srun` command")
LIGHTNING_LOGGERS = (
    "lightning.pytorch.utilities.rank_zero",
    "lightning.fabric.utilities.rank_zero",
    "lightning.fabric.utilities.seed",
)
# Nothing is written. In a SLURM job, Lightning would resume any hpc_ckpt_*.ckpt in a real folder.
NO_FOLDER = os.path.join(os.devnull, "no folder")


def train(
    model: LightningModule,
    data: LightningDataModule,
    *,
    seed: int,
    max_epochs: int | None,
    accelerator: str,
    progress: bool,
) -> None:
    """Fit and calibrate in this process, and leave it as it was."""
    with (
        ignore_warnings(*LIGHTNING_WARNINGS),
        local_seed(seed),
        torch.enable_grad(),  # Lightning would leave gradients on
        _ordinary_ctrl_c(),
    ):
        trainer = Trainer(
            accelerator=accelerator,
            devices=1,
            plugins=[LightningEnvironment()],  # whatever a cluster's variables say
            default_root_dir=NO_FOLDER,
            max_epochs=max_epochs,
            callbacks=[_OrdinarySigterm(), CIRCalibration(save=False)],
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=progress,
            num_sanity_val_steps=0,
        )
        trainer.fit(model, data)
    model.trainer = None


@contextmanager
def _ordinary_ctrl_c() -> Iterator[None]:
    """At a KeyboardInterrupt Lightning exits, and may leave every later Ctrl-C ignored."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        if handler is not None:  # or it was not set from Python
            signal.signal(signal.SIGINT, handler)
        raise stop.__context__ from None


class _OrdinarySigterm(Callback):
    """Hands SIGTERM back to the program, as soon as Lightning has taken it to exit with 0."""

    def __init__(self) -> None:
        self._handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if threading.current_thread() is not threading.main_thread():  # Lightning took nothing
            return
        signal.signal(signal.SIGTERM, self._handler or signal.SIG_DFL)
        if trainer.received_sigterm:  # in the moment between
            raise SystemExit(128 + signal.SIGTERM)


for _name in LIGHTNING_LOGGERS:
    logging.getLogger(_name).addFilter(lambda _: not notes_suppressed())
