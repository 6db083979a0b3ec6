"""The callbacks that put a run on record: its device, and its config."""

import os
from collections.abc import Sequence
from itertools import count

from jsonargparse import Namespace
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.cli import LightningArgumentParser, SaveConfigCallback

from cirlight.cli import device
from cirlight.common.files import is_an_input
from cirlight.common.writing import replacing
from cirlight.training.processes import on_first_process, run_folder


class DeviceNote(Callback):
    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        device.announce(trainer.strategy.root_device)


class SaveConfig(SaveConfigCallback):
    """Lightning's own needs a logger with a folder, and writes over the config that was given.

    Args:
        inputs: The files that the command reads.
    """

    def __init__(
        self, parser: LightningArgumentParser, config: Namespace, inputs: Sequence[object]
    ) -> None:
        super().__init__(parser, config)
        self._inputs = inputs

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        folder = run_folder(trainer)
        on_first_process(trainer, lambda: self._save(folder))

    def _save(self, folder: str) -> None:
        names = (f"config-{number}.yaml" if number else "config.yaml" for number in count())
        paths = (os.path.join(folder, name) for name in names)
        path = next(path for path in paths if not is_an_input(path, self._inputs))
        with replacing(path) as partial:
            partial.write_text(self.parser.dump(self.config, skip_none=False), encoding="utf-8")
