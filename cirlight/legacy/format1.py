"""From format 1 (release 28fc488) to format 2."""

from typing import Any

import torch
from torch import Tensor

from cirlight.common.tensors import from_tensor, to_tensor

_MODULES = ("network.", "head.", "yardstick.")
_RENAMED = {"yardstick.": "baseline.", "hidden.3.": "hidden.1.", "gappy": "incomplete"}
# The network's parameters in the optimiser's order: those with weight decay, and then the others.
_PARAMETERS = (
    "hidden.0.weight",
    "hidden.3.weight",
    "output.linear.weight",
    "encoder.embeddings",
    "encoder.gain",
    "encoder.frequencies",
    "encoder.amplitudes",
    "hidden.0.bias",
    "hidden.3.bias",
    "output.linear.bias",
)
# What Lightning adds to the name of an early-stopping callback, to key its state.
_STOPPER = "{'monitor': 'val_loss', 'mode': 'min'}"


def is_state(state: dict[str, Tensor], prefix: str) -> bool:
    return prefix + "blueprint" in state


def upgrade_state(state: dict[str, Tensor], prefix: str) -> None:
    """Move a CIRRegressor's state under its `model`, in place."""
    old = from_tensor(state.pop(prefix + "blueprint"))
    old["schema"]["float64"] = old["schema"].pop("wide")
    description = {
        "schema": old["schema"],
        "target": old["support"],
        "fingerprints": [old["origin"]] if old["origin"] else [],
    }
    # The target's centre and scale move from the output layer to the network around it.
    units = prefix + "network.output.units"
    if units in state:
        state[prefix + "network.units"] = state[units]
        state[units] = torch.tensor([0.0, 1.0], dtype=torch.float32)
    for key in list(state):
        name = key.removeprefix(prefix)
        if name.startswith(_MODULES):
            for before, after in _RENAMED.items():
                name = name.replace(before, after)
            state[f"{prefix}model.{name}"] = state.pop(key)
    state[prefix + "model.description"] = to_tensor(description)


def upgrade_checkpoint(checkpoint: dict[str, Any]) -> None:
    """The optimiser held the schedule and the average, which a scheduler and a callback now do."""
    callbacks = checkpoint.get("callbacks", {})
    if f"EarlyStopping{_STOPPER}" in callbacks:
        callbacks[f"Patience{_STOPPER}"] = callbacks[f"EarlyStopping{_STOPPER}"]
    optimizers = checkpoint.get("optimizer_states") or [{}]
    group = optimizers[0].get("param_groups", [{}])[0]
    if "spare" not in group:
        return

    # The module had one of the live and the averaged weights, and the optimiser the other.
    in_module = checkpoint["state_dict"]
    names = [f"network.{name}" for name in _PARAMETERS if f"network.{name}" in in_module]
    in_optimizer = in_module | dict(zip(names, group.pop("spare"), strict=True))
    if group.pop("averaged"):
        checkpoint.update(state_dict=in_module, current_model_state=in_optimizer)
    else:
        checkpoint.update(state_dict=in_optimizer, current_model_state=in_module)

    steps = group.pop("taken")
    checkpoint["averaging_state"] = {"n_averaged": torch.tensor(steps)}
    checkpoint["lr_schedulers"] = [{"last_epoch": steps, "lr_lambdas": [None, None]}]
    callbacks["RunningAverage"] = {"latest_update_step": steps}
