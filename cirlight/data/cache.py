"""One process's training rows on disk, dealt into buckets that each fit in memory."""

import math
import shutil
import socket
import tempfile
import weakref
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import torch

from cirlight.common import limits
from cirlight.common.team import Team
from cirlight.data.labelled import Rows
from cirlight.data.schema import Schema
from cirlight.errors import InputError

# Training holds one bucket in memory at a time, of at most about this size.
BUCKET_BYTES = 2**25
# Linux lists its file systems here. These two kinds live in memory,
MOUNTS = Path("/proc/mounts")
IN_MEMORY = ("tmpfs", "ramfs")
# and the caches may take at most this share of the machine's memory there.
MEMORY_SHARE = 0.1
_GIBIBYTE = 2**30


class _Claim(NamedTuple):
    """The bytes that one process will write, and where."""

    machine: str
    folder: str
    size: int


class Cache:
    """A file in the temporary folder. It has no name, so nothing is left however the program ends.

    Rows are dealt out like cards, so each bucket gets an even, random share of every block,
    however the table is sorted. All processes have the same number of buckets.

    Args:
        share_rows: The most rows that each process will add.

    Attributes:
        rank: The place of this one's process.
        rows: How many rows have been added.
        rows_by_process: The same for every process, once they have all been added.
    """

    def __init__(self, schema: Schema, share_rows: Sequence[int], seed: int, team: Team) -> None:
        self.rank = team.rank
        self.rows = 0
        self.rows_by_process = [0] * team.size
        self._x_type = np.dtype(
            (np.float64 if schema.float64 else np.float32, (len(schema.names),))
        )
        self._y_type = np.dtype(
            (np.float64, (len(schema.targets),) if schema.other_targets else ())
        )
        self._row_bytes = self._x_type.itemsize + self._y_type.itemsize
        self._buckets = max(1, math.ceil(max(share_rows) * self._row_bytes / BUCKET_BYTES))
        self._capacity = math.ceil(share_rows[team.rank] / self._buckets)
        self._random = np.random.default_rng([seed % 2**32, team.rank])
        self._folder = tempfile.gettempdir()

        my_claim = _Claim(
            socket.gethostname(), self._folder, share_rows[team.rank] * self._row_bytes
        )
        claims = team.gather(lambda: my_claim)
        beside = [claim for claim in claims if claim._replace(size=my_claim.size) == my_claim]
        self._size = sum(claim.size for claim in beside)
        team.each(self._open)

    @property
    def lengths(self) -> list[int]:
        """How many rows each bucket holds."""
        return [len(range(number, self.rows, self._buckets)) for number in range(self._buckets)]

    def add(self, rows: Rows, chosen: np.ndarray) -> None:
        """Deal out those of a block's rows for which the (n,) `chosen` is true."""
        order = self._random.permutation(np.flatnonzero(chosen))
        try:
            for i in range(min(self._buckets, len(order))):
                place, bucket = divmod(self.rows + i, self._buckets)
                in_bucket = order[i :: self._buckets]
                for values, start in zip(rows, self._starts(bucket, place), strict=True):
                    self._file.seek(start)
                    self._file.write(values.numpy().take(in_bucket, axis=0).data)
            self._file.flush()
        except OSError as error:
            raise self._refusal(error.strerror or str(error)) from error
        self.rows += len(order)

    def bucket(self, number: int) -> Rows:
        """The rows of one bucket, with float64 targets."""
        length = self.lengths[number]
        arrays = [np.empty(length, self._x_type), np.empty(length, self._y_type)]
        for values, start in zip(arrays, self._starts(number, 0), strict=True):
            self._file.seek(start)
            self._file.readinto(values.reshape(-1).view(np.uint8).data)
        return Rows(*map(torch.from_numpy, arrays))

    def _starts(self, bucket: int, place: int) -> tuple[int, int]:
        """Where a row's features lie, and its targets, which follow all its bucket's features."""
        features = bucket * self._capacity * self._row_bytes
        targets = features + self._capacity * self._x_type.itemsize
        return features + place * self._x_type.itemsize, targets + place * self._y_type.itemsize

    def _open(self) -> None:
        if _is_in_memory(self._folder) and self._size > MEMORY_SHARE * limits.memory():
            raise self._refusal("that folder is itself kept in memory")
        try:
            free = shutil.disk_usage(self._folder).free
            self._file = tempfile.TemporaryFile(prefix="cirlight-")  # noqa: SIM115
        except OSError as error:
            raise self._refusal(error.strerror or str(error)) from error
        weakref.finalize(self, _close, self._file)
        if free < self._size:
            raise self._refusal(f"only {free / _GIBIBYTE:.1f} GiB are free")

    def _refusal(self, reason: str) -> InputError:
        return InputError(
            f"The table is too large to hold, and its {self._size / _GIBIBYTE:.1f} GiB cannot be "
            f"kept in {self._folder}: {reason}. Set the environment variable TMPDIR to a folder "
            "on a disk with that much room, such as /var/tmp."
        )


def _is_in_memory(folder: str) -> bool:
    """Only Linux is known to do that, and to tell."""
    try:
        lines = MOUNTS.read_text().splitlines()
    except OSError:
        return False
    kinds = {}
    for line in lines:
        _, point, kind, *_ = line.split()
        kinds[Path(point.replace("\\040", " "))] = kind
    path = Path(folder).resolve()
    nearest = next((place for place in (path, *path.parents) if place in kinds), None)
    return nearest is not None and kinds[nearest] in IN_MEMORY


def _close(file: IO[bytes]) -> None:
    with suppress(OSError):  # a full disk has already been reported
        file.close()
