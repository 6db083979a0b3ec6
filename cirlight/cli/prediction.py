"""What `predict` and `forecast` do. Neither needs Lightning, which takes seconds to import."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import polars as pl
from torch import Tensor

from cirlight.cli import output as table_output
from cirlight.cli.console import row_bar
from cirlight.cli.options import Flags
from cirlight.conformal.head import typed_alpha
from cirlight.data.reader import Reader
from cirlight.errors import InputError, note, percent
from cirlight.io.dialect import Dialect
from cirlight.model.interval_model import IntervalModel
from cirlight.model.output_columns import Layout
from cirlight.timeseries import forecasting
from cirlight.timeseries.backtest import check_lead
from cirlight.timeseries.timeline import Timeline

# Rows per unit of work. It bounds the memory of the edges, however narrow the table is.
PART_ROWS = 16_384
# The kept columns, the medians, the bounds at each alpha, and the chances.
Lines = tuple[pl.DataFrame, Tensor, list[Tensor], list[Tensor]]


class Process(NamedTuple):
    """This process's place in a run. `map` may share work with the others."""

    first: bool = True
    progress: bool = True
    map: Callable[..., Any] = map


class Request(NamedTuple):
    """The flags of `predict`."""

    output: str
    alpha: float | list[float] | None = None
    side: str | None = None
    above: Sequence[float] = ()
    keep: Sequence[str | int] = ()
    mark_unusual: bool = False
    lead: int | None = None

    @classmethod
    def of(cls, flags: Flags) -> "Request":
        return cls(**{key: flags[key] for key in cls._fields if key in flags})

    def layout(self, model: IntervalModel) -> tuple[Layout, list[float]]:
        """The columns to write, and their alphas."""
        given = (
            self.alpha if isinstance(self.alpha, list) else [self.alpha] * (self.alpha is not None)
        )
        alphas = list(dict.fromkeys(map(typed_alpha, given)))  # type: ignore[arg-type]
        sets = model.head.method == "cir_set" and self.side is None
        above = list(dict.fromkeys(map(float, self.above)))
        named = alphas if alphas and isinstance(self.alpha, list) else None
        return Layout(named, sets, self.side, above), alphas or [model.head.alpha]


def predict(model: IntervalModel, reader: Reader, flags: Flags, process: Process) -> None:
    request = Request.of(flags)
    (layout, levels), output = request.layout(model), request.output
    checks, head = model.checks(), model.head.of_side(layout.side)
    check_lead(model, request.lead)
    if layout.above:
        model.check_probabilities()
    kept = list(dict.fromkeys(reader.table.require(name, "--keep") for name in request.keep))
    if clash := set(kept) & {*layout.names, *["unusual"] * request.mark_unusual}:
        raise InputError(f"--keep names {min(clash)!r}, which predict also writes. Rename it.")
    bar = row_bar(reader.table.length, "Predicting", process.first and process.progress)
    asked, rows = [(head, each) for each in levels], 0

    def marked(copied: pl.DataFrame, x: Tensor) -> pl.DataFrame:
        unusual = pl.Series("unusual", checks.add(x).unusual)
        table_output.check_kept(copied, output)
        return pl.DataFrame([*copied, unusual]) if request.mark_unusual else copied

    def parts() -> Iterator[tuple[Tensor, pl.DataFrame]]:
        for block, x in reader.feature_blocks():
            copied = marked(pl.DataFrame([block.frame[name] for name in kept]), x)
            for first in range(0, len(x), PART_ROWS):
                yield x[first : first + PART_ROWS], copied.slice(first, PART_ROWS)

    def work(part: tuple[Tensor, pl.DataFrame]) -> Lines:
        median, bounds = model.predict(part[0], asked, sets=True)
        chances = model.probabilities(part[0], layout.above) if layout.above else []
        return part[1], median.cpu(), [b.cpu() for b in bounds], [c.cpu() for c in chances]

    def walked() -> Iterator[Lines]:
        """Each row needs those before it, so the processes cannot share the work."""
        timeline = Timeline.read(reader, model.history, kept, need_rows=True)
        timeline.warn_of_overlap("their intervals flatter it")
        x, prediction = model.walk(timeline, asked, request.lead, sets=True)
        yield marked(timeline.kept, x), prediction.median, prediction.bounds, []

    def written() -> Iterator[pl.DataFrame]:
        nonlocal rows
        results = process.map(work, parts()) if model.schema.time is None else walked()
        for copied, median, pieces, chances in results:
            yield layout.lines(copied, median, pieces, chances, rows)
            rows += len(median)
            bar.update(len(median))

    with bar:
        if process.first:
            table_output.write_table(written(), output)
        else:
            deque(written(), maxlen=0)
    checks.warn(levels)
    shown = ", ".join(f"{percent(1 - each)}%" for each in levels)
    what = f"{layout.side} bounds" if layout.side else "sets" if layout.sets else "intervals"
    note(f"Wrote {shown} {what} for {rows:,} rows to {output}")


def forecast(
    model: IntervalModel, rows: Any, dialect: Dialect, flags: Flags, process: Process
) -> None:
    request = Request.of(flags)
    layout, levels = request.layout(model)
    steps, (median, pieces) = forecasting.forecast(model, rows, levels, layout.side, dialect)
    if process.first:
        table_output.write_table([layout.lines(steps, median, pieces)], request.output)
        note(f"Wrote a forecast of {len(steps):,} rows to {request.output}")
