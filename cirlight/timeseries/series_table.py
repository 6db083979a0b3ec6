"""A training table with a time column, and what a horizon adds to its schema."""

from dataclasses import dataclass, fields, replace

import numpy as np
import polars as pl
import torch

from cirlight.common import limits
from cirlight.data.roles import Roles
from cirlight.data.schema import COMPUTED, Column, Schema
from cirlight.data.split_table import EncodedTable, SplitTable
from cirlight.data.unlabelled import UnlabelledRows
from cirlight.errors import InputError, counted, listed, note
from cirlight.timeseries.examples import sets_of
from cirlight.timeseries.frequency import Frequency
from cirlight.timeseries.history import FutureRows, History, Targets, keys_of
from cirlight.timeseries.origins import TimedKeys
from cirlight.timeseries.series_keys import number_series, type_of
from cirlight.timeseries.spec import SeriesSpec
from cirlight.timeseries.timeline import TableInTime, Timeline, with_future
from cirlight.timeseries.window import WindowFeatures

# Skipped steps are pointed out if there are more than this share of the training rows.
MANY_SKIPPED = 0.2
# A horizon may be this share of the table's span. A longer one would have nothing to learn from.
LONGEST_HORIZON = 0.8
# A static column may have gaps in the series that have it, but not in more than the rest of this.
LEAST_STATIC = 0.9
# With fewer rows for each of its values, the network would use a key to memorise the series.
LEAST_ROWS_A_KEY = 500
# The blend's own quantiles count as this many independent calibration rows.
PRIOR_ROWS = 60
# How alike the errors of different series are at one time: they share its shocks.
SHARED_SHOCK = 0.15


@dataclass(kw_only=True)
class SeriesTable(SplitTable):
    """With a horizon, a row is in its set once for each of several leads."""

    timeline: Timeline

    @classmethod
    def in_time_order(cls, table: SplitTable) -> "SeriesTable":
        """With no horizon, the rows are only put in order."""
        spec = SeriesSpec(_unfitted_frequency(table.schema))
        return cls._around(table, _timeline_of(table, spec, None))

    @classmethod
    def with_horizon(cls, encoded: EncodedTable, spec: SeriesSpec) -> "SeriesTable":
        """`encoded` has the columns of `spec`'s features. Its rows with no target are kept."""
        table = SplitTable.of(encoded)
        timeline = _timeline_of(table, spec, encoded.series_keys)
        if encoded.unlabelled is not None:
            timeline = _with_future_rows(timeline, encoded.unlabelled)
        return cls._around(table, timeline)

    @classmethod
    def _around(cls, table: SplitTable, timeline: Timeline) -> "SeriesTable":
        table = replace(table, sets=sets_of(timeline, table.parts))
        inherited = {field.name: getattr(table, field.name) for field in fields(table)}
        return cls(**inherited, timeline=timeline)

    def describe(self) -> str:
        spec = self.timeline.spec
        if spec.horizon is None:
            return super().describe()
        series = counted(len(self.timeline.history.names), "series", "series")
        horizon = f"Horizon: {spec.horizon} × {spec.frequency.describe()}, for {series}"
        lines = [super().describe(), horizon]
        groups = {"Constant in a series": self.schema.static, "Past only": self.schema.past_only}
        for title, positions in groups.items():
            if positions:
                lines.append(f"{title}: {listed([self.schema.names[i] for i in positions])}")
        future = self.timeline.history.future
        if future is not None:
            lines.append(f"Kept for the forecast: {counted(len(future.x), 'later row')}")
        return "\n".join(lines)


def check_time_settings(roles: Roles, horizon: float | None, calibration_path: object) -> None:
    """Refuse settings that do not go together, before any table is read."""
    if horizon is not None and (horizon != int(horizon) or not 1 <= horizon <= limits.HORIZON):
        raise InputError(
            f"horizon must be a number of steps from 1 to {limits.HORIZON:,}, got {horizon}."
        )
    if horizon is not None and roles.time is None:
        raise InputError("A horizon needs the column that orders the rows. Give --data.time.")
    if roles.past_only and horizon is None:
        raise InputError("past_only is for the columns of a forecast. Give --data.horizon too.")
    if roles.series and horizon is None:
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


def _timeline_of(table: SplitTable, spec: SeriesSpec, keys: pl.DataFrame | None) -> Timeline:
    rows = TableInTime(table.name, table.rows.x, table.rows.y.numpy(), keys)
    return Timeline.of(table.schema, spec, rows, History())


