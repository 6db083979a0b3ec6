"""The rows of one table in time, after those that a model has already been shown."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import polars as pl
import torch
from torch import Tensor

from cirlight.data.reader import Reader
from cirlight.data.schema import Schema
from cirlight.errors import InputError, counted, note, warn
from cirlight.io.table import stacked
from cirlight.model import updates
from cirlight.model.updates import TimedRows
from cirlight.timeseries.history import FutureRows, History, Targets, keys_of
from cirlight.timeseries.origins import TimedKeys
from cirlight.timeseries.series_keys import likely_meant, number_series, shown_names
from cirlight.timeseries.spec import SeriesSpec

# The features of about this many pairs of a row and a lead are held at once.
HELD_EXAMPLES = 200_000


class LeadBlock(NamedTuple):
    """Some rows of a timeline at one lead."""

    lead: int
    rows: np.ndarray
    timed: TimedRows


class TableInTime(NamedTuple):
    """A table as it was read: (n, columns) raw features, (n,) targets, and the rows' keys."""

    name: str
    x: Tensor
    y: np.ndarray
    series_keys: pl.DataFrame | None = None


@dataclass(frozen=True, eq=False)
class Timeline:
    """Each array has an entry for each row, in the file's order. `rows` are indices into them.

    Attributes:
        name: What messages call the table.
        x: The raw features. What comes from the past is filled in by `features`.
        y: The targets, NaN if unknown.
        steps: The number of the row's time.
        series: The number of the row's series.
        old: Whether the model had been shown that time already.
        history: The model's, with these rows' targets.
        kept: Columns as they were written.
    """

    schema: Schema
    spec: SeriesSpec
    name: str
    x: Tensor
    y: np.ndarray
    steps: np.ndarray
    series: np.ndarray
    old: np.ndarray
    history: History
    kept: pl.DataFrame = field(default_factory=pl.DataFrame)

    @classmethod
    def read(
        cls,
        reader: Reader,
        spec: SeriesSpec,
        history: History,
        keep: Sequence[str] = (),
        need_rows: bool = False,
    ) -> "Timeline":
        schema = reader.schema
        features, targets, keys, kept = [], [], [], []
        for block, x in reader.feature_blocks(need_rows):
            features.append(x)
            targets.append(reader.targets(block))
            keys.append(reader.series_keys(block))
            kept.append(pl.DataFrame([block.frame[name] for name in keep]))
        table = TableInTime(
            reader.table.name,
            torch.cat(features),
            np.concatenate(targets),
            series_keys=stacked(keys) if schema.series else None,
        )
        timeline = cls.of(schema, spec, table, history)
        _warn_of_new_series(timeline, history.names)
        return replace(timeline, kept=pl.concat(kept, how="vertical_relaxed"))

    @classmethod
    def of(
        cls, schema: Schema, spec: SeriesSpec, table: TableInTime, history: History
    ) -> "Timeline":
        name, x, y, series_keys = table
        times = schema.times_of(x)
        series, names = number_series(series_keys, schema.key_columns, len(y), history.names)
        if spec.features is None:
            steps, old, history = _in_order_only(x, y, times, history)
            return cls(schema, spec, name, x, y, steps, series, old, history)

        steps = spec.frequency.steps(times)
        ends = history.ends(series)
        old = (ends >= 0) & (keys_of(series, steps) <= np.append(history.keys, 0)[ends])
        timeline = cls(schema, spec, name, x, y, steps, series, old, replace(history, names=names))
        _refuse_repeated_steps(timeline)
        return replace(timeline, history=_history_after(timeline))

    @property
    def times(self) -> np.ndarray:
        return self.schema.times_of(self.x)

    @property
    def all_rows(self) -> np.ndarray:
        return np.arange(len(self.y))

    @property
    def new_rows(self) -> np.ndarray:
        """The rows with a target that the model has not been shown, in time order."""
        return self.in_order(np.flatnonzero(~self.old & ~np.isnan(self.y)))

    def in_order(self, rows: np.ndarray) -> np.ndarray:
        """By time, and then by series."""
        rows = np.sort(rows)
        return rows[np.lexsort((self.series[rows], self.steps[rows]))]

    def shown_times(self, rows: np.ndarray) -> pl.Series:
        return self.spec.frequency.shown(self.times[rows])

    def keys(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        return keys_of(self.series[rows], self.steps[rows])

    def features(
        self, rows: np.ndarray | slice = slice(None), lead: int | np.ndarray = 1
    ) -> Tensor:
        """The raw features of these rows, from what is at least `lead` steps older."""
        if self.spec.features is None:
            return self.x[rows]
        given = self.x[rows, : self.schema.position("lead")].numpy().copy()
        leads = np.zeros(len(given), np.int64) + lead
        keys = TimedKeys(self.keys(rows), self.times[rows], leads)
        self._fill_from_origins(given, keys)
        computed = self.spec.features.columns(self.spec.frequency, self.history, keys)
        return torch.from_numpy(np.column_stack([given, *computed.values()]))

    def _fill_from_origins(self, given: np.ndarray, rows: TimedKeys) -> None:
        """A past-only column has its value at the origin. So has a static one that is missing."""
        origins = self.history.last(rows.keys - rows.leads)
        for column, position in enumerate(self.schema.remembered):
            at_origin = np.where(origins < 0, np.nan, self.history.covariates[origins, column])
            stays = ~np.isnan(given[:, position]) & (position in self.schema.static)
            given[:, position] = np.where(stays, given[:, position], at_origin)

    def blocks(self, rows: np.ndarray, leads: Sequence[int]) -> Iterator[LeadBlock]:
        """These rows, which are in time order, for thresholds to follow. Old rows move none.

        Each lead's blocks come in time order. The leads take turns, so that they share the work of
        the classical forecast.
        """
        steps = self.steps[rows]
        firsts = np.unique(steps.searchsorted(steps[:: max(1, HELD_EXAMPLES // len(leads))]))
        for part in np.split(rows, firsts[1:]):
            x = self.features(np.tile(part, len(leads)), np.repeat(leads, len(part)))
            y = np.where(self.old[part], np.nan, self.y[part])
            places = np.arange(len(part))
            for lead, at_lead in zip(leads, x.tensor_split(len(leads)), strict=True):
                for run in updates.blocks_in_time(places, self.steps[part], self.y[part], lead):
                    timed = TimedRows(at_lead[run], y[run], self.steps[part[run]])
                    yield LeadBlock(lead, part[run], timed)

    def remembered(self) -> History:
        """As much of the history as later rows need."""
        features = self.spec.features
        return self.history if features is None else self.history.tail(features.memory)

    def warn_of_overlap(self, consequence: str) -> None:
        updates.warn_of_overlap(self.name, int(self.old.sum()), consequence, self.remedy())

    def remedy(self) -> str:
        """What to do about rows that the model has been shown."""
        if not self.old.any():
            return "Give only new rows."
        latest = self.times[self.old].max(keepdims=True)
        unless = "" if self.spec.horizon is None else ", unless you are correcting a value"
        return f"Give only rows after {self.spec.frequency.shown(latest)[0]}{unless}."


def _history_after(timeline: Timeline) -> History:
    """With the timeline's targets, and its rows that are still to be forecast."""
    schema = timeline.schema
    labelled = ~np.isnan(timeline.y)
    on_calendar = timeline.spec.frequency.has(timeline.times)
    _warn_of_times_off_calendar(timeline, np.flatnonzero(labelled & ~on_calendar))
    rows = np.flatnonzero(labelled & on_calendar)
    covariates = timeline.x.numpy()[:, schema.remembered][rows]
    targets = Targets(timeline.keys(rows), timeline.y[rows], timeline.times[rows], covariates)
    history = timeline.history.with_targets(targets)
    history = history.filled_forward([schema.remembered.index(i) for i in schema.static])
    given = timeline.x.numpy()[~labelled, : schema.position("lead")]
    return with_future(history, schema, FutureRows(timeline.series[~labelled], given))


def with_future(history: History, schema: Schema, given: FutureRows) -> History:
    """With the future rows that are still ahead, by series and time. New ones replace old ones."""
    series, x = given
    if history.future is not None:
        series = np.concatenate([series, history.future.series])
        x = np.concatenate([x, history.future.x])
    times = x[:, schema.time]
    _, rows = np.unique(np.column_stack([series, times]), axis=0, return_index=True)
    ends = history.ends(series[rows])
    rows = rows[times[rows] > np.append(history.times, -np.inf)[ends]]
    return replace(history, future=FutureRows(series[rows], x[rows]) if len(rows) else None)


def _in_order_only(
    x: Tensor, y: np.ndarray, times: np.ndarray, history: History
) -> tuple[np.ndarray, np.ndarray, History]:
    """With no horizon: the rows' steps, whether each is old, and the history after them.

    Each new time is one step after the one before it.
    """
    hashes = updates.row_hashes(x, y)
    repeated = history.seen.count_repeated(hashes)
    old = np.arange(len(y)) < repeated
    # More rows of the latest time may follow, unless the file goes back further.
    if (times < history.latest_time).any():
        old |= times <= history.latest_time
    steps = history.seen.last_step + 1 + np.unique(times[~old]).searchsorted(times)
    new = ~old & ~np.isnan(y)
    if new.any():
        history = replace(
            history,
            latest_time=max(history.latest_time, float(times[new].max())),
            seen=history.seen.with_table(hashes[repeated:], int(steps[new].max())),
        )
    return steps, old, history


def _refuse_repeated_steps(timeline: Timeline) -> None:
    """A series has one row for each step, but for the hour that comes twice in autumn."""
    on_calendar = np.flatnonzero(timeline.spec.frequency.has(timeline.times))
    _, firsts, counts = np.unique(timeline.keys(on_calendar), return_index=True, return_counts=True)
    rows = on_calendar[firsts[counts > 1]]
    counts = counts[counts > 1]
    if len(rows) == 0:
        return
    excused = timeline.spec.frequency.is_changed_hour(timeline.times[rows]) & (counts == 2)
    if excused.all():
        note(
            f"{counted(len(rows), 'time')} of {timeline.name} come twice, as when the clocks go "
            "back."
        )
        return
    example = rows[~excused][:1]
    where = f"at {timeline.shown_times(example)[0]}"
    if timeline.schema.series:
        where += f" of the series {shown_names(timeline.history.names, timeline.series[example])}"
        remedy = "If further columns tell its series apart, add them to --data.series."
    else:
        remedy = "If it holds several series, name their columns with --data.series."
    raise InputError(
        f"{timeline.name} has {counts[~excused][0]} rows for the step {where}, and "
        f"{counted(len(rows), 'step')} like that. A horizon needs one row for each. {remedy} "
        "Otherwise drop the repeats, or sum or average the rows of each step."
    )


def _warn_of_times_off_calendar(timeline: Timeline, rows: np.ndarray) -> None:
    if len(rows):
        warn(
            f"{counted(len(rows), 'row')} of {timeline.name}, such as that of "
            f"{timeline.shown_times(rows[:1])[0]}, fall on hours or days that the training table "
            "never had. Later forecasts do not use their targets. If such times are now usual, "
            "fit anew."
        )


def _warn_of_new_series(timeline: Timeline, known: list[str]) -> None:
    names = timeline.history.names
    if not known or len(names) <= len(known):
        return
    new = np.arange(len(known), len(names))
    meant = likely_meant(names[new[0]], known)
    remedy = "If that is a slip, correct the spelling."
    if meant is not None:
        remedy = f"Did you mean {shown_names(known, [meant])}?"
    warn(
        f"{timeline.name} has {counted(len(new), 'series', 'series')} that "
        f"{'is' if len(new) == 1 else 'are'} new to the model: {shown_names(names, new)}. A new "
        f"series is forecast from its own rows alone. {remedy}"
    )
