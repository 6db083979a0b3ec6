"""A forecaster learns up to the last value: once it is tested, it trains on with the held-out rows.

A moving threshold keeps its promise for any network, so the thresholds carry over. The weights that
were tested are kept, for all that is later asked of the training table.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from lightning.pytorch import Trainer
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR

from cirlight.common.tensors import CPU, moved, substate
from cirlight.data.labelled import Rows, concatenate
from cirlight.model.base import FittedModel
from cirlight.model.interval_model import IntervalModel
from cirlight.timeseries import examples, misses
from cirlight.timeseries.blend import ForecastRecipe
from cirlight.timeseries.model import TimeSeriesModel
from cirlight.timeseries.series_table import SeriesTable
from cirlight.training.batches import Batches, ShuffledBatches
from cirlight.training.datamodule import TabularDataModule
from cirlight.training.hooks import through_hooks
from cirlight.training.processes import on_first_process
from cirlight.training.trainer_setup import datamodule_of

# It takes this share of the fit's steps, at up to this share of its peak rate.
STEP_SHARE = 0.4
RATE_SHARE = 0.3
# The rate rises for this share of those steps, and then falls to 0, which stands in for an average.
WARM_UP = 0.1
# The held-out rows give about this many examples, beside those of the training rows.
HELD_OUT_EXAMPLES = 60_000


def finish(trainer: Trainer, model: FittedModel, settings: Mapping[str, Any]) -> None:
    """Train on, if the model is a forecaster. One process does, and all get its model."""
    data = datamodule_of(trainer)
    is_blended = isinstance(model.table_model.recipe, ForecastRecipe)
    if not (
        is_blended and isinstance(model, TimeSeriesModel) and isinstance(data, TabularDataModule)
    ):
        return
    table = data.table
    assert isinstance(table, SeriesTable)
    timeline = table.timeline
    held_out = timeline.in_order(np.concatenate([rows.numpy() for rows in table.parts[1:]]))
    batch_size = data.batch_size_for(len(table.sets["training"].y))

    def finished_state() -> dict[str, Tensor]:
        latest = misses.of_rows(model.table, timeline, held_out, {})
        model.history = replace(model.history, misses=latest)
        model.warn_of_misses()
        tested = {
            name: t.to(CPU, copy=True) for name, t in model.table.network.state_dict().items()
        }

        recent = examples.at_drawn_leads(timeline, held_out, HELD_OUT_EXAMPLES)
        batches = through_hooks(
            trainer, Batches(*concatenate([table.sets["training"], recent])), CPU
        )
        rows = concatenate([Rows(x, y) for x, y in batches])
        loader = ShuffledBatches(rows, batch_size, table.fingerprint.split.seed)
        model.to(trainer.strategy.root_device)
        _train(model.table, loader, round(STEP_SHARE * trainer.global_step), settings)
        model.cpu()
        model.tested_weights = tested
        return model.state_dict()

    model.load_state_dict(on_first_process(trainer, finished_state))


def undo(model: FittedModel) -> None:
    """Before another fit, which must not calibrate on rows that its network has trained on."""
    if isinstance(model, TimeSeriesModel) and model.tested_weights:
        model.table.network.load_state_dict(model.tested_weights)
        model.tested_weights = {}


def undo_in_state(state: dict[str, Tensor]) -> None:
    """The same in a CIRRegressor's state, in place."""
    for name in substate(state, "model.tested."):
        state[f"model.table.network.{name}"] = state.pop(f"model.tested.{name}")


def _train(
    model: IntervalModel, loader: ShuffledBatches, steps: int, settings: Mapping[str, Any]
) -> None:
    network, recipe = model.network, model.recipe
    peak = RATE_SHARE * settings["learning_rate"]
    optimizer = recipe.optimizer(network, network.parameters(), peak, fused=False)
    rising = max(1, WARM_UP * steps)
    scheduler = LambdaLR(optimizer, lambda n: min((n + 1) / rising, 1 - n / max(1, steps)))
    endless = (batch for _ in range(steps) for batch in loader)
    for x, y in islice(endless, steps):
        batch = model.schema.batch(moved(x, network.device), moved(y, network.device))
        optimizer.zero_grad()
        network.training_loss(model.relative(batch), settings["dropout"]).backward()
        optimizer.step()
        recipe.after_step(network, optimizer.param_groups[0]["lr"])
        scheduler.step()
