"""Training rows on disk, dealt into piles that each fit in memory."""

import math
import os
import secrets
import shutil
import tempfile
import weakref
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cirlight.errors import InputError

PILE_BYTES = 2**25


class Sharing(NamedTuple):
    """How the processes of one machine share a cache.

    Attributes:
        token: Random text that they all have.
        writes: Whether this one is to write it.
        agree: Waits for all processes, and tells whether each passed true.
        progress: Whether to show the long passes.
    """

    token: str = ""
    writes: bool = True
    agree: Callable[[bool], bool] = bool
    progress: bool = False


class Cache:
    """Each pile gets an even, random share of every block, however the file is sorted.

    The file loses its name as soon as it is open, so nothing is left however the program ends.
    """

    def __init__(self, most: int, columns: int, float64: bool, seed: int, sharing: Sharing) -> None:
        self._row = np.dtype([("x", "f8" if float64 else "f4", (columns,)), ("y", "f8")])
        self._piles = max(1, math.ceil(most * self._row.itemsize / PILE_BYTES))
        self._depth, self.rows = math.ceil(most / self._piles), 0
        self._sharing, self._random = sharing, np.random.default_rng(seed % 2**32)
        self._folder, self._failure = tempfile.gettempdir(), ""
        path = Path(self._folder, f"cirlight-{sharing.token or secrets.token_hex(16)}.rows")
        try:
            if sharing.writes:
                self._open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL)
                if shutil.disk_usage(self._folder).free < most * self._row.itemsize:
                    self._failure = "No space left on device"
            self.check()
            if not sharing.writes:
                self._open(path, os.O_RDONLY)
            self.check()
        finally:
            if sharing.writes:
                _remove(path)

    def add(self, x: Tensor, y: Tensor) -> None:
        first, self.rows = self.rows, self.rows + len(y)
        if not self._sharing.writes or self._failure:
            return
        rows, order = np.empty(len(y), self._row), self._random.permutation(len(y))
        rows["x"], rows["y"] = x.numpy()[order], y.numpy()[order]
        try:
            for i in range(min(self._piles, len(rows))):
                depth, pile = divmod(first + i, self._piles)
                self._file.seek((pile * self._depth + depth) * self._row.itemsize)
                self._file.write(rows[i :: self._piles].tobytes())
            self._file.flush()
        except OSError as error:
            self._failure = error.strerror or str(error)

    def check(self) -> None:
        """Wait for the other processes, and refuse if any could not do its part."""
        if not self._sharing.agree(not self._failure):
            size = self._piles * self._depth * self._row.itemsize / 2**30
            raise InputError(
                f"The table is too large to hold, and its {size:.1f} GiB cannot be kept in "
                f"{self._folder}: {self._failure or 'another process failed'}. Free some space, "
                "or set the environment variable TMPDIR to a folder on a larger disk."
            )

    @property
    def lengths(self) -> list[int]:
        return [len(range(pile, self.rows, self._piles)) for pile in range(self._piles)]

    def pile(self, number: int) -> tuple[Tensor, Tensor]:
        rows = np.empty(self.lengths[number], self._row)
        self._file.seek(number * self._depth * self._row.itemsize)
        self._file.readinto(rows.view(np.uint8).data)
        return torch.from_numpy(rows["x"].copy()), torch.from_numpy(rows["y"].copy())

    def _open(self, path: Path, flags: int) -> None:
        try:
            number = os.open(path, flags | getattr(os, "O_BINARY", 0), 0o600)
        except OSError as error:
            self._failure = error.strerror or str(error)
            return
        self._file: Any = os.fdopen(number, "r+b" if flags & os.O_RDWR else "rb")
        weakref.finalize(self, _remove, path, self._file.close)


def _remove(path: Path, close: Callable[[], None] = lambda: None) -> None:
    """Windows keeps an open file's name, so there it is removed after it is closed."""
    for step in (close, path.unlink):
        with suppress(OSError):
            step()
