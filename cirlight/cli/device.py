"""Which device a command computes on. It imports no Lightning, for a plain `predict`."""

import os
import platform

import torch

from cirlight.errors import note


def automatic() -> torch.device:
    """The device that Lightning's accelerator "auto" picks on a machine without XLA."""
    if _has_mps():
        return torch.device("mps", 0)
    if torch.cuda.device_count() > 0:
        return torch.device("cuda", 0)
    return torch.device("cpu")


def announce(device: torch.device) -> None:
    note(f"Device: {device}")


def _has_mps() -> bool:
    """Lightning passes over the GPUs of Macs with an Intel processor."""
    if os.environ.get("DISABLE_MPS") == "1":
        return False
    return torch.backends.mps.is_available() and platform.processor() in ("arm", "arm64")
