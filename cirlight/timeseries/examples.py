"""Which rows of a timeline train, calibrate and test, and at which leads."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from cirlight.data.fingerprint import Fingerprint
from cirlight.data.labelled import Rows
from cirlight.data.splits import Parts
from cirlight.errors import InputError, note
from cirlight.timeseries.history import History
from cirlight.timeseries.timeline import TableInTime, Timeline

# An example is a row at one lead. Each set has about this many at most, which bounds a fit's time.
TRAINING_EXAMPLES = 80_000
VALIDATION_EXAMPLES = 8000
CALIBRATION_EXAMPLES = 100_000
# However long the horizon, each lead is calibrated on this many rows if there are so many.
LEAST_ROWS_A_LEAD = 200
# The first and the last lead are the most asked for, and have a neighbour on one side only. They
# get these shares of the drawn leads, and all leads share the rest.
FIRST_LEAD_SHARE = 0.25
LAST_LEAD_SHARE = 0.1
EVEN_SHARE = 0.65


def sets_of(timeline: Timeline, parts: Parts) -> dict[str, Rows]:
    """The examples of each set of a fit. Test rows are at lead 1."""
    test_rows = timeline.in_order(parts.test.numpy())
    return {
        "training": at_drawn_leads(timeline, parts.training.numpy(), TRAINING_EXAMPLES),
        "validation": at_drawn_leads(timeline, parts.validation.numpy(), VALIDATION_EXAMPLES),
        "calibration": _at_every_lead(timeline, parts.calibration.numpy(), CALIBRATION_EXAMPLES),
        "test": examples_of(timeline, test_rows),
    }


def examples_of(timeline: Timeline, rows: np.ndarray, leads: int | np.ndarray = 1) -> Rows:
    return Rows(timeline.features(rows, leads), torch.from_numpy(timeline.y[rows]))


class RowsToCalibrate(NamedTuple):
    """The numbers of a timeline's calibration rows, and of any validation rows before them."""

    calibration: np.ndarray
    validation: np.ndarray

    @classmethod
    def of(cls, parts: Parts) -> "RowsToCalibrate":
        return cls(parts.calibration.numpy(), parts.validation.numpy())


def rows_to_calibrate(timeline: Timeline, tables: Sequence[Fingerprint]) -> RowsToCalibrate:
    """The rows that are new to the model. Of its training table, those that calibrated its fit."""
    parts = parts_if_trained_on(timeline, tables)
    if parts is not None:
        return RowsToCalibrate.of(parts)
    new_rows = _require_new_rows(timeline)
    return RowsToCalibrate(new_rows, validation=new_rows[:0])


def calibration_examples(timeline: Timeline, rows: RowsToCalibrate) -> Rows:
    return _at_every_lead(timeline, rows.calibration, CALIBRATION_EXAMPLES)


def rows_to_test(timeline: Timeline, tables: Sequence[Fingerprint]) -> tuple[Timeline, np.ndarray]:
    """The rows that are new to the model. Of its training table, those that the fit held out.

    They are in time order, and come with a timeline in which they count as new.
    """
    parts = parts_if_trained_on(timeline, tables)
    if parts is None or len(parts.test) == 0:
        return timeline, _require_new_rows(timeline)
    note(f"Testing on the {len(parts.test):,} latest rows, which the fit held out.")
    if timeline.spec.features is None:  # its steps were counted on from the model's latest time
        table = TableInTime(timeline.name, timeline.x, timeline.y)
        timeline = Timeline.of(timeline.schema, timeline.spec, table, History())
    timeline = replace(timeline, old=np.zeros_like(timeline.old))
    return timeline, timeline.in_order(parts.test.numpy())


def at_drawn_leads(timeline: Timeline, rows: np.ndarray, most: int) -> Rows:
    """Every row, at as many leads as keep the examples near `most`."""
    horizon = timeline.spec.horizon or 1
    leads_a_row = _leads_a_row(rows, most)
    if leads_a_row >= horizon:
        return _at_all_leads(timeline, rows)
    chances = np.full(horizon, EVEN_SHARE / horizon)
    chances[0] += FIRST_LEAD_SHARE
    chances[-1] += LAST_LEAD_SHARE
    rows = timeline.in_order(rows).repeat(leads_a_row)
    leads = 1 + np.random.RandomState(0).choice(horizon, len(rows), p=chances)
    return _with_a_past(timeline, rows, leads)


def _at_every_lead(timeline: Timeline, rows: np.ndarray, most: int) -> Rows:
    """Every lead, with as many rows as keep the examples near `most`."""
    horizon = timeline.spec.horizon or 1
    if _leads_a_row(rows, most) >= horizon:
        return _at_all_leads(timeline, rows)
    rows = timeline.in_order(rows)
    count = min(len(rows), max(LEAST_ROWS_A_LEAD, most // horizon))
    random = np.random.RandomState(0)
    drawn = [np.sort(random.choice(rows, count, replace=False)) for _ in range(horizon)]
    return _with_a_past(timeline, np.concatenate(drawn), np.arange(1, horizon + 1).repeat(count))


def _at_all_leads(timeline: Timeline, rows: np.ndarray) -> Rows:
    horizon = timeline.spec.horizon or 1
    leads = np.tile(np.arange(1, horizon + 1), len(rows))
    return _with_a_past(timeline, timeline.in_order(rows).repeat(horizon), leads)


def _with_a_past(timeline: Timeline, rows: np.ndarray, leads: np.ndarray) -> Rows:
    """The examples that have enough earlier targets; all, if none has."""
    if timeline.spec.features is not None:
        origins = timeline.history.last(timeline.keys(rows) - leads)
        past = np.where(origins < 0, 0, timeline.history.earlier[origins] + 1)
        enough = past >= timeline.spec.features.least_past
        if enough.any():
            return examples_of(timeline, rows[enough], leads[enough])
    return examples_of(timeline, rows, leads)


def _leads_a_row(rows: np.ndarray, most: int) -> int:
    return max(1, most // max(1, len(rows)))


def _require_new_rows(timeline: Timeline) -> np.ndarray:
    rows = timeline.new_rows
    if len(rows) == 0:
        raise InputError(
            f"{timeline.name} has no row with a target that is later than what the model has "
            f"already been shown. {timeline.remedy()}"
        )
    timeline.warn_of_overlap("they are left out")
    return rows


def parts_if_trained_on(timeline: Timeline, tables: Sequence[Fingerprint]) -> Parts | None:
    """The fit's split as rows of the timeline, if that is the latest training table."""
    if not tables:
        return None
    labelled = torch.from_numpy(np.flatnonzero(~np.isnan(timeline.y)))
    y = torch.from_numpy(timeline.y)
    if not tables[-1].is_table(timeline.x[labelled], y[labelled]):
        return None
    return Parts(*(labelled[rows] for rows in tables[-1].split.parts()))
