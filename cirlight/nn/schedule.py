"""How long the network is trained, and at what rate."""

import math

# Shares of the run: the warm-up, and the memory of the weights' running average.
WARM_UP, MEMORY = 0.05, 0.1
FINAL_RATE = 0.1


def planned_batch(rows: int) -> int:
    """The ensemble's rows for each step, in a fit of the planned length.

    >>> [planned_batch(rows) for rows in (600, 10_000, 36_000, 1_000_000)]
    [128, 256, 512, 1024]
    """
    wanted = min(rows / 32, max(256, 2.7 * math.sqrt(rows)))
    return min(1024, max(128, 2 ** round(math.log2(wanted))))


def planned_epochs(rows: int, batches: int, ensemble: bool) -> int:
    """Steps grow slowly with the table, so a small table gets many epochs and a large one few.

    >>> [planned_epochs(*table, True) for table in [(600, 5), (36_000, 71), (10_000_000, 9766)]]
    [154, 32, 3]
    """
    if ensemble:
        return max(3, round(1.15e6 * (rows / 36_000) ** 0.6 / planned_batch(rows) / batches))
    return max(4, round(4000 * (rows / 36_000) ** 0.4 / batches))


def rate_share(step: int, steps: int) -> float:
    """The share of the peak rate at `step`, from 1: a ramp, a cosine, and flat past the end."""
    cosine = (1 + math.cos(math.pi * min(1, step / steps))) / 2
    return min(step / (WARM_UP * steps), FINAL_RATE + (1 - FINAL_RATE) * cosine)


def quick_rate(peak: float) -> float:
    """The output bias's peak rate: about as fast as a whole row of weights moves an output.

    >>> [quick_rate(peak) for peak in (0.001, 0.05, 1)]
    [0.02, 0.25, 1]
    """
    return min(20 * peak, max(0.25, peak))


def average_decay(step: int, steps: int) -> float:
    """How much of the running average is kept at `step`. Early on, it forgets sooner."""
    return 1 - min(1, max(1 / (MEMORY * steps), 4 / step))
