"""The files of an input, and the check that an output is none of them."""

import glob
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path, PurePath, PurePosixPath

from cirlight.common.urls import Location, is_url, place_of, reporting_failure
from cirlight.common.writing import check_writable
from cirlight.errors import InputError

# Numbers in paths are padded to this many digits, so that they sort by value.
_SORTED_DIGITS = 20
_PATTERN = re.compile(r"[*?[]")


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


def remote_files_of(source: Location) -> list[Location]:
    """`files_of` at a URL."""
    system = source.system
    with reporting_failure(source.url):
        system.invalidate_cache()
        if system.isfile(source.path):
            return [source]
        is_pattern = _PATTERN.search(source.path) and not system.isdir(source.path)
        matches = system.glob(source.path) if is_pattern else [source.path]
        paths = {PurePosixPath(path) for match in matches for path in system.find(match)}
    root = deepest_folder(PurePosixPath(source.path))
    kept = [path for path in paths if not any(map(_is_bookkeeping, path.relative_to(root).parts))]
    return [Location(system, str(path)) for path in sorted(kept, key=_natural_order)]


def deepest_folder(source: PurePath) -> PurePath:
    """The folder itself, or the folders with which a pattern starts.

    >>> str(deepest_folder(PurePosixPath("bucket/sales/year=*/*.parquet")))
    'bucket/sales'
    """
    for path in (source, *source.parents):
        if path.is_dir() if isinstance(path, Path) else not _PATTERN.search(str(path)):
            return path
    return source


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
    places: list[Path | Location] = []
    with suppress(InputError, OSError):  # it is for its reader to say what is wrong with it
        place = place_of(source)
        places += [place, place_of(archive)]
        places += files_of(place) if isinstance(place, Path) else remote_files_of(place)
    return places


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


def _natural_order(path: PurePath) -> str:
    """A key by which part-2 comes before part-10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(_SORTED_DIGITS), str(path))
