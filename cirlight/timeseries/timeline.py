"""The rows of one table in time, after those that a model has already been shown."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
import torch
from torch import Tensor

from cirlight.data import hashing
from cirlight.data.reader import Reader
from cirlight.data.schema import Schema
from cirlight.errors import InputError, counted, note, warn
from cirlight.io import cells
from cirlight.timeseries.history import History, keys_of

# Without a time column, this many of the tables that were taken in can be known again.
REMEMBERED_FILES = 1000


@dataclass(frozen=True, eq=False)
class Timeline:
    """Each array has an entry for each row, in the file's order.

    Attributes:
        name: What messages call the table.
        x: The raw features. Those of the past are filled in by `features`.
        y: The targets, NaN if unknown.
        steps: The number of the row's time.
        series: The number of the row's series.
        old: Whether the model had been shown that time already.
        history: The model's, with these rows' targets.
        kept: Columns as they were written.
    """

    schema: Schema
    name: str
    x: Tensor
    y: np.ndarray
    steps: np.ndarray
    series: np.ndarray
    old: np.ndarray
    history: History
    kept: pl.DataFrame

    @classmethod
    def read(
        cls, reader: Reader, history: History, keep: Sequence[str] = (), need_rows: bool = False
    ) -> "Timeline":
        schema, parts = reader.schema, []
        for block, x in reader.feature_blocks(need_rows):
            series = schema.past.series if schema.past else None
            labels = None if series is None else reader.text(block, series)
            parts.append((x, reader.targets(block), labels, [block.frame[n] for n in keep]))
        xs, ys, labels, kept = zip(*parts, strict=True)
        named = None if labels[0] is None else pl.concat(labels)
        found = cls.of(schema, reader.table.name, torch.cat(xs), np.concatenate(ys), named, history)
        return replace(found, kept=pl.concat(map(pl.DataFrame, kept), how="vertical_relaxed"))

    @classmethod
    def of(
        cls,
        schema: Schema,
        name: str,
        x: Tensor,
        y: np.ndarray,
        labels: pl.Series | None,
        history: History,
    ) -> "Timeline":
        times, known = schema.times_of(x), ~np.isnan(y)
        series, names = numbered(labels, len(y), history.names)
        if schema.past is None or schema.clock is None:
            steps, old, history = _in_order(x, y, times, history)
        else:
            steps = schema.clock.steps(times)
            keys, ends = keys_of(series, steps), history.ends(series)
            _refuse_twins(schema, name, keys, times, names, series)
            old = (ends >= 0) & (keys <= np.append(history.keys, 0)[ends])
            history = replace(history, names=names).with_targets(
                keys[known], y[known], times[known]
            )
        return cls(schema, name, x, y, steps, series, old, history, pl.DataFrame())

    @property
    def new(self) -> np.ndarray:
        """The rows with a target that the model has not been shown, in time order."""
        return self.in_order((~self.old & ~np.isnan(self.y)).nonzero()[0])

    def in_order(self, rows: np.ndarray) -> np.ndarray:
        """By time, and then by series."""
        rows = np.sort(rows)
        return rows[np.lexsort((self.series[rows], self.steps[rows]))]

    def warn_of_overlap(self, consequence: str) -> None:
        if old := int(self.old.sum()):
            warn(
                f"{counted(old, 'row')} of {self.name} overlap the span that the model has already "
                f"been shown, so {consequence}. {self.remedy()}"
            )

    def remedy(self) -> str:
        if self.schema.clock is None or not self.old.any():
            return "Give only new rows."
        latest = self.schema.times_of(self.x)[self.old].max(keepdims=True)
        return f"Give only rows after {self.schema.clock.shown(latest)[0]}."

    def features(self, rows: Any = slice(None), lead: int | np.ndarray = 1) -> Tensor:
        """The raw features of these rows, from targets that are at least `lead` steps older."""
        x, past, clock = self.x[rows], self.schema.past, self.schema.clock
        if past is None or clock is None:
            return x
        keys, leads = (
            keys_of(self.series[rows], self.steps[rows]),
            np.zeros(len(x), np.int64) + lead,
        )
        columns = past.features(clock, self.history, keys, self.schema.times_of(x), leads)
        own = torch.from_numpy(np.stack(list(columns.values()), dtype=np.float64).T)
        return torch.cat([x[:, : self.schema.position("lead")], own], 1)

    def examples(self, rows: np.ndarray, most: int, every_lead: bool) -> tuple[Tensor, Tensor]:
        """The features and targets of these rows at each lead, or else at a few drawn for each.

        With `every_lead`, it is the rows that are thinned to stay near `most`.
        """
        rows = self.in_order(rows)
        horizon = self.schema.past.horizon if self.schema.past else 1
        random, each = np.random.RandomState(0), max(1, most // max(1, len(rows)))
        if each >= horizon:
            rows, leads = rows.repeat(horizon), np.tile(np.arange(1, horizon + 1), len(rows))
        elif every_lead:
            count = min(len(rows), max(200, most // horizon))
            drawn = [np.sort(random.choice(rows, count, replace=False)) for _ in range(horizon)]
            rows, leads = np.concatenate(drawn), np.arange(1, horizon + 1).repeat(count)
        else:
            # The first and the last lead are the most asked for, and have a neighbour on one side.
            chances = 0.65 / horizon + np.bincount([0, horizon - 1], [0.25, 0.1])
            rows = rows.repeat(each)
            leads = 1 + random.choice(horizon, len(rows), p=chances)
        return self.features(rows, leads), torch.from_numpy(self.y[rows])

    def remembered(self) -> History:
        """As much of the history as later rows need."""
        return self.history.tail(self.schema.past.memory) if self.schema.past else self.history


def numbered(labels: pl.Series | None, rows: int, names: list[str]) -> tuple[np.ndarray, list[str]]:
    """Each row's series as its place among `names`, to which the new ones are added."""
    if labels is None:
        return np.zeros(rows, dtype=np.int64), [""]
    spelt = pl.concat(
        [pl.Series(names, dtype=pl.String), labels.unique().drop_nulls().sort().alias("")]
    )
    pairs = pl.DataFrame({"key": cells.to_category(spelt).fill_null(""), "spelt": spelt})
    if labels.has_nulls():
        pairs = pl.concat([pairs, pl.DataFrame({"key": [""], "spelt": [""]})])
    distinct = pairs.unique("key", keep="first", maintain_order=True)
    codes = pairs["key"].cast(pl.Enum(distinct["key"])).to_physical()
    places = pl.DataFrame({"spelt": pairs["spelt"], "place": codes}).unique("spelt")
    found = labels.fill_null("").replace_strict(
        places["spelt"], places["place"], return_dtype=pl.Int64
    )
    return found.to_numpy(), distinct["spelt"].str.strip_chars().to_list()


