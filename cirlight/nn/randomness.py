"""Where starting weights and dropout get their random numbers.

That is torch's global generator, unless the thread is inside `local_seed`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

import torch

from cirlight.common.tensors import CPU

_local: ContextVar[Callable[[torch.device], torch.Generator] | None] = ContextVar(
    "local_generators", default=None
)


@contextmanager
def local_seed(seed: int) -> Iterator[None]:
    """This thread draws what it would after `torch.manual_seed(seed)`, from generators of its own.

    >>> with local_seed(7):
    ...     generator().initial_seed()
    7
    """

    @cache
    def generator_on(device: torch.device) -> torch.Generator:
        return torch.Generator(device).manual_seed(seed)

    token = _local.set(generator_on)
    try:
        yield
    finally:
        _local.reset(token)


def generator(device: torch.device = CPU) -> torch.Generator | None:
    """The `generator` argument for a draw on `device`. None stands for the global one."""
    generator_on = _local.get()
    return None if generator_on is None else generator_on(device)
