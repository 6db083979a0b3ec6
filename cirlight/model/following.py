"""Taking in later targets: a model's thresholds follow them, and its weights stay."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from cirlight.conformal import far_targets
from cirlight.data.labelled import Rows
from cirlight.data.reader import Reader
from cirlight.errors import InputError, counted, note
from cirlight.model import updates
from cirlight.model.prediction import IntervalRequest
from cirlight.model.updates import MovingThresholds, TimedRows

if TYPE_CHECKING:
    from cirlight.model.interval_model import IntervalModel


def update(model: "IntervalModel", reader: Reader) -> None:
    """The rows are taken in one by one, in the table's order."""
    model.require_calibration().head.check_can_move()
    name = reader.table.name
    x, y = updates.read_with_targets(reader)
    labelled = ~np.isnan(y)
    updates.require_targets(name, labelled)
    rows = Rows(x[labelled], torch.from_numpy(y[labelled]))
    if any(table.is_table(*rows) for table in model.description.fingerprints):
        raise InputError(f"{name} is the training table. Update with rows that are new.")

    hashes = updates.row_hashes(x, y)
    repeated = model.seen.count_repeated(hashes)
    updates.warn_of_overlap(name, repeated, updates.OLD_ROWS, "Give only new rows.")
    new = np.flatnonzero(labelled & (np.arange(len(y)) >= repeated))
    if len(new):
        steps = model.seen.last_step + 1 + np.arange(len(y)) - repeated
        blocks = updates.blocks_in_time(new, steps, y, delay=1)
        follow(model, (TimedRows(x[rows], y[rows], steps[rows]) for rows in blocks))
        model.seen = model.seen.with_table(hashes[repeated:], int(steps[new[-1]]))
    note(f"Took in {counted(len(new), 'new target')}.")


def follow(
    model: "IntervalModel",
    blocks: Iterable[TimedRows],
    delay: int = 1,
    on_edges: Callable[[Tensor], object] | None = None,
) -> None:
    """Move every threshold by these targets, each of which came in `delay` steps late.

    `on_edges` is given each block's edges.
    """
    followed = [IntervalRequest(model.head.alpha, side) for side in (None, *model.head.sides)]
    baseline = IntervalRequest(model.baseline.alpha, baseline=True)
    [target] = model.targets
    thresholds = MovingThresholds([*followed, baseline], target.head_for, delay, every_alpha=True)
    distances = []
    for block in blocks:
        edges = advance(model, thresholds, block)
        if on_edges is not None:
            on_edges(edges)
        if delay == 1:  # the same targets come again for each longer lead
            distances.append(far_targets.distances(edges, torch.from_numpy(block.y)))
    if distances:
        far_targets.warn_if_far(model.head.calibration, torch.cat(distances))
    for request in followed:
        model.head.adopt(thresholds.reached(request))
    model.baseline.adopt(thresholds.reached(baseline))


def advance(model: "IntervalModel", thresholds: MovingThresholds, block: TimedRows) -> Tensor:
    """Take `thresholds` through one more block of rows. Returns the rows' edges."""
    y = torch.from_numpy(block.y)
    model.description.target.check(y)
    edges = model.edges(block.x)
    thresholds.advance(edges, y, model.schema.batch(block.x).info, block.steps)
    return edges
