"""What `predict` and `forecast` do. Neither needs Lightning, which takes seconds to import."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import polars as pl

from cirlight.cli import console, output, parts
from cirlight.cli.options import COMMANDS, Flags
from cirlight.common import files
from cirlight.common.team import Team
from cirlight.conformal.head import typed_alpha
from cirlight.data.reader import Reader
from cirlight.errors import InputError, note, percent
from cirlight.io.dialect import Dialect
from cirlight.model.base import FittedModel
from cirlight.model.output_columns import OutputColumns
from cirlight.model.prediction import Map, Query
from cirlight.model.quantile_levels import checked_levels
from cirlight.timeseries import forecasting


class Process(NamedTuple):
    """This process's place in a run. The defaults are those of a run that has no other.

    Attributes:
        team: All processes of the run.
        share: Like `map`, but it may share the work with the others.
    """

    team: Team = Team(shows_progress=True)
    share: Map = map


def check_output(path: str, inputs: Iterable[object]) -> None:
    """Refuse an output of `predict` that is misnamed, or would replace an input."""
    if parts.is_folder(path):
        parts.check_folder(path, inputs)
    else:
        output.check_suffix(path, COMMANDS["predict"])
        files.check_output(path, inputs)


def predict(model: FittedModel, reader: Reader, flags: Flags, process: Process) -> None:
    """Write the lines for each row of the table, a block at a time."""
    flags = {**COMMANDS["forecast"].defaults, **flags}  # for the flags that only `forecast` has
    path = flags["output"]
    alphas = _alphas(model, flags)
    columns = _columns(model, flags, alphas)
    checks = model.checks()
    query = _query(model, columns, alphas, flags)
    keep = _kept_names(reader, flags["keep"], columns)
    team = process.team
    rows = 0

    def frames(source: Reader, share: Map) -> Iterator[pl.DataFrame]:
        nonlocal rows
        with console.row_bar(source.table.length, "Predicting", team.shows_progress) as bar:
            for block in model.predict_blocks(source, query, keep, share):
                unusual = checks.add(block.x)
                output.check_kept(block.kept, path)
                first_row = (source.table.share_start or 0) + rows
                yield columns.frame(block.kept, block.prediction, first_row, unusual)
                rows += len(block.x)
                bar.update(len(block.x))
        checks.warn(query.alphas, query.joint_alphas)

    if parts.is_folder(path):
        part_reader = _reader_of_share(reader, team)
        parts.write_parts(iter(()) if part_reader is None else frames(part_reader, map), path, team)
        rows = sum(team.gather(lambda: rows))
    elif team.rank == 0:
        output.write_table(frames(reader, process.share), path)
    else:
        for _ in frames(reader, process.share):  # the first process waits for this one's share
            pass
    coverages = ", ".join(f"{percent(1 - alpha)}%" for alpha in alphas)
    coverages += " joint" if query.joint_alphas else ""
    note(f"Wrote {coverages} {_what_is_written(columns)} for {rows:,} rows to {path}")


def _reader_of_share(reader: Reader, team: Team) -> Reader | None:
    """Rows in time order need those before them, so the first process takes them all."""
    if team.size == 1 or reader.schema.time is not None or reader.table.length == 0:
        return reader if team.rank == 0 else None
    return Reader(reader.table.share(team.rank, team.size), reader.schema, labelled=False)


def forecast(
    model: FittedModel, table: str | None, dialect: Dialect, flags: Flags, process: Process
) -> None:
    """Write the next steps of each series. `table` has later targets, and future values."""
    flags = {**COMMANDS["predict"].defaults, **flags}  # for the flags that only `predict` has
    path = flags["output"]
    alphas = _alphas(model, flags)
    columns = _columns(model, flags, alphas)
    query = _query(model, columns, alphas, flags)
    steps, prediction, totals = forecasting.forecast(model, table, query, columns.total, dialect)
    if process.team.rank == 0:
        output.write_table([columns.frame(steps, prediction, totals=totals)], path)
        note(f"Wrote a forecast of {len(steps):,} rows to {path}")


def _alphas(model: FittedModel, flags: Flags) -> list[float]:
    """Those of --alpha, each once, or else the model's."""
    given = flags["alpha"]
    if given is None or given == []:
        return [model.head.alpha]
    if isinstance(given, list):
        return list(dict.fromkeys(typed_alpha(alpha) for alpha in given))
    return [typed_alpha(given)]


def _columns(model: FittedModel, flags: Flags, alphas: list[float]) -> OutputColumns:
    """The columns that the flags ask for."""
    has_alpha_list = isinstance(flags["alpha"], list) and len(flags["alpha"]) > 0
    return OutputColumns(
        alphas=alphas if has_alpha_list else None,
        sets=model.head.method == "cir_set" and flags["side"] is None,
        side=flags["side"],
        above=list(dict.fromkeys(float(value) for value in flags["above"])),
        mark_unusual=flags["mark_unusual"],
        levels=list(dict.fromkeys(checked_levels(flags["quantiles"]))),
        total=flags["total"],
        targets=model.schema.target_names,
    )


def _query(model: FittedModel, columns: OutputColumns, alphas: list[float], flags: Flags) -> Query:
    """What to ask the model for. What it cannot give is refused here, before any row is read."""
    lead = flags["lead"]
    model.check_lead(lead)
    if columns.above:
        model.check_probabilities()
    requests = [model.request(alpha, columns.side, flags["joint"]) for alpha in alphas]
    # The columns take all bounds in the shape of sets: an interval is a set of one piece.
    query = Query(requests, sets=True, above=columns.above, lead=lead, levels=columns.levels)
    model.table_model.check_requests(query.all_requests)
    return query


def _kept_names(reader: Reader, keep: list[str | int], columns: OutputColumns) -> list[str]:
    """The columns of --keep, each once and as the table spells it."""
    names = list(dict.fromkeys(reader.table.require(name, "--keep") for name in keep))
    clashes = set(names) & set(columns.names)
    if clashes:
        raise InputError(f"--keep names {min(clashes)!r}, which predict also writes. Rename it.")
    return names


def _what_is_written(columns: OutputColumns) -> str:
    if columns.side:
        return f"{columns.side} bounds"
    return "sets" if columns.sets else "intervals"
