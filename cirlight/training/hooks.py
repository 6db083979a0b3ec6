"""The Trainer's callbacks and DataModule, and its batch hooks for rows that cirlight fetches."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.core.hooks import DataHooks


def own_datamodule(trainer: Trainer) -> Any:
    return getattr(trainer, "datamodule", None)


def callbacks_of(trainer: Trainer, kind: type | None = None) -> list[Any]:
    """The trainer's own list of callbacks, or those of one kind."""
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    return callbacks if kind is None else [c for c in callbacks if isinstance(c, kind)]


def changes_batches(trainer: Trainer) -> bool:
    owners = [owner for owner in (own_datamodule(trainer), trainer.lightning_module) if owner]
    hooks = ("on_before_batch_transfer", "on_after_batch_transfer")
    return any(_overrides(hook, owner) for hook in hooks for owner in owners)


def through_hooks(
    trainer: Trainer,
    batches: Iterable,
    device: torch.device,
    source: LightningDataModule | None = None,
) -> Iterator[Any]:
    """Each batch on `device`, with `trainer.training` false so that it is not augmented.

    A hook of their own `source` wins over the fit's DataModule's, and that over the module's.
    """
    owners = [owner for owner in (source, own_datamodule(trainer)) if owner is not None]

    def hook(name: str) -> Any:
        owner = next((o for o in owners if _overrides(name, o)), trainer.lightning_module)
        return getattr(owner, name)

    training = trainer.training
    try:
        trainer.training = False
        for batch in batches:
            batch = hook("transfer_batch_to_device")(
                hook("on_before_batch_transfer")(batch, 0), device, 0
            )
            yield hook("on_after_batch_transfer")(batch, 0)
    finally:
        trainer.training = training


def _overrides(name: str, owner: Any) -> bool:
    return getattr(getattr(owner, name), "__func__", None) is not getattr(DataHooks, name)
