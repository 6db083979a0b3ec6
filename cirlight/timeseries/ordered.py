"""A training table with a time column: its split, and what a horizon adds to its schema."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl
import torch
from torch import Tensor

from cirlight.data.fingerprint import Fingerprint
from cirlight.data.schema import Column, Schema
from cirlight.data.splits import Parts, Split, SplitConfig
from cirlight.errors import InputError, note
from cirlight.timeseries.features import LEAD, LEVEL, SCALE, Past
from cirlight.timeseries.frequency import Frequency
from cirlight.timeseries.history import History, keys_of
from cirlight.timeseries.timeline import Timeline, numbered

LEAST_TRAINING_ROWS = 8
# With a horizon, about this many pairs of a row and a lead are in each set, at most.
EXAMPLES = {"training": 40_000, "validation": 8000, "calibration": 100_000}


def split_in_time(wish: SplitConfig, times: np.ndarray) -> Split:
    """The latest rows test, and before them some calibrate and validate. A time has one side."""
    distinct, which, counts = np.unique(times, return_inverse=True, return_counts=True)
    sides, end = np.zeros(len(distinct), dtype=np.uint8), len(distinct)
    for side, wanted in reversed(list(enumerate(wish.counts(len(times)), 1))):
        reached = counts[:end][::-1].cumsum()
        taken = int(abs(reached - wanted).argmin()) + 1 if wanted and end else 0
        sides[end - taken : end], end = side, end - taken
    if counts[:end].sum() < LEAST_TRAINING_ROWS:
        raise InputError(
            f"The table is too short to split in time: its {len(times):,} rows have "
            f"{len(distinct):,} different times, and fewer than {LEAST_TRAINING_ROWS} rows would "
            f"be left to train. Bring more times{', or set --data.test_size 0' * (wish.test != 0)}."
        )
    return Split.with_sides(wish, sides[which])


def with_past(
    schema: Schema, x: Tensor, y: Tensor, labels: pl.Series | None, horizon: int, training: Tensor
) -> tuple[Schema, Tensor]:
    """The schema and the features, with room for the columns that describe the past."""
    assert schema.clock is not None
    times, rows = schema.times_of(x), training.numpy()
    series, names = numbered(labels, len(y), [])
    clock = Frequency.of(times, series, schema.clock.dated, schema.clock.zone)
    keys = keys_of(series, clock.steps(times))
    known = History(names).with_targets(keys[rows], y.numpy()[rows], times[rows])
    if horizon > (longest := int(np.ptp(clock.steps(times[rows])))):
        raise InputError(
            f"The horizon is {horizon:,} steps, and the training rows span only {longest:,}. "
            "Lower --data.horizon, or bring a longer series."
        )
    gaps = np.diff(known.keys)[known.earlier[1:] > 0] - 1
    if (skipped := int(gaps.sum())) > 0.2 * len(rows):
        note(
            f"The training rows skip {skipped:,} steps, which count as missing values. If they "
            "stand for zeros, such as days with no sales, add them as rows."
        )
    position = None if labels is None else schema.names.index(labels.name)
    past = Past.fit(horizon, position, clock, known)
    own = past.features(clock, known, keys[:1], times[:1], np.ones(1, dtype=np.int64))
    added = [Column(f"({n})", n if n in (LEAD, LEVEL, SCALE) else "past") for n in own]
    schema = replace(schema, features=[*schema.features, *added], clock=clock, past=past)
    return schema, torch.cat([x, x.new_full((len(x), len(added)), torch.nan)], 1)


def sets_of(timeline: Timeline, parts: Parts) -> dict[str, tuple[Tensor, Tensor]]:
    """Test rows are at lead 1. Each set is in time order."""
    sets = {
        name: timeline.examples(rows.numpy(), EXAMPLES[name], name == "calibration")
        for name, rows in parts._asdict().items()
        if name != "test"
    }
    rows = timeline.in_order(parts.test.numpy())
    return sets | {"test": (timeline.features(rows), torch.from_numpy(timeline.y[rows]))}


def rows_to_test(timeline: Timeline, tables: Sequence[Fingerprint]) -> tuple[Timeline, np.ndarray]:
    """The rows that are new to the model. Of its training table, those that the fit held out."""
    if (parts := _parts_if_trained_on(timeline, tables)) and len(parts.test):
        note(f"Testing on the {len(parts.test):,} latest rows, which the fit held out.")
        if timeline.schema.past is None:  # its times are numbered from the model's latest
            x, y = timeline.x, timeline.y
            timeline = Timeline.of(timeline.schema, timeline.name, x, y, None, History())
        fresh = replace(timeline, old=np.zeros_like(timeline.old))
        return fresh, fresh.in_order(parts.test.numpy())
    return timeline, _new_rows(timeline)


def rows_to_calibrate(timeline: Timeline, tables: Sequence[Fingerprint]) -> tuple[Tensor, Tensor]:
    parts = _parts_if_trained_on(timeline, tables)
    rows = parts.calibration.numpy() if parts else _new_rows(timeline)
    return timeline.examples(rows, EXAMPLES["calibration"], every_lead=True)


def _new_rows(timeline: Timeline) -> np.ndarray:
    if len(rows := timeline.new) == 0:
        raise InputError(
            f"{timeline.name} has no row with a target that is later than what the model has "
            f"already been shown. {timeline.remedy()}"
        )
    timeline.warn_of_overlap("they are left out")
    return rows


def _parts_if_trained_on(timeline: Timeline, tables: Sequence[Fingerprint]) -> Parts | None:
    known = torch.from_numpy(~np.isnan(timeline.y)).nonzero()[:, 0]
    if not tables or not tables[-1].is_table(
        timeline.x[known], torch.from_numpy(timeline.y)[known]
    ):
        return None
    return Parts(*(known[rows] for rows in tables[-1].split.parts()))
