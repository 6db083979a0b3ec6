"""Scores and intervals must come from the same arithmetic, or the threshold does not hold."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch

# Each can be told to multiply float32 matrices in TF32 or bf16, which keep 3 digits or fewer.
BACKENDS = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]
# A backend with this precision takes that of `torch.backends`, which by default is exact.
INHERITED = "none"
EXACT = "ieee"


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """No gradients, no mixed precision, and matrix products with all the digits of float32."""
    with torch.no_grad(), torch.autocast(device.type, enabled=False), _exact_products:
        yield


class _Setting(NamedTuple):
    """torch's two settings for matrix products.

    Attributes:
        overall: That of `set_float32_matmul_precision`; None if the backends contradict it.
        backends: The `fp32_precision` of each of the `BACKENDS`.
    """

    overall: str | None
    backends: list[str]

    @classmethod
    def in_force(cls) -> "_Setting":
        backends = [backend.fp32_precision for backend in BACKENDS]
        try:
            return cls(torch.get_float32_matmul_precision(), backends)
        except RuntimeError:
            return cls(None, backends)

    @property
    def is_exact(self) -> bool:
        return all(precision in (INHERITED, EXACT) for precision in self.backends)

    def made_exact(self) -> "_Setting":
        """Both settings change, because torch refuses to read one that the other contradicts."""
        return _Setting(None if self.overall is None else "highest", [EXACT] * len(BACKENDS))

    def apply(self) -> None:
        if self.overall is not None:
            torch.set_float32_matmul_precision(self.overall)
        for backend, precision in zip(BACKENDS, self.backends, strict=True):
            # An inherited precision reads like a backend's own, and must stay inherited.
            backend.fp32_precision = INHERITED
            if backend.fp32_precision != precision:
                backend.fp32_precision = precision


class _ExactProducts:
    """The setting belongs to the process, so the last thread to leave puts the user's back."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entered = 0
        self._users: _Setting | None = None

    def __enter__(self) -> None:
        with self._lock:
            setting = _Setting.in_force()
            if not setting.is_exact:
                self._users = setting
                setting.made_exact().apply()
            self._entered += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._entered -= 1
            if self._entered == 0 and self._users is not None:
                self._users.apply()
                self._users = None


_exact_products = _ExactProducts()
