"""The table that `predict` writes, a block at a time."""

import gzip
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

import polars as pl

from cirlight.common.files import replacing
from cirlight.errors import InputError

SUFFIXES = (".csv", ".csv.gz", ".tsv", ".parquet", ".pq")
# A spreadsheet runs a cell that starts so, unless it is a plain number.
_FORMULA = r"^[\t\r]|^\s*[=+\-@＝＋－＠]"
_NUMBER = r"^ *[+-]?(?:\d[\d.,]*|\.\d+)(?:[eE][+-]?\d+)? *$"


def check_suffix(path: str, suffixes: Sequence[str]) -> None:
    if not path.lower().endswith(tuple(suffixes)):
        raise InputError(f"The output {path} must end in {' or '.join(suffixes)}, its format.")


def check_kept(kept: pl.DataFrame, path: str) -> None:
    """Only Parquet can hold lists, structs, bytes and durations."""
    odd = [
        n for n, kind in kept.schema.items() if kind.is_nested() or kind in (pl.Binary, pl.Duration)
    ]
    if odd and not _is_parquet(path):
        raise InputError(
            f"CSV cannot hold the column {odd[0]!r}. Write .parquet, or do not keep it."
        )


def write(frames: Iterable[pl.DataFrame], path: str) -> None:
    """Write CSV or Parquet, as the name says. The old file stays until the new one is whole."""
    name = path.lower()
    with replacing(path) as partial:
        if _is_parquet(path):
            _write_parquet(frames, partial)
            return
        separator = "\t" if name.endswith(".tsv") else ","
        with (gzip.open if name.endswith(".gz") else open)(partial, "wb") as file:
            for i, frame in enumerate(frames):
                text = _as_text(frame).write_csv(include_header=i == 0, separator=separator)
                file.write(text.encode())


def _is_parquet(path: str) -> bool:
    return path.lower().endswith((".parquet", ".pq"))


def _write_parquet(frames: Iterable[pl.DataFrame], path: Path) -> None:
    """polars cannot append to a Parquet file, so the blocks wait beside it and are then joined."""
    with tempfile.TemporaryDirectory(".partial", ".blocks.", path.parent) as folder:
        parts: list[Path] = []
        try:
            for frame in frames:
                parts.append(Path(folder, f"{len(parts)}.parquet"))
                frame.write_parquet(parts[-1], compression="lz4")
            pl.scan_parquet(parts, glob=False, low_memory=True).sink_parquet(path)
        except pl.exceptions.ComputeError as error:
            raise OSError(str(error)) from error


def _as_text(frame: pl.DataFrame) -> pl.DataFrame:
    """With an apostrophe before each name and cell that a spreadsheet would run."""
    texts = (pl.String, pl.Categorical, pl.Enum)
    columns = [_defused(c.alias("").cast(pl.String)) if c.dtype in texts else c for c in frame]
    return pl.DataFrame(dict(zip(_defused(pl.Series(frame.columns)), columns, strict=True)))


def _defused(text: pl.Series) -> pl.Series:
    risky = text.str.contains(_FORMULA) & ~text.str.contains(_NUMBER)
    safe = ("'" + text).zip_with(risky.fill_null(False), text)
    # Where the list separator is a semicolon, a spreadsheet starts a new cell after one.
    safe = safe.str.replace_all(r"([;\t\r\n]\s*)([=@]|[+-][^\d\s])", "${1}'${2}")
    return safe.set((safe == "").fill_null(False), None)
