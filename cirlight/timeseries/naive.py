"""The seasonal naive forecast, which every forecaster is compared with."""

import numpy as np

from cirlight.timeseries.origins import Origins, TimedKeys
from cirlight.timeseries.timeline import Timeline


def seasonal_naive(timeline: Timeline, rows: np.ndarray, lead: int, season: int) -> np.ndarray:
    """For each row, the latest target of its place in the season that is `lead` steps old.

    Where that is unknown it is the latest target of any place, and NaN if there is none.
    """
    history = timeline.history
    keys = TimedKeys(timeline.keys(rows), timeline.times[rows], np.full(len(rows), lead))
    origins = Origins.of(history, keys, lead)
    same_place = origins.before(history, -origins.age % season)
    latest = history.values[origins.place]
    return origins.or_missing(np.where(np.isnan(same_place), latest, same_place))
