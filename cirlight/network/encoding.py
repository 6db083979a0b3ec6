"""From the matrix of raw features to the inputs of the network."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from cirlight.network.scales import centre_and_scale

FITTED_ROWS = 200_000
GRID = 256
# Columns with more distinct values than this get waves, up to WAVES each and WAVE_INPUTS in all.
FEW_VALUES, WAVES, WAVE_INPUTS = 6, 16, 512
# A category with this many training rows always gets an embedding.
MANY_ROWS, EMBEDDING = 20, 8


class Encoder(nn.Module):
    """Normal scores, waves and gap flags for numbers and dates; embeddings for categories.

    It is built from its buffers alone, which `fit` makes and a checkpoint holds.
    """

    BUFFERS = ("dates", "numbers", "units", "grid", "scores", "wavy", "gappy", "labels", "slots")
    dates: Tensor  # the raw columns that are dates, whose cycles follow the raw columns
    numbers: Tensor  # the columns that vary
    units: Tensor  # (2, numbers): centre and 1 ÷ scale
    grid: Tensor  # (2, numbers): the first point of the grid, and 1 ÷ its step
    scores: Tensor  # (numbers, GRID): the normal score at each point
    wavy: Tensor  # the numbers that get waves
    gappy: Tensor  # the numbers that had gaps
    labels: Tensor  # (3, categorical): the column, its count of codes, its start in `slots`
    slots: Tensor  # for each column: the embedding of an unseen code, of each code, of a gap

    def __init__(self, buffers: Mapping[str, Tensor]) -> None:
        super().__init__()
        for name in self.BUFFERS:
            self.register_buffer(name, buffers[name].clone())
        numbers, wavy, categorical = len(self.numbers), len(self.wavy), self.labels.shape[1]
        waves = min(WAVES, WAVE_INPUTS // max(1, 2 * wavy))
        self.gain = nn.Parameter(torch.ones(numbers))
        self.frequencies = self.amplitudes = self.embeddings = None
        if wavy and waves:
            self.frequencies = nn.Parameter(0.3 * torch.randn(wavy, waves))
            self.amplitudes = nn.Parameter(torch.full((wavy, 1), 0.3))
        if categorical:
            count = min(int(self.slots.max()), len(self.slots)) + 1
            self.embeddings = nn.Parameter(torch.zeros(count, EMBEDDING))
        self.width = numbers + len(self.gappy) + 2 * wavy * waves + categorical * EMBEDDING

    @classmethod
    def fit(
        cls,
        x: Tensor,
        y: Tensor,
        numbers: Sequence[int],
        dates: Sequence[int],
        codes: Mapping[int, int],
    ) -> "Encoder":
        """From training rows, the columns of each kind, and each category's count of codes."""
        date_columns = torch.tensor(dates, dtype=torch.int64)
        sample = _with_cycles(x[:: math.ceil(len(x) / FITTED_ROWS)], date_columns)
        candidates = [*numbers, *dates, *range(x.shape[1], sample.shape[1])]
        fits = {i: _normal_scores(sample[:, i]) for i in candidates}
        # A constant column stays if it is the only one, since a layer needs an input.
        kept = [i for i, fit in fits.items() if fit[3] + fit[4] > 1] or [0]
        fitted = [fits.get(i) or _normal_scores(torch.zeros(1)) for i in kept]
        units, grid, scores, distinct, gappy = (
            torch.tensor(np.array(p)) for p in zip(*fitted, strict=True)
        )

        labels, slots, used = [], [torch.zeros(0, dtype=torch.int64)], 0
        for column, count in codes.items():
            labels.append([column, count, sum(map(len, slots))])
            common = _embedded(_positions(x[:, column], torch.tensor(count)), count + 2, y)
            slots.append(torch.where(common, used + common.cumsum(0), used))
            used += int(common.sum()) + 1
        return cls(
            {
                "dates": date_columns,
                "numbers": torch.tensor(kept),
                "units": units.T.to(x.dtype).contiguous(),
                "grid": grid.T.float().contiguous(),
                "scores": scores.float(),
                "wavy": (distinct > FEW_VALUES).nonzero()[:, 0],
                "gappy": gappy.nonzero()[:, 0],
                "labels": torch.tensor(labels, dtype=torch.int64).reshape(-1, 3).T.contiguous(),
                "slots": torch.cat(slots),
            }
        )

    def forward(self, x: Tensor) -> Tensor:
        scores, gaps = self._look_up(_with_cycles(x, self.dates).index_select(1, self.numbers))
        parts = [scores * self.gain]
        if len(self.gappy):
            parts.append(gaps.index_select(1, self.gappy).float())
        if self.frequencies is not None and self.amplitudes is not None:
            # (n, wavy, 1) by (wavy, waves)
            angles = scores.index_select(1, self.wavy)[..., None] * (math.tau * self.frequencies)
            parts += [(wave * self.amplitudes).flatten(1) for wave in (angles.cos(), angles.sin())]
        if self.embeddings is not None:
            columns, counts, starts = self.labels
            slots = self.slots[starts + _positions(x.index_select(1, columns), counts)]
            parts.append(nn.functional.embedding(slots, self.embeddings).flatten(1))
        return torch.cat(parts, 1)

    def _look_up(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Normal scores, 0 for a gap, and the gaps. The grid is even, so there is no search."""
        gaps = (values - values).isnan()
        scaled = ((values - self.units[0]) * self.units[1]).float().masked_fill(gaps, 0)
        place = ((_squash(scaled) - self.grid[0]) * self.grid[1]).clamp(0.0, GRID - 1.001)
        whole = place.floor()
        index, table = whole.long(), self.scores.T
        left, right = table[:-1].gather(0, index), table[1:].gather(0, index)
        return torch.addcmul(left, place - whole, right - left).masked_fill(gaps, 0), gaps


def _normal_scores(column: Tensor) -> tuple[list[float], list[float], np.ndarray, int, bool]:
    """A column's units, grid and scores, its number of distinct values and whether it has gaps."""
    finite = column[column.isfinite()].double()
    centre, scale = centre_and_scale(finite)
    values, counts = np.unique(finite.numpy(), return_counts=True)
    gappy = len(finite) < len(column)
    if len(values) < 2:
        return [centre, 1.0], [0.0, 1.0], np.zeros(GRID), len(values), gappy
    shares = counts / len(finite)
    scores = torch.special.ndtri(torch.from_numpy(shares.cumsum() - shares / 2)).numpy()
    places = _squash(torch.from_numpy((values - centre) / scale).clamp(-1e30, 1e30)).numpy()
    table = np.interp(np.linspace(places[0], places[-1], GRID), places, scores - scores @ shares)
    grid = [places[0], (GRID - 1) / (places[-1] - places[0])]
    return [centre, 1 / scale], grid, table, len(values), gappy


def _squash(values: Tensor) -> Tensor:
    return values.sign() * (values.abs() + 1).log()


def _with_cycles(x: Tensor, dates: Tensor) -> Tensor:
    """`x`, then each date's place in its day, its week and its year."""
    if len(dates) == 0:
        return x
    days = x.index_select(1, dates)
    whole = days.floor()
    week, year = whole - 7 * ((whole + 0.5) / 7).floor(), days / 365.2425
    return torch.cat([x, days - whole, week, year - year.floor()], 1)


def _positions(codes: Tensor, counts: Tensor) -> Tensor:
    """0 for an unseen category, code + 1 for a known one, count + 1 for a gap."""
    known = (codes >= 0) & (codes < counts)
    return torch.where(codes.isnan(), counts + 1, (codes + 1).masked_fill(~known, 0).long())


def _embedded(positions: Tensor, count: int, y: Tensor) -> Tensor:
    """Which categories get an embedding of their own. The others are treated as unseen.

    Thousands of small categories are either what predicts the target or a way to memorise it.
    An analysis of variance on the target's ranks tells which.
    """
    rows = positions.bincount(minlength=count)
    ranks = y.argsort(stable=True).argsort().double()
    ranks = (ranks - ranks.mean()) / ranks.std()
    between = (positions.bincount(ranks, count).square() / rows.clamp(min=1)).sum()
    freedom = int((rows > 0).sum()) - 1
    tells = between > freedom + 2 * math.sqrt(2 * freedom * (1 - freedom / len(y)))
    return rows >= (2 if tells else MANY_ROWS)