def _with_future_rows(timeline: Timeline, unlabelled: UnlabelledRows) -> Timeline:
    schema, history = timeline.schema, timeline.history
    x = unlabelled.x.numpy()[:, : schema.position("lead")]
    series, names = number_series(unlabelled.series_keys, schema.key_columns, len(x), history.names)
    history = with_future(replace(history, names=names), schema, FutureRows(series, x))
    return replace(timeline, history=history)


def fit_spec(
    encoded: EncodedTable, horizon: int, from_text_file: bool
) -> tuple[EncodedTable, SeriesSpec]:
    """Fit the features on the training rows. The table comes back with empty columns for them."""
    schema, x = encoded.schema, encoded.x
    assert schema.time is not None
    times = schema.times_of(x)
    series, names = number_series(encoded.series_keys, schema.key_columns, len(x), [])
    frequency = _unfitted_frequency(schema).fitted(times, series)
    steps = frequency.steps(times)
    _check_span(horizon, steps)
    schema = replace(
        schema,
        static=_static_columns(schema, x.numpy(), series),
        # The calendar features stand for the time, whose later values are all out of range.
        withheld=sorted({*schema.withheld, schema.time, *_sparse_keys(schema, x.numpy())}),
        # Later times bring new series, whose rows can be enough for a threshold of their own.
        unseen_is_group=True,
        prior_rows=_prior_rows(steps),
    )

    rows = encoded.split.parts().training.numpy()
    keys = keys_of(series, steps)
    covariates = x.numpy()[:, schema.remembered][rows]
    targets = Targets(keys[rows], encoded.y.numpy()[rows], times[rows], covariates)
    training = History(names).with_targets(targets)
    _note_skipped_steps(training, len(rows))
    features = WindowFeatures.fit(horizon, frequency, training, _lagged_columns(schema))

    one_row = TimedKeys(keys[:1], times[:1], leads=np.ones(1, dtype=np.int64))
    computed = features.columns(frequency, training, one_row)
    added = [Column(f"({name})", name if name in COMPUTED else "lag") for name in computed]
    schema = replace(schema, features=[*schema.features, *added])
    x = torch.cat([x, x.new_full((len(x), len(added)), torch.nan)], 1)
    key_cells = [] if encoded.series_keys is None else encoded.series_keys.get_columns()
    key_types = [type_of(key, from_text_file) for key in key_cells]
    return encoded._replace(schema=schema, x=x), SeriesSpec(frequency, features, key_types)


def _prior_rows(steps: np.ndarray) -> float:
    """Rows of one time tell less than their number, by Kish's design effect."""
    rows_a_time = len(steps) / len(np.unique(steps))
    return PRIOR_ROWS * (1 + SHARED_SHOCK * (rows_a_time - 1))


def _sparse_keys(schema: Schema, x: np.ndarray) -> list[int]:
    return [key for key in schema.series if len(x) < LEAST_ROWS_A_KEY * len(np.unique(x[:, key]))]


def _static_columns(schema: Schema, x: np.ndarray, series: np.ndarray) -> list[int]:
    """Those that never change within a series. Like a column's kind, it is a fact of the file."""
    others = {schema.time, *schema.series, *schema.past_only}
    static = []
    for position, column in enumerate(schema.features):
        if column.is_required and position not in others:
            known = ~np.isnan(x[:, position])
            values, labels = x[known, position], series[known]
            one_of_each = np.zeros(series.max() + 1)
            one_of_each[labels] = values
            # A column that is filled in on a few days only, like the name of a holiday, varies too.
            is_whole = np.isin(series, labels) == known
            if (values == one_of_each[labels]).all() and is_whole.mean() > LEAST_STATIC:
                static.append(position)
    return static


def _lagged_columns(schema: Schema) -> dict[str, int]:
    """The past-only columns of numbers, each with its place among those that are remembered."""
    return {
        schema.names[position]: schema.remembered.index(position)
        for position in schema.past_only
        if schema.features[position].kind in ("number", "boolean", "duration")
    }


def _check_span(horizon: int, steps: np.ndarray) -> None:
    span = int(np.ptp(steps))
    if horizon > LONGEST_HORIZON * span:
        raise InputError(
            f"The horizon is {horizon:,} steps, and the table's rows span only {span:,}. Lower "
            f"--data.horizon to {int(LONGEST_HORIZON * span):,} or less, or bring a longer series."
        )


def _note_skipped_steps(training: History, rows: int) -> None:
    within_a_series = training.earlier[1:] > 0
    skipped = int((np.diff(training.keys)[within_a_series] - 1).sum())
    if skipped > MANY_SKIPPED * rows:
        note(
            f"The training rows skip {skipped:,} steps, which count as missing values. If they "
            "stand for zeros, such as days with no sales, add them as rows."
        )
