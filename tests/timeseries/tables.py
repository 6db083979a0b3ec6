"""Tables in time, and what the product makes of them with no training."""

import numpy as np
import polars as pl

from cirlight import TabularDataModule
from cirlight.data.reader import Reader
from cirlight.evaluation.metrics import covered
from cirlight.timeseries import forecasting
from cirlight.timeseries.timeline import Timeline
from tests.support import START, sales

SALES = {"time": "day", "series": "shop", "horizon": 4}
STOCK = {"time": "week", "series": ["store", "item"], "past_only": "visits", "horizon": 3}
DAY = (pl.col("day") - START).dt.total_days()
_SALES = sales()


def days(first, end):
    return _SALES.filter(DAY.is_between(first, end - 1))


def stock(first, end):
    """Calm series with two keys. The area is constant, and the price is known ahead."""
    frames = []
    for seed, (store, item) in enumerate([(7, "nails"), (7, "glue"), (12, "nails")]):
        noise = np.random.default_rng(seed).uniform(-1, 1, (3, 200))
        columns = {"store": store, "item": item, "week": np.arange(200), "area": 10.5 * store}
        columns |= {"price": 5 + noise[0], "visits": 50 + 9 * noise[1], "held": 20 + noise[2]}
        frames.append(pl.DataFrame(columns)[first:end])
    types = {"store": pl.Int16, "item": pl.Categorical}
    return pl.concat(frames).sort("week", maintain_order=True).cast(types)


def planned(frame, first):
    """Rows of `stock` that have only their keys and their price from this week on."""
    return frame.with_columns(
        pl.when(pl.col("week") < first).then(pl.col("held", "visits", "area"))
    )


def share(bounds, y):
    return float(covered(bounds, y.to_torch()).float().mean())


def timeline_of(source, target="y", **roles):
    return TabularDataModule(source, target, **{"time": "t", "horizon": 3} | roles).table.timeline


def followed_by(timeline, rows):
    """The timeline of a later table, as a model that was fitted on `timeline` reads it."""
    reader = Reader(rows, timeline.schema, labelled=False)
    return Timeline.read(reader, timeline.spec, timeline.remembered())


def features(timeline, lead=1):
    """The raw features by name."""
    return pl.DataFrame(timeline.features(lead=lead).numpy(), timeline.schema.names, orient="row")


def next_steps(timeline):
    """The keys, times and leads that a forecast would have."""
    return forecasting._as_frame(forecasting._next_steps(timeline, timeline.spec.horizon))
