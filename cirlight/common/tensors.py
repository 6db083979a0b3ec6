"""Tensors that are stored with a module but are not trained, and devices without float64."""

import json
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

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
    return json.loads(tensor.cpu().numpy().tobytes())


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
        raise NotImplementedError

    def restore_tensors(self, state: dict[str, Tensor]) -> None:
        """Pop the stored tensors from this module's `state`. torch loads what is left."""
        raise NotImplementedError

    def _save(self, state: dict, prefix: str, _: Any) -> None:
        state.update({prefix + name: tensor for name, tensor in self.stored_tensors().items()})

    def _load(self, state: dict, prefix: str, _: Any, __: bool, missing: list, *___: Any) -> None:
        own = {k.removeprefix(prefix): state.pop(k) for k in list(state) if k.startswith(prefix)}
        given = set(own)
        self.restore_tensors(own)
        missing += [prefix + name for name in self.stored_tensors() if name not in given]
        state.update({prefix + name: tensor for name, tensor in own.items()})


class Constants(Stored):
    """A module with tensors that are fitted once, and copied to whichever device asks for them."""

    def __init__(self, constants: Mapping[str, Tensor]) -> None:
        super().__init__()
        self._copies = {CPU: SimpleNamespace(**constants)}

    def on(self, device: torch.device = CPU) -> Any:
        """The tensors by name. Those that `device` cannot hold stay on the CPU."""
        if device not in self._copies:
            with torch.inference_mode(False):  # or training could not use the copies
                copies = {k: moved(v, device) for k, v in self.stored_tensors().items()}
            self._copies[device] = SimpleNamespace(**copies)
        return self._copies[device]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_copies": {CPU: self._copies[CPU]}}

    def stored_tensors(self) -> Mapping[str, Tensor]:
        return vars(self._copies[CPU])

    def restore_tensors(self, state: dict[str, Tensor]) -> None:
        tensors = {name: state.pop(name, old).cpu() for name, old in self.stored_tensors().items()}
        self._copies = {CPU: SimpleNamespace(**tensors)}
