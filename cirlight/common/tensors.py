"""Tensors that are stored with a module but are not trained, and devices without float64."""

import copy
import inspect
import json
from collections.abc import Mapping
from typing import Any, Self, dataclass_transform

import torch
from torch import Tensor, nn

CPU = torch.device("cpu")


def device_for(dtype: torch.dtype, device: torch.device) -> torch.device:
    """`device`, or the CPU if it cannot hold `dtype`. Apple's GPUs have no float64."""
    if dtype == torch.float64 and device != CPU:
        try:
            torch.empty(0, dtype=dtype, device=device)
        except (TypeError, RuntimeError):
            return CPU
    return device


def moved(tensor: Tensor, device: torch.device) -> Tensor:
    """`tensor` with all its digits, on `device` if that can hold them."""
    return tensor.to(device_for(tensor.dtype, device))


def to_tensor(value: Any) -> Tensor:
    """Plain data as the bytes of its JSON, so that tools which copy a state can copy it."""
    return torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8)


def from_tensor(tensor: Tensor) -> Any:
    """The plain data that `to_tensor` was given."""
    return json.loads(tensor.cpu().numpy().tobytes())


def substate(state: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """The entries of `state` whose keys start with `prefix`, with the prefix removed.

    >>> substate({"first.bias": torch.ones(1), "second.bias": torch.zeros(1)}, "first.")
    {'bias': tensor([1.])}
    """
    return {key.removeprefix(prefix): state[key] for key in state if key.startswith(prefix)}


class Stored(nn.Module):
    """A module with tensors that travel in its `state_dict`, and are no buffers.

    A buffer cannot change size, `.half()` rounds it, DDP sends it at every step, and Lightning's
    weight averaging averages it, even if it holds indices.
    """

    def __init__(self) -> None:
        super().__init__()
        self.register_state_dict_post_hook(Stored._save)
        self.register_load_state_dict_pre_hook(Stored._load)

    def stored_tensors(self) -> Mapping[str, Tensor]:
        """The tensors to add to this module's `state_dict`, by name."""
        raise NotImplementedError

    def restore_tensors(self, state: dict[str, Tensor]) -> None:
        """Pop the stored tensors from this module's `state`. torch loads what is left."""
        raise NotImplementedError

    def _save(self, state: dict[str, Tensor], prefix: str, _metadata: object) -> None:
        for name, tensor in self.stored_tensors().items():
            state[prefix + name] = tensor

    def _load(
        self,
        state: dict[str, Tensor],
        prefix: str,
        _metadata: object,
        _strict: bool,
        missing_keys: list[str],
        *_: object,
    ) -> None:
        module_state = substate(state, prefix)
        given = set(module_state)
        for name in given:
            del state[prefix + name]

        self.restore_tensors(module_state)

        missing_keys.extend(prefix + name for name in self.stored_tensors() if name not in given)
        for name, tensor in module_state.items():  # what is left for torch
            state[prefix + name] = tensor


@dataclass_transform(kw_only_default=True, eq_default=False)
class Constants(Stored):
    """A module with tensors that are fitted, and not trained.

    As in a dataclass, a subclass declares them as attributes, and is given them by keyword.
    They live on the CPU, whatever `.to()` is told, and `on` gives them on any other device.

    Examples:
        >>> class Shift(Constants):
        ...     mean: Tensor
        ...
        ...     def forward(self, x):
        ...         return x - self.on(x.device).mean
        >>> shift = Shift(mean=torch.tensor(2.0))
        >>> shift(torch.tensor([5.0])), shift.state_dict()["mean"]
        (tensor([3.]), tensor(2.))
    """

    def __init__(self, **constants: Tensor) -> None:
        super().__init__()
        self._replicas: dict[torch.device, Self] = {}
        self.assign(**constants)

    @classmethod
    def constant_names(cls) -> list[str]:
        """The attributes that the class declares as a `Tensor`."""
        return [name for name, kind in inspect.get_annotations(cls).items() if kind is Tensor]

    @classmethod
    def from_state(cls, state: Mapping[str, Tensor]) -> Self:
        """The module with the constants in `state`. One that is missing is a KeyError."""
        return cls(**{name: state[name] for name in cls.constant_names()})

    def assign(self, **constants: Tensor) -> None:
        """Replace some constants, on every device."""
        with torch.inference_mode(False):  # or training could not use them
            for name, tensor in constants.items():
                setattr(self, name, tensor.to(CPU, copy=True))
        self._replicas = {}

    def on(self, device: torch.device) -> Self:
        """This module, to read its constants on `device`. Those it cannot hold stay on the CPU."""
        if device == CPU:
            return self
        if device not in self._replicas:
            replica = copy.copy(self)
            with torch.inference_mode(False):
                for name, tensor in self.stored_tensors().items():
                    setattr(replica, name, moved(tensor, device))
            self._replicas[device] = replica
        return self._replicas[device]

    def stored_tensors(self) -> Mapping[str, Tensor]:
        return {name: getattr(self, name) for name in self.constant_names()}

    def restore_tensors(self, state: dict[str, Tensor]) -> None:
        self.assign(**{name: state.pop(name) for name in self.constant_names() if name in state})

    def __getstate__(self) -> dict[str, object]:
        """A copy or a pickle holds the constants once, on the CPU."""
        return super().__getstate__() | {"_replicas": {}}
