"""A command of one process, inside a SLURM job that has room for several."""

import os
from collections.abc import Mapping
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from cirlight.errors import InputError


def plugins(settings: Mapping[str, Any]) -> list[object]:
    """The Trainer's plugins, with one that keeps a single process from joining SLURM's tasks.

    Lightning takes every process of a job for one of its tasks, even if no `srun` started it.
    """
    given = settings["plugins"] or []
    chosen = list(given) if isinstance(given, list) else [given]
    environments = [*chosen, getattr(settings["strategy"], "cluster_environment", None)]
    has_own = any(isinstance(each, ClusterEnvironment) for each in environments)
    if has_own or not _joins_other_tasks():
        return chosen
    if _processes(settings) > 1:
        _check_tasks()
        return chosen
    alone = LightningEnvironment()
    alone.set_global_rank(0)  # or a later task of `srun` would keep its warnings to itself
    return [*chosen, alone]


def _joins_other_tasks() -> bool:
    if TorchElasticEnvironment.detect():  # inside a job too, torchrun decides
        return False
    return SLURMEnvironment.detect() and int(os.environ["SLURM_NTASKS"]) > 1


def _processes(settings: Mapping[str, Any]) -> int:
    """Only a Trainer knows how many devices "auto", -1 or "0,1" stand for."""
    trainer = Trainer(
        accelerator=settings["accelerator"],
        devices=settings["devices"],
        plugins=[LightningEnvironment()],
        logger=False,
    )
    return trainer.num_devices * settings["num_nodes"]


def _check_tasks() -> None:
    try:
        SLURMEnvironment()
    except RuntimeError as error:
        raise InputError(
            "Several processes under SLURM need --ntasks-per-node, equal to --trainer.devices, "
            "and srun before the command. Submit the job so, or use one device."
        ) from error
