"""Scores and intervals must come from the same arithmetic, or the threshold does not hold."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """No gradients, and no mixed precision."""
    with torch.no_grad(), torch.autocast(device.type, enabled=False):
        yield
