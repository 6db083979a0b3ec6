"""The rows of one table in time, after those that a model has already been shown."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import polars as pl
import torch
from torch import Tensor

from cirlight.data.reader import Reader
from cirlight.data.schema import Schema
from cirlight.errors import InputError, counted, note
from cirlight.io import cells
from cirlight.model import updates
from cirlight.model.updates import TimedRows
from cirlight.timeseries.history import History, keys_of
from cirlight.timeseries.spec import SeriesSpec


@dataclass(frozen=True, eq=False)
class Timeline:
    """Each array has an entry for each row, in the file's order. `rows` are indices into them.

    Attributes:
        name: What messages call the table.
        x: The raw features. The lag features among them are filled in by `features`.
        y: The targets, NaN if unknown.
        steps: The number of the row's time.
        series: The number of the row's series.
        old: Whether the model had been shown that time already.
        history: The model's, with these rows' targets.
        kept: Columns as they were written.
    """

    schema: Schema
    spec: SeriesSpec
    name: str
    x: Tensor
    y: np.ndarray
    steps: np.ndarray
    series: np.ndarray
    old: np.ndarray
    history: History
    kept: pl.DataFrame = field(default_factory=pl.DataFrame)

    @classmethod
    def read(
        cls,
        reader: Reader,
        spec: SeriesSpec,
        history: History,
        keep: Sequence[str] = (),
        need_rows: bool = False,
    ) -> "Timeline":
        schema = reader.schema
        features, targets, names, kept = [], [], [], []
        for block, x in reader.feature_blocks(need_rows):
            features.append(x)
            targets.append(reader.targets(block))
            kept.append(pl.DataFrame([block.frame[name] for name in keep]))
            if schema.series is not None:
                names.append(reader.text(block, schema.series))
        table = TableInTime(
            reader.table.name,
            torch.cat(features),
            np.concatenate(targets),
            series_names=pl.concat(names) if names else None,
        )
        timeline = cls.of(schema, spec, table, history)
        return replace(timeline, kept=pl.concat(kept, how="vertical_relaxed"))

    @classmethod
    def of(
        cls, schema: Schema, spec: SeriesSpec, table: "TableInTime", history: History
    ) -> "Timeline":
        name, x, y, series_names = table
        times = schema.times_of(x)
        series, names = number_series(series_names, len(y), history.names)
        if spec.lags is None:
            steps, old, history = _in_order_only(x, y, times, history)
            return cls(schema, spec, name, x, y, steps, series, old, history)

        steps = spec.frequency.steps(times)
        keys = keys_of(series, steps)
        ends = history.ends(series)
        old = (ends >= 0) & (keys <= np.append(history.keys, 0)[ends])
        labelled = ~np.isnan(y)
        history = replace(history, names=names)
        history = history.with_targets(keys[labelled], y[labelled], times[labelled])
        timeline = cls(schema, spec, name, x, y, steps, series, old, history)
        _refuse_repeated_steps(timeline)
        return timeline

    @property
    def times(self) -> np.ndarray:
        return self.schema.times_of(self.x)

    @property
    def all_rows(self) -> np.ndarray:
        return np.arange(len(self.y))

    @property
    def new_rows(self) -> np.ndarray:
        """The rows with a target that the model has not been shown, in time order."""
        return self.in_order(np.flatnonzero(~self.old & ~np.isnan(self.y)))

    def in_order(self, rows: np.ndarray) -> np.ndarray:
        """By time, and then by series."""
        rows = np.sort(rows)
        return rows[np.lexsort((self.series[rows], self.steps[rows]))]

    def shown_times(self, rows: np.ndarray) -> pl.Series:
        return self.spec.frequency.shown(self.times[rows])

    def features(
        self, rows: np.ndarray | slice = slice(None), lead: int | np.ndarray = 1
    ) -> Tensor:
        """The raw features of these rows, from targets that are at least `lead` steps older."""
        x = self.x[rows]
        if self.spec.lags is None:
            return x
        columns = self.spec.lags.columns(
            self.spec.frequency,
            self.history,
            keys_of(self.series[rows], self.steps[rows]),
            self.schema.times_of(x),
            leads=np.zeros(len(x), np.int64) + lead,
        )
        computed = torch.from_numpy(np.stack(list(columns.values()), dtype=np.float64).T)
        return torch.cat([x[:, : self.schema.position("lead")], computed], 1)

    def timed(self, rows: np.ndarray, lead: int) -> TimedRows:
        """These rows for thresholds to follow. Those that the model has been shown move none."""
        y = np.where(self.old[rows], np.nan, self.y[rows])
        return TimedRows(self.features(rows, lead), y, self.steps[rows])

    def remembered(self) -> History:
        """As much of the history as later rows need."""
        lags = self.spec.lags
        return self.history if lags is None else self.history.tail(lags.memory)

    def warn_of_overlap(self, consequence: str) -> None:
        updates.warn_of_overlap(self.name, int(self.old.sum()), consequence, self.remedy())

    def remedy(self) -> str:
        """What to do about rows that the model has been shown."""
        if not self.old.any():
            return "Give only new rows."
        latest = self.times[self.old].max(keepdims=True)
        return f"Give only rows after {self.spec.frequency.shown(latest)[0]}."


class TableInTime(NamedTuple):
    """A table as it was read: (n, columns) raw features, (n,) targets and (n,) names of series."""

    name: str
    x: Tensor
    y: np.ndarray
    series_names: pl.Series | None = None


def number_series(
    names: pl.Series | None, rows: int, known: list[str]
) -> tuple[np.ndarray, list[str]]:
    """Each row's series as an index into `known`, and that list with the new series added.

    Spellings that are one category are one series. Rows with no name form the series "".
    """
    if names is None:
        return np.zeros(rows, dtype=np.int64), [""]
    new_spellings = names.unique().drop_nulls().sort().alias("")
    spellings = pl.concat([pl.Series(known, dtype=pl.String), new_spellings])
    pairs = pl.DataFrame({"key": cells.to_category(spellings).fill_null(""), "spelt": spellings})
    if names.has_nulls():
        pairs = pl.concat([pairs, pl.DataFrame({"key": [""], "spelt": [""]})])
    distinct = pairs.unique("key", keep="first", maintain_order=True)
    numbers = pairs["key"].cast(pl.Enum(distinct["key"])).to_physical()
    by_spelling = pl.DataFrame({"spelt": pairs["spelt"], "number": numbers}).unique("spelt")
    series = names.fill_null("").replace_strict(
        by_spelling["spelt"], by_spelling["number"], return_dtype=pl.Int64
    )
    return series.to_numpy(), distinct["spelt"].str.strip_chars().to_list()


def _in_order_only(
    x: Tensor, y: np.ndarray, times: np.ndarray, history: History
) -> tuple[np.ndarray, np.ndarray, History]:
    """With no horizon: the rows' steps, whether each is old, and the history after them.

    Each new time is one step after the one before it.
    """
    hashes = updates.row_hashes(x, y)
    repeated = history.seen.count_repeated(hashes)
    old = np.arange(len(y)) < repeated
    # More rows of the latest time may follow, unless the file goes back further.
    if (times < history.latest_time).any():
        old |= times <= history.latest_time
    steps = history.seen.last_step + 1 + np.unique(times[~old]).searchsorted(times)
    new = ~old & ~np.isnan(y)
    if new.any():
        history = replace(
            history,
            latest_time=max(history.latest_time, float(times[new].max())),
            seen=history.seen.with_table(hashes[repeated:], int(steps[new].max())),
        )
    return steps, old, history


def _refuse_repeated_steps(timeline: Timeline) -> None:
    """A series has one row for each step, but for the hour that comes twice in autumn."""
    keys = keys_of(timeline.series, timeline.steps)
    _, first_rows, counts = np.unique(keys, return_index=True, return_counts=True)
    rows = first_rows[counts > 1]
    counts = counts[counts > 1]
    if len(rows) == 0:
        return
    excused = timeline.spec.frequency.is_changed_hour(timeline.times[rows]) & (counts == 2)
    if excused.all():
        note(
            f"{counted(len(rows), 'time')} of {timeline.name} come twice, as when the clocks go "
            "back."
        )
        return
    example = rows[~excused][:1]
    where = f"at {timeline.shown_times(example)[0]}"
    remedy = "Otherwise drop the repeats, or sum or average the rows of each step."
    if timeline.schema.series is None:
        remedy = f"If it holds several series, name their column with --data.series. {remedy}"
    else:
        where += f" of the series {timeline.history.names[timeline.series[example[0]]]!r}"
    raise InputError(
        f"{timeline.name} has {counts[~excused][0]} rows for the step {where}, and "
        f"{counted(len(rows), 'step')} like that. A horizon needs one row for each. {remedy}"
    )
