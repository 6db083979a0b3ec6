"""The files that commands write: tables a block at a time, JSON and text."""

import gzip
import json
import math
import os
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path

import polars as pl

from cirlight.cli.options import TABLE_SUFFIXES, Command
from cirlight.common.writing import replacing
from cirlight.errors import InputError

# A spreadsheet runs a cell that starts so, unless it is a plain number.
_FORMULA = r"^[\t\r]|^\s*[=+\-@＝＋－＠]"
_NUMBER = r"^ *[+-]?(?:\d[\d.,]*|\.\d+)(?:[eE][+-]?\d+)? *$"
# Where the list separator is a semicolon, a spreadsheet starts a new cell after one.
# The groups are the separator, and the start of a formula.
_FORMULA_AFTER_SEPARATOR = r"([;\t\r\n]\s*)([=@]|[+-][^\d\s])"
_TEXT_TYPES = (pl.String, pl.Categorical, pl.Enum)


def check_suffix(path: str, command: Command) -> None:
    """Refuse a name that says no format where one is needed, or a table's where none is written."""
    name = path.lower()
    if command.output_formats:
        if not name.endswith(command.output_formats):
            choices = " or ".join(command.output_formats)
            raise InputError(f"The output {path} must end in {choices}, its format.")
    elif name.endswith((*TABLE_SUFFIXES, ".xlsx")):
        raise InputError(
            f"The output {path} is named like a table. End it in {command.usual_suffix}."
        )


def check_kept(kept: pl.DataFrame, path: str) -> None:
    """Only Parquet can hold lists, structs, bytes and durations."""
    if _is_parquet(path):
        return
    for name, dtype in kept.schema.items():
        if dtype.is_nested() or dtype in (pl.Binary, pl.Duration):
            raise InputError(
                f"CSV cannot hold the column {name!r}. Write .parquet, or do not keep it."
            )


def write_table(frames: Iterable[pl.DataFrame], path: str) -> None:
    """Write CSV or Parquet, as the name says. The old file stays until the new one is whole."""
    name = path.lower()
    with replacing(path) as unfinished:
        if _is_parquet(path):
            write_parquet(frames, unfinished)
        else:
            separator = "\t" if name.endswith(".tsv") else ","
            _write_csv(frames, unfinished, separator, compressed=name.endswith(".gz"))


def write_json(figures: Mapping[str, object], path: str) -> None:
    write_text(json.dumps(_finite_or_none(figures), indent=2) + "\n", path)


def write_text(text: str, path: str) -> None:
    with replacing(path) as unfinished:
        unfinished.write_text(text, encoding="utf-8", errors="replace")


def _is_parquet(path: str) -> bool:
    return path.lower().endswith((".parquet", ".pq", "/", os.sep))  # a folder's parts are too


def write_parquet(frames: Iterable[pl.DataFrame], path: Path) -> None:
    """polars cannot append to a Parquet file, so the blocks wait beside it and are then joined."""
    with tempfile.TemporaryDirectory(suffix=".partial", prefix=".blocks.", dir=path.parent) as temp:
        parts: list[Path] = []
        try:
            for number, frame in enumerate(frames):
                part = Path(temp, f"{number}.parquet")
                frame.write_parquet(part, compression="lz4")
                parts.append(part)
            pl.scan_parquet(parts, glob=False, low_memory=True).sink_parquet(path)
        except pl.exceptions.ComputeError as error:
            raise OSError(str(error)) from error


def _write_csv(
    frames: Iterable[pl.DataFrame], path: Path, separator: str, compressed: bool
) -> None:
    open_file = gzip.open if compressed else open
    with open_file(path, "wb") as file:
        for number, frame in enumerate(frames):
            safe = _without_formulas(frame)
            text = safe.write_csv(include_header=number == 0, separator=separator)
            file.write(text.encode())


def _without_formulas(frame: pl.DataFrame) -> pl.DataFrame:
    """With an apostrophe before each name and cell that a spreadsheet would run."""
    names = _escaped(pl.Series(frame.columns))
    columns = {}
    for name, column in zip(names, frame, strict=True):
        if column.dtype in _TEXT_TYPES:
            unnamed = column.alias("")  # polars takes a name like ^.*$ for a pattern
            columns[name] = _escaped(unnamed.cast(pl.String))
        else:
            columns[name] = column
    return pl.DataFrame(columns)


def _escaped(text: pl.Series) -> pl.Series:
    is_formula = text.str.contains(_FORMULA) & ~text.str.contains(_NUMBER)
    escaped = ("'" + text).zip_with(is_formula.fill_null(False), text)
    escaped = escaped.str.replace_all(_FORMULA_AFTER_SEPARATOR, "${1}'${2}")
    is_empty = (escaped == "").fill_null(False)
    return escaped.set(is_empty, None)  # polars would write empty text as two quotes


def _finite_or_none(value: object) -> object:
    """JSON has no infinity and no NaN: they become null, at any depth."""
    if isinstance(value, dict):
        return {key: _finite_or_none(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite_or_none(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