def _in_order(
    x: Tensor, y: np.ndarray, times: np.ndarray, history: History
) -> tuple[np.ndarray, np.ndarray, History]:
    """Without a horizon: number the times, and know the rows that were taken in before."""
    hashes, repeated = hashing.of_rows([*x.T.numpy(), y], len(y)), 0
    for rows, digest in history.files * 2:
        if hashing.of_all(hashes[repeated : repeated + rows]) == digest:
            repeated += rows
    (latest, number), old = history.latest, np.arange(len(y)) < repeated
    if len(times) < len(y):  # there is no time column
        steps = number + 1 + (np.arange(len(y)) - repeated).clip(0)
        times, latest = np.full(len(y), -np.inf), -np.inf
    else:
        # More rows of the latest time may follow, unless the file goes back further.
        old |= (times <= latest) if (times < latest).any() else False
        steps = number + 1 + np.unique(times[~old]).searchsorted(times)
    if (new := ~old & ~np.isnan(y)).any():
        last = max(latest, float(times[new].max())), int(steps[new].max())
        file = [len(y) - repeated, hashing.of_all(hashes[repeated:])]
        history = replace(history, latest=last, files=[*history.files, file][-REMEMBERED_FILES:])
    return steps, old, history


def _refuse_twins(
    schema: Schema,
    name: str,
    keys: np.ndarray,
    times: np.ndarray,
    names: list[str],
    series: np.ndarray,
) -> None:
    assert schema.clock is not None
    assert schema.past is not None
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    twins, counts = first[counts > 1], counts[counts > 1]
    changed = schema.clock.is_changed_hour(times[twins]) & (counts == 2)
    if len(twins) and changed.all():
        note(f"{counted(len(twins), 'time')} of {name} come twice, as when the clocks go back.")
    elif len(twins):
        row = twins[~changed][0]
        time = schema.clock.shown(times[row : row + 1])[0]
        if schema.past.series is None:
            where, remedy = "", "If it holds several series, name their column with --data.series. "
        else:
            where, remedy = f" of the series {names[series[row]]!r}", ""
        raise InputError(
            f"{name} has {counts[~changed][0]} rows for the step at {time}{where}, and "
            f"{counted(len(twins), 'step')} like that. A horizon needs one row for each. {remedy}"
            "Otherwise drop the repeats, or sum or average the rows of each step."
        )
