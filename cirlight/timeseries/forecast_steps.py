"""The steps of whole forecasts, which totals are summed over."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cirlight.common.batch import RowInfo
from cirlight.model.interval_model import IntervalModel
from cirlight.timeseries.timeline import Timeline

# However long the horizon, this many forecasts are drawn if there are so many.
LEAST_FORECASTS = 100


class Steps(NamedTuple):
    """n steps, each of one forecast.

    Attributes:
        starts: (n,) which forecast: the key of the step at which it was made.
        leads: (n,)
        x, edges: (n, columns) raw features, and (n, T + 1) edges.
        y: (n,) targets; NaN where not known.
    """

    starts: np.ndarray
    leads: np.ndarray
    x: Tensor
    edges: Tensor
    y: np.ndarray

    @property
    def keys(self) -> np.ndarray:
        return self.starts + self.leads

    def select(self, chosen: np.ndarray) -> "Steps":
        """Those of an (n,) mask."""
        rows = torch.from_numpy(np.flatnonzero(chosen))
        starts, leads, y = (values[chosen] for values in (self.starts, self.leads, self.y))
        return Steps(starts, leads, self.x[rows], self.edges[rows], y)

    def info(self, table: IntervalModel) -> RowInfo:
        """Their groups and leads."""
        group = table.schema.batch(self.x).info.group
        return RowInfo(group=group, lead=torch.from_numpy(self.leads))


def drawn_steps(
    table: IntervalModel, timeline: Timeline, ends: np.ndarray, unseen: np.ndarray, most: int
) -> Steps:
    """About `most` steps among the rows `unseen`, of forecasts that reach the rows `ends`."""
    horizon = timeline.spec.horizon or 1
    unseen = unseen[timeline.keys(unseen).argsort()]
    keys = timeline.keys(unseen)
    end_keys = np.sort(timeline.keys(ends))
    next_end = np.append(end_keys, np.iinfo(np.int64).max)[end_keys.searchsorted(keys)]
    possible = np.unique(keys[next_end < keys + horizon] - 1)
    count = min(len(possible), max(LEAST_FORECASTS, most // horizon))
    drawn = np.random.RandomState(0).choice(possible, count, replace=False)
    drawn = np.union1d(drawn, end_keys[-1:] - 1)  # this one is sure to end there

    starts = drawn.repeat(horizon)
    leads = np.tile(np.arange(1, horizon + 1), len(drawn))
    places = keys.searchsorted(starts + leads).clip(max=len(keys) - 1)
    exists = keys[places] == starts + leads
    rows = unseen[places[exists]]
    x = timeline.features(rows, leads[exists])
    return Steps(starts[exists], leads[exists], x, table.edges(x), timeline.y[rows])
