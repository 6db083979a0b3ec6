"""An output that is a folder of Parquet files, one for each process, in the input's order."""

import os
import posixpath
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from itertools import chain
from pathlib import Path

import polars as pl

from cirlight.cli import output
from cirlight.common.files import check_output, files_of, is_an_input, remote_files_of
from cirlight.common.team import Team
from cirlight.common.urls import Location, place_of
from cirlight.common.writing import replacing
from cirlight.errors import InputError

_PART = re.compile(r"part-(\d{5})\.parquet")


def is_folder(path: str) -> bool:
    """Whether the user asks for a folder, by ending its name with a slash."""
    return path.endswith(("/", os.sep))


def check_folder(folder: str, inputs: Iterable[object]) -> None:
    """Refuse, before any work, a folder that holds anything but an earlier output."""
    inputs = list(inputs)
    for name in _files_in(folder):
        if not _PART.fullmatch(name) or is_an_input(folder + name, inputs):
            raise InputError(
                f"The output {folder} holds {name}, which is an input or no part of an earlier "
                "output. Choose a new folder."
            )
    output_place = _as_text(place_of(folder))
    for source in inputs:
        if isinstance(source, str) and output_place.startswith(_as_text(place_of(source))):
            raise InputError(f"The output {folder} lies within {source}. Choose another folder.")
    check_output(folder + _name_of(0))


def write_parts(frames: Iterator[pl.DataFrame], folder: str, team: Team) -> None:
    """Each process writes its `frames`. The old parts stay until all the new ones are whole."""

    def write() -> bool:
        first = next(frames, None)
        if first is not None:
            unfinished = stack.enter_context(replacing(folder + _name_of(team.rank)))
            output.write_parquet(chain([first], frames), unfinished)
        return first is not None

    with ExitStack() as stack:
        has_rows = team.gather(write)
        team.each(stack.close)
    written = {_name_of(rank) for rank in range(team.size) if has_rows[rank]}
    team.each(lambda: _remove_older_parts(folder, written))


def _name_of(rank: int) -> str:
    return f"part-{rank:05d}.parquet"


def _files_in(folder: str) -> list[str]:
    """Their paths from the folder. Hidden files are no part of a table, and are passed over."""
    place = place_of(folder)
    if isinstance(place, Location):
        return [posixpath.relpath(file.path, place.path) for file in remote_files_of(place)]
    return [str(file.relative_to(place)) for file in files_of(place)] if place.exists() else []


def _remove_older_parts(folder: str, written: set[str]) -> None:
    """Every process does it, since each machine may have a folder of its own."""
    for name in filter(_PART.fullmatch, set(_files_in(folder)) - written):
        place = place_of(folder + name)
        with suppress(FileNotFoundError):  # another process was quicker
            if isinstance(place, Location):
                place.system.rm_file(place.path)
            else:
                place.unlink()


def _as_text(place: Path | Location) -> str:
    """Text that starts with that of each folder around the place."""
    text = place.url if isinstance(place, Location) else place.resolve().as_posix()
    return text.rstrip("/") + "/"
