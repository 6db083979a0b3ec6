"""The estimator's settings as Python's own types, whatever a grid or a distribution gave."""

import secrets
from collections.abc import Iterable
from fractions import Fraction
from typing import Any

import numpy as np
from torch import Tensor

from cirlight.errors import InputError

SEED_BITS = 31


def plain(setting: Any) -> Any:
    """What Lightning takes, and a checkpoint can hold. A generator cannot be kept.

    >>> plain(np.float32(0.1)), plain(np.arange(2)), plain(np.array(True))
    (0.1, [0, 1], True)
    """
    if isinstance(setting, np.random.RandomState | np.random.Generator):
        return None
    if isinstance(setting, Tensor):
        setting = setting.numpy(force=True)
    if isinstance(setting, np.ndarray) and setting.ndim == 0:
        setting = setting[()]
    if isinstance(setting, np.floating):
        return float(str(setting))  # a float32 prints the digits that were typed
    if isinstance(setting, np.generic):
        return setting.item()
    if isinstance(setting, Iterable) and not isinstance(setting, str):
        return [plain(item) for item in setting]
    return float(setting) if isinstance(setting, Fraction) else setting


def whole_number(setting: Any, name: str) -> int:
    number = plain(setting)
    if not isinstance(number, int | float) or number % 1 != 0:
        raise InputError(f"{name} must be a whole number, got {setting!r}.")
    return int(number)


def seed_of(random_state: Any) -> int:
    if random_state is None:  # NumPy's global state is not ours to advance
        return secrets.randbits(SEED_BITS)
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**SEED_BITS))
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**SEED_BITS))
    return whole_number(random_state, "random_state")
