"""Estimators that release 04e75fc pickled, with the whole CIRRegressor inside.

Such a pickle names private classes that have since moved or changed. `pickle` is given stand-ins
for them, and the objects that it then makes serve only as bags of attributes: no method of theirs
is called. From those attributes comes the state that the release would have saved.
"""

import sys
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from cirlight.common.tensors import CPU, to_tensor

# The classes that such a pickle can name, and that today's modules may lack.
_OBJECTS = {
    "conformal.ladder": ["Ladder"],
    "conformal.scores": ["Scores"],
    "conformal.sets": ["Sets"],
    "conformal.sides": ["Side"],
    "conformal.tails": ["Tails"],
    "conformal.thresholds": ["Calibration"],
    "conformal.tracking": ["Tracker"],
    "conformal.windows": ["Windows"],
    "model.fitted": ["Description", "IntervalModel"],
    "network.ensemble": ["Ensemble"],
    "network.features": ["Features"],
    "tables.clock": ["Clock"],
    "tables.fingerprint": ["Fingerprint"],
    "tables.history": ["History"],
    "tables.schema": ["Column", "Schema"],
    "tables.splits": ["Split"],
}
_TUPLES = {
    "conformal.choice": ["Choice", "Pick"],
    "conformal.tracking": ["Track"],
    "network.mlp": ["Shape"],
    "training.recipe": ["Plan"],
}
# What those objects had cached among their attributes.
_CACHED = {"tensor", "codes", "numbered", "inputs", "names", "arrays", "_places", "_positions"}
_SCORES = ("steps", "sizes", "groups", "units", "weights", "side_steps", "side_sizes")
_FAMILY = ("alpha", "method", "rate", "bins", "never_negative", "leads")


class _OldObject:
    pass


class _OldTuple(tuple):
    def __new__(cls, *fields: object) -> "_OldTuple":
        return super().__new__(cls, fields)


def install_stand_ins() -> None:
    for stand_in, classes in ((_OldObject, _OBJECTS), (_OldTuple, _TUPLES)):
        for module_name, names in classes.items():
            module = _module(f"cirlight.{module_name}")
            for name in names:
                vars(module).setdefault(name, stand_in)


def contents_of(regressor: object) -> dict[str, Any]:
    """The hyperparameters and the state of format 2."""
    model = _children(regressor)["model"]
    parts = _children(model)
    state = {"description": to_tensor(_plain(vars(model)["_description"]))}
    if vars(model)["findings"]:
        state["findings"] = to_tensor(vars(model)["findings"])
    named_states = {
        "history": _history_state(vars(model)["history"]),
        "network": _network_state(parts["network"]),
        "head": _head_state(parts["head"]),
        "baseline": _head_state(parts["baseline"]),
    }
    for part, tensors in named_states.items():
        state |= {f"{part}.{name}": tensor for name, tensor in tensors.items()}
    return {
        "hyper_parameters": dict(vars(regressor)["_hparams"]),
        "state_dict": {f"model.{name}": tensor for name, tensor in state.items()},
    }


def _module(name: str) -> ModuleType:
    """Today's module of that name, or else an empty one that `import` will find."""
    if name not in sys.modules:
        package = name.rpartition(".")[0]
        if find_spec(package) and find_spec(name):
            return import_module(name)
        sys.modules[name] = ModuleType(name)
    return sys.modules[name]


def _children(module: object) -> dict[str, Any]:
    return vars(module)["_modules"]


def _plain(value: Any) -> Any:
    """What `dataclasses.asdict` gave."""
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "__dict__"):
        return {name: _plain(item) for name, item in vars(value).items() if name not in _CACHED}
    return value


def _history_state(history: Any) -> dict[str, Tensor]:
    if not (history.names or history.files):
        return {}
    state = {name: torch.tensor(getattr(history, name)) for name in ("keys", "values", "times")}
    return state | {"about": to_tensor([history.names, history.latest, history.files])}


def _network_state(network: object) -> dict[str, Tensor]:
    def constants(module: object) -> dict[str, Tensor]:
        return vars(vars(module)["_copies"][CPU])

    parts = _children(network)
    state = dict(constants(network))
    state |= {f"features.{name}": value for name, value in constants(parts["features"]).items()}
    state |= {f"weights.{name}": value.detach() for name, value in parts["weights"].items()}
    return state


def _head_state(head: object) -> dict[str, Tensor]:
    attributes = vars(head)
    calibration = vars(attributes["_calibration"])
    trackers = {"": calibration["tracker"], **calibration["side_trackers"]}
    settings = {
        "family": {name: calibration[name] for name in _FAMILY},
        "alpha": attributes["alpha"],
        "confidence": attributes["confidence"],
        "levels": attributes["levels"],
        "trackers": {side: _tracker(each) for side, each in trackers.items() if each is not None},
    }
    scores = vars(calibration["scores"])
    tensors = {name: scores[name] for name in _SCORES if scores[name] is not None}
    return {"settings": to_tensor(settings), **tensors}


def _tracker(tracker: object) -> dict[str, Any]:
    tracks = [
        [key, times.tolist(), shifts.tolist(), late]
        for key, (times, shifts, late, *_) in vars(tracker)["tracks"].items()
    ]
    return {"alphas": vars(tracker)["alphas"], "tracks": tracks}
