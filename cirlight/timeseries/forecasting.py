"""Forecasts: the steps that come after each series' last known target."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import torch

from cirlight.data.reader import Reader
from cirlight.errors import InputError, counted, listed, note, warn
from cirlight.io.dialect import Dialect
from cirlight.model.base import FittedModel
from cirlight.model.prediction import IntervalRequest, Prediction
from cirlight.model.updates import OLD_ROWS
from cirlight.timeseries.history import keys_of
from cirlight.timeseries.model import TimeSeriesModel
from cirlight.timeseries.timeline import Timeline

OUTPUT_NAMES = {"lead", "lower", "median", "upper"}


class Forecast(NamedTuple):
    """`steps` has the series, the time and the lead of each row. The bounds are sets."""

    steps: pl.DataFrame
    prediction: Prediction


def forecast(
    model: FittedModel,
    rows: Any,
    alphas: Sequence[float],
    side: str | None,
    dialect: Dialect | None = None,
) -> Forecast:
    """The next steps of each series. `rows` give later targets, and the other columns' future."""
    model.require_calibration()
    if not isinstance(model, TimeSeriesModel) or model.horizon is None:
        raise InputError(
            "The model has no horizon, so it cannot forecast. Fit with --data.time and "
            "--data.horizon, or use predict."
        )
    horizon = model.horizon
    model.head.of_side(side)  # a wrong side is refused before any work
    given = None
    if rows is not None:
        given = model.timeline(Reader(rows, model.schema, labelled=False, dialect=dialect))
        given.warn_of_overlap(OLD_ROWS)
        model = model.updated(given)
        _warn_of_series_without_targets(given, model)

    future, leads = _next_steps(model, horizon)
    has_columns = _fill_in(future, given)
    steps = _as_frame(future, leads)
    needed = future_columns(model)
    kept = has_columns if needed else np.ones_like(has_columns)
    _require_future(needed, lacking=steps.filter(~kept), any_kept=bool(kept.any()))

    x = future.features(np.flatnonzero(kept), leads[kept])
    checks = model.checks()
    checks.add(x)
    checks.warn(alphas)
    head = model.head.of_side(side)
    requests = [IntervalRequest(head, alpha) for alpha in alphas]
    return Forecast(steps.filter(kept), model.table.predict(x, requests, sets=True))


def future_columns(model: FittedModel) -> list[str]:
    """The columns whose future values only the user can know."""
    schema = model.schema
    used = {*schema.inputs, schema.group} - {schema.time, schema.series}
    return [
        column.name
        for position, column in enumerate(schema.features)
        if position in used and column.is_read
    ]


def _next_steps(model: TimeSeriesModel, horizon: int) -> tuple[Timeline, np.ndarray]:
    """A row for each series and lead, with only its time and series filled in; and the leads."""
    schema, history, frequency = model.schema, model.history, model.spec.frequency
    all_series = np.unique(history.series)
    last_times = history.times[history.ends(all_series)]
    last_steps = frequency.steps(last_times)
    _note_ended_series(last_steps, horizon)

    all_leads = range(1, horizon + 1)
    leads = np.tile(all_leads, len(all_series))
    series = all_series.repeat(horizon)
    times = np.stack([frequency.after(last_times, lead) for lead in all_leads], 1).ravel()
    x = torch.full((len(leads), len(schema.features)), torch.nan, dtype=torch.float64)
    x[:, schema.time] = torch.from_numpy(times)
    if schema.series is not None:
        codes = schema.features[schema.series].encode(_names_of(series, history.names))
        x[:, schema.series] = torch.from_numpy(codes.to_numpy(writable=True))
    future = Timeline(
        schema,
        model.spec,
        name="the forecast",
        x=x,
        y=np.full(len(leads), np.nan),
        steps=last_steps.repeat(horizon) + leads,
        series=series,
        old=np.zeros(len(leads), dtype=bool),
        history=history,
    )
    return future, leads


def _fill_in(future: Timeline, given: Timeline | None) -> np.ndarray:
    """Copy the features of the steps that the user gave a row for. Returns which those are."""
    filled = np.zeros(len(future.y), dtype=bool)
    if given is not None:
        _, future_rows, given_rows = np.intersect1d(
            keys_of(future.series, future.steps),
            keys_of(given.series, given.steps),
            return_indices=True,
        )
        future.x[future_rows] = given.x[given_rows]
        filled[future_rows] = True
    return filled


def _as_frame(future: Timeline, leads: np.ndarray) -> pl.DataFrame:
    schema = future.schema
    assert schema.time is not None
    columns = {}
    if schema.series is not None:
        columns[schema.names[schema.series]] = _names_of(future.series, future.history.names)
    columns[schema.names[schema.time]] = future.shown_times(future.all_rows)
    if OUTPUT_NAMES & columns.keys():
        raise InputError("The time or the series is named like a column that forecast writes.")
    return pl.DataFrame(columns | {"lead": pl.Series(leads)})


def _names_of(series: np.ndarray, names: list[str]) -> pl.Series:
    return pl.Series(names, dtype=pl.String).gather(series)


def _warn_of_series_without_targets(given: Timeline, model: TimeSeriesModel) -> None:
    without_targets = np.setdiff1d(given.series, model.history.series)
    if len(without_targets):
        names = sorted(given.history.names[series] for series in without_targets)
        warn(f"There is no forecast for {listed(names)}: a series needs at least one known target.")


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
    first = " at ".join(map(str, lacking.drop("lead").row(0)))
    problem = (
        f"A forecast needs the future values of {listed(columns)}, and "
        f"{counted(len(lacking), 'step')} {'has' if len(lacking) == 1 else 'have'} none, such as "
        f"{first}."
    )
    remedy = (
        "Give a table with a row for each step and an empty target, or fit without those columns."
    )
    if not any_kept:
        raise InputError(f"{problem} {remedy}")
    warn(f"{problem} They are left out. {remedy}")
