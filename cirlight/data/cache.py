"""Training rows on disk, dealt into buckets that each fit in memory."""

import io
import math
import os
import secrets
import shutil
import tempfile
import weakref
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from cirlight.data.labelled import Rows
from cirlight.data.schema import Schema
from cirlight.errors import InputError

# Training holds one bucket in memory at a time, of at most about this size.
BUCKET_BYTES = 2**25
# Only the user may read the rows.
PERMISSIONS = 0o600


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
    """A file with room for `most` rows, as buckets of equal capacity.

    Rows are dealt out like cards, so each bucket gets an even, random share of every block,
    however the table is sorted. The file loses its name as soon as all processes have it open, so
    nothing is left however the program ends.

    Attributes:
        rows: How many rows have been added.
    """

    _file: io.BufferedIOBase

    def __init__(self, most: int, schema: Schema, seed: int, sharing: Sharing) -> None:
        self.rows = 0
        feature_type = np.float64 if schema.float64 else np.float32
        y_shape = (len(schema.targets),) if schema.other_targets else ()
        x_shape = (len(schema.features),)
        self._record = np.dtype([("x", feature_type, x_shape), ("y", np.float64, y_shape)])
        size = most * self._record.itemsize
        self._buckets = max(1, math.ceil(size / BUCKET_BYTES))
        self._capacity = math.ceil(most / self._buckets)
        self._sharing = sharing
        self._random = np.random.default_rng(seed % 2**32)
        self._folder = tempfile.gettempdir()
        # A failure is kept until `check`, where all processes learn of it and stop together.
        self._failure = ""
        self._open_together(size)

    @property
    def lengths(self) -> list[int]:
        """How many rows each bucket holds."""
        return [len(range(number, self.rows, self._buckets)) for number in range(self._buckets)]

    def add(self, rows: Rows) -> None:
        """Deal out a block of rows. Every process counts them, and one writes them."""
        first = self.rows
        self.rows += len(rows.y)
        if not self._sharing.writes or self._failure:
            return
        order = self._random.permutation(len(rows.y))
        records = np.empty(len(order), self._record)
        records["x"] = rows.x.numpy()[order]
        records["y"] = rows.y.numpy()[order]
        try:
            for i in range(min(self._buckets, len(records))):
                place, bucket = divmod(first + i, self._buckets)
                self._seek(bucket, place)
                self._file.write(records[i :: self._buckets].tobytes())
            self._file.flush()
        except OSError as error:
            self._failure = _reason(error)

    def check(self) -> None:
        """Wait for the other processes, and refuse if any could not do its part."""
        if self._sharing.agree(not self._failure):
            return
        gibibytes = self._buckets * self._capacity * self._record.itemsize / 2**30
        raise InputError(
            f"The table is too large to hold, and its {gibibytes:.1f} GiB cannot be kept in "
            f"{self._folder}: {self._failure or 'another process failed'}. Free some space, "
            "or set the environment variable TMPDIR to a folder on a larger disk."
        )

    def bucket(self, number: int) -> Rows:
        """The rows of one bucket, with float64 targets."""
        records = np.empty(self.lengths[number], self._record)
        self._seek(number, 0)
        self._file.readinto(records.view(np.uint8).data)
        return Rows(torch.from_numpy(records["x"].copy()), torch.from_numpy(records["y"].copy()))

    def _seek(self, bucket: int, place: int) -> None:
        self._file.seek((bucket * self._capacity + place) * self._record.itemsize)

    def _open_together(self, size: int) -> None:
        """The writer makes the file, then the others open it, and then the writer unlinks it."""
        token = self._sharing.token or secrets.token_hex(16)
        path = Path(self._folder, f"cirlight-{token}.rows")
        writes = self._sharing.writes
        try:
            if writes:
                self._open(path)
                if shutil.disk_usage(self._folder).free < size:
                    self._failure = "No space left on device"
            self.check()
            if not writes:
                self._open(path)
            self.check()
        finally:
            if writes:
                _unlink(path)

    def _open(self, path: Path) -> None:
        writes = self._sharing.writes
        flags = os.O_RDWR | os.O_CREAT | os.O_EXCL if writes else os.O_RDONLY
        flags |= getattr(os, "O_BINARY", 0)  # Windows alone has and needs it
        try:
            descriptor = os.open(path, flags, PERMISSIONS)
        except OSError as error:
            self._failure = _reason(error)
            return
        self._file = os.fdopen(descriptor, "r+b") if writes else os.fdopen(descriptor, "rb")
        weakref.finalize(self, _close_and_unlink, self._file, path)


def _reason(error: OSError) -> str:
    return error.strerror or str(error)


def _unlink(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _close_and_unlink(file: io.BufferedIOBase, path: Path) -> None:
    """Windows keeps an open file's name, so there it can only be removed now."""
    with suppress(OSError):
        file.close()
    _unlink(path)
