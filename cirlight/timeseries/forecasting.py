"""What comes after the last known target: forecasts, and taking in the targets once they come."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import torch

from cirlight.data.reader import Reader
from cirlight.errors import InputError, counted, listed, note, warn
from cirlight.io.dialect import Dialect
from cirlight.model.interval_model import IntervalModel, Prediction
from cirlight.timeseries.backtest import Walk
from cirlight.timeseries.history import keys_of
from cirlight.timeseries.timeline import Timeline

_OLD_ROWS = "they do not move the threshold, though a forecast uses their values"


class Forecast(NamedTuple):
    """`steps` has the series, the time and the lead of each row."""

    steps: pl.DataFrame
    prediction: Prediction


def updated(model: IntervalModel, timeline: Timeline) -> IntervalModel:
    """A model that shares this one's weights, with the table's targets taken in."""
    model, past = model.sharing_weights(), model.schema.past
    rows = timeline.new
    for lead in range(1, past.horizon + 1 if past else 2) if len(rows) else ():
        asked = [(head, head.alpha) for head in (*model.head.everything(), model.baseline)]
        walk = Walk(model, timeline, asked, lead, sets=False, every_alpha=True)
        for _ in walk.through(rows):
            pass
        for head, reached in walk.reached.items():
            (head if head is model.baseline else model.head).adopt(reached)
    model.history = timeline.remembered()
    return model


def update(model: IntervalModel, reader: Reader) -> None:
    """Take in the targets of these rows. If anything fails, the model stays as it was."""
    model.require_calibration().head.check_can_move()
    timeline = Timeline.read(reader, model.history)
    known = ~np.isnan(timeline.y)
    if not known.any():
        raise InputError(f"{timeline.name} has no rows with a target. Give one that has.")
    x, y = timeline.x[known], torch.from_numpy(timeline.y[known])
    if model.schema.time is None and any(t.is_table(x, y) for t in model.description.fingerprints):
        raise InputError(f"{timeline.name} is the training table. Update with rows that are new.")
    timeline.warn_of_overlap(_OLD_ROWS)
    later = updated(model, timeline)
    model.head.adopt(later.head.calibration)
    model.baseline.adopt(later.baseline.calibration)
    model.history = later.history
    note(f"Took in {counted(len(timeline.new), 'new target')}.")


def forecast(
    model: IntervalModel,
    rows: Any,
    alphas: Sequence[float],
    side: str | None,
    dialect: Dialect | None = None,
) -> Forecast:
    """The next steps of each series. `rows` give later targets, and the other columns' future."""
    schema, past, clock = model.require_calibration().schema, model.schema.past, model.schema.clock
    if past is None or clock is None or schema.time is None:
        raise InputError(
            "The model has no horizon, so it cannot forecast. Fit with --data.time and "
            "--data.horizon, or use predict."
        )
    given, _ = None, model.head.of_side(side)
    if rows is not None:
        given = Timeline.read(Reader(rows, schema, False, dialect), model.history)
        given.warn_of_overlap(_OLD_ROWS)
        model = updated(model, given)
        if unknown_series := set(given.series) - set(model.history.series):
            names_left = listed(sorted(given.history.names[i] for i in unknown_series))
            warn(
                f"There is no forecast for {names_left}: a series needs at least one known target."
            )
    history = model.history
    series = np.unique(history.series)
    last = history.times[history.ends(series)]
    if ended := int((clock.steps(last) < clock.steps(last).max() - past.horizon).sum()):
        note(
            f"{counted(ended, 'series', 'series')} ended long before the others. "
            "Each is forecast from its own end."
        )
    times = np.stack([clock.after(last, lead) for lead in range(1, past.horizon + 1)], 1).ravel()
    leads = np.tile(np.arange(1, past.horizon + 1), len(series))
    steps, series = clock.steps(last).repeat(past.horizon) + leads, series.repeat(past.horizon)
    names = pl.Series(history.names, dtype=pl.String).gather(series)

    x = torch.full((len(leads), len(schema.features)), torch.nan, dtype=torch.float64)
    x[:, schema.time] = torch.from_numpy(times)
    if past.series is not None:
        x[:, past.series] = torch.from_numpy(
            schema.features[past.series].encode(names).to_numpy(writable=True)
        )
    found = np.zeros(len(leads), dtype=bool)
    if given is not None:
        _, ours, theirs = np.intersect1d(
            keys_of(series, steps), keys_of(given.series, given.steps), return_indices=True
        )
        x[ours], found[ours] = given.x[theirs], True
    frame = {schema.names[schema.time]: clock.shown(schema.times_of(x)), "lead": pl.Series(leads)}
    if past.series is not None:
        frame = {schema.names[past.series]: names, **frame}
    if len(frame) < 2 + (past.series is not None) or frame.keys() & {"lower", "median", "upper"}:
        raise InputError("The time or the series is named like a column that forecast writes.")
    table = pl.DataFrame(frame)
    kept = found | (not (others := other_columns(model)))
    _require_future(others, table.filter(~kept), bool(kept.any()))

    unknown = np.full(len(leads), np.nan)
    future = Timeline(schema, "", x, unknown, steps, series, ~kept, history, pl.DataFrame())
    x = future.features(kept.nonzero()[0], leads[kept])
    model.checks().add(x).warn(alphas)
    prediction = model.predict(
        x, [(model.head.of_side(side), alpha) for alpha in alphas], sets=True
    )
    return Forecast(table.filter(kept), prediction)


def other_columns(model: IntervalModel) -> list[str]:
    """Those whose future values only the user can know."""
    schema = model.schema
    own = {schema.time, schema.past and schema.past.series}
    used = {*schema.inputs, schema.group} - own - {None}
    return [c.name for i, c in enumerate(schema.features) if i in used and c.is_read]


def _require_future(columns: list[str], lacking: pl.DataFrame, some: bool) -> None:
    if len(lacking) == 0:
        return
    first = " at ".join(map(str, lacking.drop("lead").row(0)))
    message = (
        f"A forecast needs the future values of {listed(columns)}, and "
        f"{counted(len(lacking), 'step')} ha{'s' if len(lacking) == 1 else 've'} none, such as "
        f"{first}.{' They are left out.' * some} Give a table with a row for each step and an "
        "empty target, or fit without those columns."
    )
    if not some:
        raise InputError(message)
    warn(message)
