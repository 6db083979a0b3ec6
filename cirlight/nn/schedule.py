"""How long a network is trained, in what batches, and at what rate."""

import math
from typing import NamedTuple

# A batch is small enough for an epoch to have about this many steps, if its least size allows.
STEPS_IN_EPOCH = 32
# The batch of a middling table, and of the largest.
USUAL_BATCH = 256
LARGEST_BATCH = 1024
# The table that the lengths of fits are given for. Others scale from it by a power law.
REFERENCE_ROWS = 36_000
# Above this many training rows, the network is still far from done when its fit ends, and each
# step and input that is spared costs width. A smaller table loses nothing by a leaner fit.
LARGE_TABLE = 10_000

# Shares of the fit: the warm-up, and the memory of the weights' running average.
WARM_UP = 0.05
MEMORY = 0.1
# Early on, the average remembers only about 1 ÷ this of the steps so far.
EARLY_FORGETTING = 4
# The share of the peak rate that a fit ends at.
FINAL_RATE = 0.1
# The quick parameters' rate is this many times the peak rate, up to a limit.
QUICK_FACTOR = 20
QUICK_LIMIT = 0.25


class FitLength(NamedTuple):
    """A fit sees rows_seen · (rows ÷ REFERENCE_ROWS) ^ growth rows, counting each epoch's."""

    rows_seen: int
    growth: float


FULL_FIT = FitLength(rows_seen=1_150_000, growth=0.6)
# It meets the full fit at about 500 rows, since any table needs a least number of steps.
LEAN_FIT = FitLength(rows_seen=930_000, growth=0.55)


def default_batch_size(rows: int) -> int:
    """A power of two: small for a small table, so that an epoch has enough steps.

    >>> [default_batch_size(rows) for rows in (300, 2000, 40_000, 1_000_000)]
    [32, 64, 256, 1024]
    """
    return _batch_size(rows, for_large_table=rows / 512, least=32)


def planned_batch_size(rows: int) -> int:
    """The ensemble's batch size, in a fit of the planned length.

    >>> [planned_batch_size(rows) for rows in (600, 10_000, 36_000, 1_000_000)]
    [128, 256, 512, 1024]
    """
    return _batch_size(rows, for_large_table=2.7 * math.sqrt(rows), least=128)


def _batch_size(rows: int, for_large_table: float, least: int) -> int:
    wanted = min(rows / STEPS_IN_EPOCH, max(USUAL_BATCH, for_large_table))
    power_of_two = 2 ** round(math.log2(wanted))
    return min(LARGEST_BATCH, max(least, power_of_two))


def planned_epochs(rows: int, batches: int) -> int:
    """The ensemble's epochs. Ten times the rows train about four times as long, in fewer epochs.

    >>> [planned_epochs(*table) for table in [(600, 5), (36_000, 71), (10_000_000, 9766)]]
    [153, 32, 3]
    """
    length = FULL_FIT if rows > LARGE_TABLE else LEAN_FIT
    rows_to_see = length.rows_seen * (rows / REFERENCE_ROWS) ** length.growth
    steps = rows_to_see / planned_batch_size(rows)
    return max(3, round(steps / batches))


def single_mlp_epochs(rows: int, batches: int) -> int:
    """The epochs of a network that is one MLP. Its steps too grow slowly with the table.

    >>> [single_mlp_epochs(*table) for table in [(600, 19), (36_000, 141), (10_000_000, 9766)]]
    [41, 28, 4]
    """
    steps = 4000 * (rows / REFERENCE_ROWS) ** 0.4
    return max(4, round(steps / batches))


def rate_share(step: int, steps: int) -> float:
    """The share of the peak rate at `step`, from 1: a warm-up, a cosine, and flat past the end.

    >>> [round(rate_share(step, 100), 2) for step in (1, 5, 50, 100, 200)]
    [0.2, 0.99, 0.55, 0.1, 0.1]
    """
    warm_up = step / (WARM_UP * steps)
    cosine = (1 + math.cos(math.pi * min(1, step / steps))) / 2
    return min(warm_up, FINAL_RATE + (1 - FINAL_RATE) * cosine)


def quick_rate(peak: float) -> float:
    """The output bias's peak rate: about as fast as a whole row of weights moves an output.

    >>> [quick_rate(peak) for peak in (0.001, 0.05, 1)]
    [0.02, 0.25, 1]
    """
    return min(QUICK_FACTOR * peak, max(QUICK_LIMIT, peak))


def average_decay(step: int, steps: int) -> float:
    """How much of the running average is kept at `step` of `steps`. Early on, it forgets sooner.

    >>> [average_decay(step, 1000) for step in (1, 8, 1000)]
    [0, 0.5, 0.99]
    """
    forgotten = max(1 / (MEMORY * steps), EARLY_FORGETTING / step)
    return 1 - min(1, forgotten)
