"""From checkpoints of format 1 to format 2."""

from typing import Any

import torch
from torch import Tensor

from cirlight.common.tensors import from_tensor, to_tensor

_RENAMED = {"yardstick.": "baseline.", "hidden.3.": "hidden.1.", "gappy": "incomplete"}
_DECAYING = ("hidden.0.weight", "hidden.3.weight", "output.linear.weight", "encoder.embeddings")
_OTHERS = (
    *("encoder.gain", "encoder.frequencies", "encoder.amplitudes"),
    *("hidden.0.bias", "hidden.3.bias", "output.linear.bias"),
)
_STOPPER = "{'monitor': 'val_loss', 'mode': 'min'}"


def state_from_format_1(state: dict[str, Tensor], prefix: str) -> bool:
    """Move a CIRRegressor's state under its `model`, in place, if it is of format 1."""
    if (stored := state.pop(prefix + "blueprint", None)) is None:
        return False
    old = from_tensor(stored)
    old["schema"]["float64"] = old["schema"].pop("wide")
    tables = [old["origin"]] if old["origin"] else []
    described = {"schema": old["schema"], "target": old["support"], "fingerprints": tables}
    if (units := prefix + "network.output.units") in state:
        state[prefix + "network.units"], state[units] = state[units], torch.tensor([0.0, 1.0])
    for key in list(state):
        if (name := key.removeprefix(prefix)).startswith(("network.", "head.", "yardstick.")):
            for before, after in _RENAMED.items():
                name = name.replace(before, after)
            state[f"{prefix}model.{name}"] = state.pop(key)
    state[prefix + "model.description"] = to_tensor(described)
    return True


def from_format_1(checkpoint: dict[str, Any]) -> None:
    """Its optimiser held the schedule and the average, which a scheduler and a callback now do.

    The states in it are moved when they are loaded.
    """
    callbacks = checkpoint.get("callbacks", {})
    if f"EarlyStopping{_STOPPER}" in callbacks:
        callbacks[f"Patience{_STOPPER}"] = callbacks[f"EarlyStopping{_STOPPER}"]
    groups = (checkpoint.get("optimizer_states") or [{}])[0].get("param_groups", [{}])
    if "spare" not in groups[0]:
        return
    spare, averaged, taken = (groups[0].pop(key) for key in ("spare", "averaged", "taken"))
    shown = checkpoint["state_dict"]
    names = [f"network.{name}" for name in (*_DECAYING, *_OTHERS) if f"network.{name}" in shown]
    other = shown | dict(zip(names, spare, strict=True))
    average, live = (shown, other) if averaged else (other, shown)
    checkpoint.update(state_dict=average, current_model_state=live)
    checkpoint["averaging_state"] = {"n_averaged": torch.tensor(taken)}
    checkpoint["lr_schedulers"] = [{"last_epoch": taken, "lr_lambdas": [None, None]}]
    callbacks["RunningAverage"] = {"latest_update_step": taken}
