"""The files of an input, and the check that an output is none of them."""

import glob
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from cirlight.common.urls import Location, is_url, place_of
from cirlight.common.writing import check_writable
from cirlight.errors import InputError

# Numbers in paths are padded to this many digits, so that they sort by value.
_SORTED_DIGITS = 20


def files_of(path: str | os.PathLike) -> list[Path]:
    """The file, or those of a folder or a pattern in the order of their names, 2 before 10."""
    path = Path(path).expanduser()
    if path.is_dir():
        matches = [path]  # a folder that the user named is read, whatever its name
    elif path.exists():
        return [path]
    else:
        found = map(Path, glob.glob(str(path), recursive=True))
        matches = [match for match in found if not _is_bookkeeping(match.name)]
    files = set()
    for match in matches:
        candidates = match.rglob("*") if match.is_dir() else [match]
        for file in candidates:
            names = file.relative_to(match).parts
            if file.is_file() and not any(map(_is_bookkeeping, names)):
                files.add(file)
    return sorted(files, key=_natural_order)


def check_output(path: str | os.PathLike, inputs: Iterable[object] = ()) -> None:
    """Refuse, before any work, an output that cannot be written or that is one of the inputs."""
    if is_an_input(path, inputs):
        raise InputError(f"The output {path} is also an input. Choose another name for it.")
    output = place_of(path)
    is_irregular = isinstance(output, Path) and output.exists() and not output.is_file()
    if is_irregular or str(path).endswith(("/", os.sep)):
        raise InputError(f"The output {path} is not a regular file. Name a file to write.")
    if isinstance(output, Path):
        check_writable(output)


def is_an_input(path: str | os.PathLike, inputs: Iterable[object]) -> bool:
    """Whether writing to `path` would replace a file of the inputs, however each is spelt.

    Inputs that are not paths, such as frames and None, are passed over.
    """
    output = place_of(path)
    sources = [source for source in inputs if isinstance(source, str | os.PathLike)]
    return any(_is_same(output, place) for source in sources for place in _places_read(source))


def _places_read(source: str | os.PathLike) -> list[Path | Location]:
    if not is_url(source):
        return list(files_of(source))
    archive = str(source).rpartition("::")[-1]  # of zip://model.ckpt::file://models.zip
    with suppress(InputError, OSError):  # it is for its reader to say what is wrong with it
        return [place_of(source), place_of(archive)]
    return []


def _is_same(output: Path | Location, other: Path | Location) -> bool:
    if isinstance(output, Path) and isinstance(other, Path):
        final = output.resolve()  # as it is written: absent/../table.csv is table.csv
        return final.is_file() and other.exists() and final.samefile(other)
    return isinstance(output, Location) and isinstance(other, Location) and output.is_same(other)


def _is_bookkeeping(name: str) -> bool:
    """Whether a file or a folder is no part of the table. One with = names a partition.

    >>> _is_bookkeeping("_SUCCESS"), _is_bookkeeping(".part.crc"), _is_bookkeeping("_year=2024")
    (True, True, False)
    """
    return name.startswith((".", "_")) and "=" not in name


def _natural_order(path: Path) -> str:
    """A key by which part-2 comes before part-10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(_SORTED_DIGITS), str(path))
