"""A training table with a time column, and what a horizon adds to its schema."""

from dataclasses import dataclass, fields, replace

import numpy as np
import polars as pl
import torch

from cirlight.common import limits
from cirlight.data.roles import Roles
from cirlight.data.schema import COMPUTED, Column, Schema
from cirlight.data.split_table import EncodedTable, SplitTable
from cirlight.errors import InputError, counted, note
from cirlight.timeseries.examples import sets_of
from cirlight.timeseries.frequency import Frequency
from cirlight.timeseries.history import History, keys_of
from cirlight.timeseries.lags import LagFeatures
from cirlight.timeseries.spec import SeriesSpec
from cirlight.timeseries.timeline import TableInTime, Timeline, number_series

# Skipped steps are pointed out if there are more than this share of the training rows.
MANY_SKIPPED = 0.2


@dataclass(kw_only=True)
class SeriesTable(SplitTable):
    """With a horizon, a row is in its set once for each of several leads."""

    timeline: Timeline

    @classmethod
    def in_time_order(cls, table: SplitTable) -> "SeriesTable":
        """With no horizon, the rows are only put in order."""
        return cls._around(table, SeriesSpec(_unfitted_frequency(table.schema)), None)

    @classmethod
    def with_horizon(
        cls, encoded: EncodedTable, horizon: int, trained: SeriesSpec | None
    ) -> "SeriesTable":
        """With the spec of a model that was `trained` before, or else with one of its own."""
        spec = trained
        if spec is None:
            encoded, spec = _with_lag_columns(encoded, horizon)
        return cls._around(SplitTable.of(encoded), spec, encoded.series_names)

    @classmethod
    def _around(
        cls, table: SplitTable, spec: SeriesSpec, series_names: pl.Series | None
    ) -> "SeriesTable":
        rows = TableInTime(table.name, table.rows.x, table.rows.y.numpy(), series_names)
        timeline = Timeline.of(table.schema, spec, rows, History())
        table = replace(table, sets=sets_of(timeline, table.parts))
        inherited = {field.name: getattr(table, field.name) for field in fields(table)}
        return cls(**inherited, timeline=timeline)

    def describe(self) -> str:
        spec = self.timeline.spec
        if spec.horizon is None:
            return super().describe()
        series = counted(len(self.timeline.history.names), "series", "series")
        horizon = f"Horizon: {spec.horizon} × {spec.frequency.describe()}, for {series}"
        return f"{super().describe()}\n{horizon}"


def check_time_settings(roles: Roles, horizon: float | None, calibration_path: object) -> None:
    """Refuse settings that do not go together, before any table is read."""
    if horizon is not None and (horizon != int(horizon) or not 1 <= horizon <= limits.HORIZON):
        raise InputError(
            f"horizon must be a number of steps from 1 to {limits.HORIZON:,}, got {horizon}."
        )
    if horizon is not None and roles.time is None:
        raise InputError("A horizon needs the column that orders the rows. Give --data.time.")
    if roles.series is not None and horizon is None:
        raise InputError("series tells apart the series of a forecast. Give --data.horizon too.")
    others = {"unit": roles.unit, "weight": roles.weight, "calibration_path": calibration_path}
    given = [name for name, value in others.items() if value is not None]
    if roles.time is not None and given:
        raise InputError(
            f"{given[0]} cannot be combined with time, where the threshold follows the table's "
            "later rows. Drop one of them."
        )


def _unfitted_frequency(schema: Schema) -> Frequency:
    assert schema.time is not None
    column = schema.features[schema.time]
    return Frequency(dated=column.kind == "date", zone=column.zone)


def _with_lag_columns(encoded: EncodedTable, horizon: int) -> tuple[EncodedTable, SeriesSpec]:
    """The table with empty columns for the lag features, which are fitted on its training rows."""
    schema, x = encoded.schema, encoded.x
    assert schema.time is not None
    times = schema.times_of(x)
    series, names = number_series(encoded.series_names, len(x), [])
    frequency = _unfitted_frequency(schema).fitted(times, series)
    steps = frequency.steps(times)
    keys = keys_of(series, steps)

    rows = encoded.split.parts().training.numpy()
    training = History(names).with_targets(keys[rows], encoded.y.numpy()[rows], times[rows])
    _check_span(horizon, steps[rows])
    _note_skipped_steps(training, len(rows))
    lags = LagFeatures.fit(horizon, frequency, training)

    first_row = lags.columns(frequency, training, keys[:1], times[:1], np.ones(1, dtype=np.int64))
    added = [Column(f"({name})", name if name in COMPUTED else "lag") for name in first_row]
    schema = replace(
        schema,
        features=[*schema.features, *added],
        # The calendar features stand for the time, whose later values are all out of range.
        withheld=sorted({*schema.withheld, schema.time}),
        # Later times bring new series, whose rows can be enough for a threshold of their own.
        unseen_is_group=True,
    )
    x = torch.cat([x, x.new_full((len(x), len(added)), torch.nan)], 1)
    return encoded._replace(schema=schema, x=x), SeriesSpec(frequency, lags)


def _check_span(horizon: int, training_steps: np.ndarray) -> None:
    span = int(np.ptp(training_steps))
    if horizon > span:
        raise InputError(
            f"The horizon is {horizon:,} steps, and the training rows span only {span:,}. "
            "Lower --data.horizon, or bring a longer series."
        )


def _note_skipped_steps(training: History, rows: int) -> None:
    within_a_series = training.earlier[1:] > 0
    skipped = int((np.diff(training.keys)[within_a_series] - 1).sum())
    if skipped > MANY_SKIPPED * rows:
        note(
            f"The training rows skip {skipped:,} steps, which count as missing values. If they "
            "stand for zeros, such as days with no sales, add them as rows."
        )
