"""Forecasts: the steps that come after each series' last known target."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import torch
from torch import Tensor

from cirlight.data.reader import Reader
from cirlight.errors import InputError, counted, listed, note, warn
from cirlight.io.dialect import Dialect
from cirlight.model.base import FittedModel
from cirlight.model.prediction import Prediction, Query
from cirlight.model.updates import OLD_ROWS
from cirlight.timeseries.history import History
from cirlight.timeseries.model import TimeSeriesModel
from cirlight.timeseries.series_keys import in_type, shown_names, split_names
from cirlight.timeseries.timeline import Timeline

OUTPUT_NAMES = {"lead", "lower", "median", "upper"}
# Future rows draw a warning if they end more than this many horizons after the last target.
SKIPPING = 1.5
SKIPPED_STEPS = 3


class Forecast(NamedTuple):
    """`steps` has the series, the time and the lead of each row. The bounds are sets."""

    steps: pl.DataFrame
    prediction: Prediction
    totals: Prediction | None


def forecast(
    model: FittedModel,
    rows: Any,
    query: Query,
    total: bool,
    dialect: Dialect | None = None,
) -> Forecast:
    """The next steps of each series. `rows` give later targets, and the other columns' future.

    With `total`, each step also gets the sum of those up to it.
    """
    model.require_calibration()
    if not isinstance(model, TimeSeriesModel) or model.horizon is None:
        raise InputError(
            "The model has no horizon, so it cannot forecast. Fit with --data.time and "
            "--data.horizon, or use predict."
        )
    horizon = model.horizon
    model.table.check_requests(query.all_requests)
    if total:
        model.totals.require_calibration()
    if rows is not None:
        given = model.timeline(Reader(rows, model.schema, labelled=False, dialect=dialect))
        given.warn_of_overlap(OLD_ROWS)
        model = model.updated(given)
    _warn_of_series_without_targets(model.history)
    model.warn_of_misses()

    ahead = _next_steps(model, horizon)
    steps = _as_frame(ahead)
    needed = future_columns(model)
    kept = ahead.given if needed else np.ones_like(ahead.given)
    _require_future(needed, lacking=steps.filter(~kept), any_kept=bool(kept.any()))

    x = ahead.timeline.features(np.flatnonzero(kept), lead=1)
    _warn_of_rows(model, x, query.alphas, ahead)
    totals = None
    if total:
        series = ahead.timeline.series[kept]
        totals = model.totals.forecast(model.table, x, series, ahead.leads[kept], query.requests)
    return Forecast(steps.filter(kept), model.table.answer(x, query), totals)


def future_columns(model: FittedModel) -> list[str]:
    """The columns whose future values only the user can know."""
    schema = model.schema
    used = {*schema.inputs, schema.group} - {schema.time, *schema.series}
    return [schema.names[position] for position in schema.required if position in used]


def needs_future_rows(model: FittedModel) -> bool:
    """Whether a forecast needs a table, because the model holds no rows with those columns."""
    has_rows = isinstance(model, TimeSeriesModel) and model.history.future is not None
    return bool(future_columns(model)) and not has_rows


class _Ahead(NamedTuple):
    """A row for each series and lead: the (n,) leads, and whether the user has given each row."""

    timeline: Timeline
    leads: np.ndarray
    given: np.ndarray


def _next_steps(model: TimeSeriesModel, horizon: int) -> _Ahead:
    """A series' future rows are its next steps. After those come the calendar's."""
    schema, history, frequency = model.schema, model.history, model.spec.frequency
    all_series = np.unique(history.series)
    last_times = history.times[history.ends(all_series)]
    _note_ended_series(frequency.steps(last_times), horizon)

    # These arrays have the series along their first axis, and the leads along their second.
    x = np.full((len(all_series), horizon, len(schema.features)), np.nan)
    if history.future is not None:
        future = history.future
        places = np.arange(len(future.series)) - future.series.searchsorted(future.series)
        used = (places < horizon) & np.isin(future.series, all_series)
        series = all_series.searchsorted(future.series[used])
        x[series, places[used], : future.x.shape[1]] = future.x[used]
    times = x[:, :, schema.time]
    given = ~np.isnan(times)
    given_count = given.sum(1)
    starts = np.column_stack([last_times, times])[np.arange(len(all_series)), given_count]
    for later in range(1, horizon + 1):
        lacking = np.flatnonzero(given_count + later <= horizon)
        if len(lacking):
            times[lacking, given_count[lacking] + later - 1] = frequency.after(
                starts[lacking], later
            )
    for position, key in zip(schema.series, _keys_of(all_series, model), strict=True):
        x[:, :, position] = schema.features[position].encode(key).to_numpy()[:, None]

    count = given.size
    timeline = Timeline(
        schema,
        model.spec,
        name="the forecast",
        x=torch.from_numpy(x.reshape(count, -1)),
        y=np.full(count, np.nan),
        steps=frequency.steps(times.ravel()),
        series=all_series.repeat(horizon),
        old=np.zeros(count, dtype=bool),
        history=history,
    )
    return _Ahead(timeline, np.tile(np.arange(1, horizon + 1), len(all_series)), given.ravel())


def _keys_of(series: np.ndarray, model: TimeSeriesModel | Timeline) -> list[pl.Series]:
    """The text of each key of these series."""
    names = pl.Series(model.history.names, dtype=pl.String).gather(series)
    return split_names(names, len(model.schema.series)) if model.schema.series else []


def _as_frame(ahead: _Ahead) -> pl.DataFrame:
    timeline = ahead.timeline
    schema = timeline.schema
    assert schema.time is not None
    keys = _keys_of(timeline.series, timeline)
    columns = {}
    for position, key, type_name in zip(schema.series, keys, timeline.spec.key_types, strict=True):
        columns[schema.names[position]] = in_type(key, type_name)
    columns[schema.names[schema.time]] = timeline.shown_times(timeline.all_rows)
    if OUTPUT_NAMES & columns.keys():
        raise InputError("The time or the series is named like a column that forecast writes.")
    return pl.DataFrame(columns | {"lead": pl.Series(ahead.leads)})


def _warn_of_rows(
    model: TimeSeriesModel, x: Tensor, alphas: Sequence[float], ahead: _Ahead
) -> None:
    """Future rows may skip a few steps, such as holidays, and so end past the horizon."""
    timeline = ahead.timeline
    ages = timeline.keys() - timeline.history.keys[timeline.history.ends(timeline.series)]
    only_skips = ages.max() <= SKIPPING * ahead.leads.max() + SKIPPED_STEPS
    checks = model.table.checks() if only_skips else model.checks()
    checks.add(x)
    checks.warn(alphas)


def _warn_of_series_without_targets(history: History) -> None:
    if history.future is None:
        return
    without_targets = np.setdiff1d(history.future.series, history.series)
    if len(without_targets):
        warn(
            f"There is no forecast for {shown_names(history.names, without_targets)}: a series "
            "needs at least one known target."
        )


def _note_ended_series(last_steps: np.ndarray, horizon: int) -> None:
    ended = int((last_steps < last_steps.max() - horizon).sum())
    if ended:
        note(
            f"{counted(ended, 'series', 'series')} ended long before the others. "
            "Each is forecast from its own end."
        )


def _require_future(columns: list[str], lacking: pl.DataFrame, any_kept: bool) -> None:
    """Warn of the steps that lack a row, or refuse if all do."""
    if len(lacking) == 0:
        return
    *keys, time = map(str, lacking.drop("lead").row(0))
    first = f"{', '.join(keys)} at {time}" if keys else time
    problem = (
        f"A forecast needs the future values of {listed(columns)}, and "
        f"{counted(len(lacking), 'step')} {'has' if len(lacking) == 1 else 'have'} none, such as "
        f"{first}."
    )
    remedy = (
        "Give a table with a row for each step and an empty target; or name them in "
        "--data.past_only, or fit without them."
    )
    if not any_kept:
        raise InputError(f"{problem} {remedy}")
    warn(f"{problem} They are left out. {remedy}")
