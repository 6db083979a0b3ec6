"""Lightning's batch hooks, for rows that cirlight fetches itself."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.core.hooks import DataHooks

from cirlight.training.trainer_setup import datamodule_of

# The hooks take the index of a batch's loader, and there is one loader.
LOADER = 0


def changes_batches(trainer: Trainer) -> bool:
    """Whether a hook may change rows on their way to the network."""
    owners = [owner for owner in (datamodule_of(trainer), trainer.lightning_module) if owner]
    hooks = ("on_before_batch_transfer", "on_after_batch_transfer")
    return any(_overrides(owner, hook) for hook in hooks for owner in owners)


def through_hooks(
    trainer: Trainer,
    batches: Iterable[Any],
    device: torch.device,
    source: LightningDataModule | None = None,
) -> Iterator[Any]:
    """Each batch on `device`, with `trainer.training` false so that it is not augmented.

    A hook of the batches' `source` wins over the fit's DataModule's, and that over the module's.
    """

    def hook(name: str) -> Callable[..., Any]:
        for owner in (source, datamodule_of(trainer)):
            if owner is not None and _overrides(owner, name):
                return getattr(owner, name)
        return getattr(trainer.lightning_module, name)

    was_training = trainer.training
    try:
        trainer.training = False
        for batch in batches:
            batch = hook("on_before_batch_transfer")(batch, LOADER)
            batch = hook("transfer_batch_to_device")(batch, device, LOADER)
            yield hook("on_after_batch_transfer")(batch, LOADER)
    finally:
        trainer.training = was_training


def _overrides(owner: DataHooks, hook: str) -> bool:
    return getattr(getattr(owner, hook), "__func__", None) is not getattr(DataHooks, hook)
