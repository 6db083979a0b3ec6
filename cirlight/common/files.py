"""Finding the files of an input, and writing an output so that a failure keeps the old one."""

import glob
import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from cirlight.errors import InputError

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

# Numbers in paths are padded to this many digits, so that they sort by value.
_SORTED_DIGITS = 20
# A partial file's name repeats this much of the output's, so that it is never too long.
_NAME_CHARACTERS = 40
_RANDOM_BYTES = 4


class Location(NamedTuple):
    """A file system of fsspec, and a path within it."""

    system: "AbstractFileSystem"
    path: str


def is_url(path: object) -> bool:
    """Whether fsspec is to open it, like s3://bucket/model.ckpt."""
    return "://" in str(path)


def file_system(url: object) -> Location:
    """Where a URL leads. It is refused if the package for its protocol is not installed."""
    import fsspec

    try:
        system, path = fsspec.url_to_fs(str(url))
    except (ImportError, ValueError) as error:
        raise InputError(f"Cannot open {url}: {error}. Install that, or use a file.") from None
    return Location(system, path)


def files_of(path: str | os.PathLike) -> list[Path]:
    """The file, or those of a folder or a pattern in the order of their names, 2 before 10."""
    path = Path(path).expanduser()
    if path.is_dir():
        matches = [path]
    elif path.exists():
        return [path]
    else:
        matches = [Path(match) for match in glob.glob(str(path), recursive=True)]
    files = set()
    for match in matches:
        candidates = match.rglob("*") if match.is_dir() else [match]
        for file in candidates:
            names = file.relative_to(match.parent).parts
            if match == path:  # a folder that the user named is read, whatever its name
                names = names[1:]
            if file.is_file() and not any(map(_is_bookkeeping, names)):
                files.add(file)
    return sorted(files, key=_natural_order)


def check_output(path: str | os.PathLike, inputs: Iterable[object] = ()) -> None:
    """Refuse, before any work, an output that cannot be written or that is one of the inputs.

    Inputs that are not paths, such as frames and None, are passed over.
    """
    also_an_input = f"The output {path} is also an input. Choose another name for it."
    if is_url(path):
        if path in [source for source in inputs if isinstance(source, str)]:
            raise InputError(also_an_input)
        file_system(path)  # refuses an unknown protocol
        return
    output = Path(path).expanduser()
    names_a_folder = str(path).endswith(("/", os.sep))
    if names_a_folder or (output.exists() and not output.is_file()):
        raise InputError(f"The output {path} is not a regular file. Name a file to write.")
    for source in inputs:
        files = files_of(source) if isinstance(source, str | os.PathLike) else []
        if output.exists() and any(map(output.samefile, files)):
            raise InputError(also_an_input)
    with _reporting_failure(output):
        trial = _new_sibling(output.resolve())
        trial.unlink()


def replacing(path: str | os.PathLike) -> AbstractContextManager[Path]:
    """A file to write to, which takes the place of `path` once the block has ended well.

    >>> with replacing("notes.txt") as partial:
    ...     _ = partial.write_text("new")
    ...     Path("notes.txt").exists()
    False
    >>> Path("notes.txt").read_text()
    'new'
    """
    return _uploading(path) if is_url(path) else _renaming(path)


@contextmanager
def _uploading(url: str | os.PathLike) -> Iterator[Path]:
    """A temporary file, which is then copied to the URL."""
    with tempfile.TemporaryDirectory() as temporary, _reporting_failure(url):
        partial = Path(temporary, "partial")
        yield partial
        system, path = file_system(url)
        folder, _, _ = path.rpartition("/")
        system.makedirs(folder, exist_ok=True)
        system.put_file(str(partial), path)


@contextmanager
def _renaming(path: str | os.PathLike) -> Iterator[Path]:
    """A sibling of `path`, which is then flushed to the disk and renamed in one step."""
    final = Path(path).expanduser().resolve()  # a link stays, and its target is replaced
    with _reporting_failure(path):
        partial = _new_sibling(final)
        try:
            yield partial
            with partial.open("rb+") as written:
                os.fsync(written.fileno())
            if final.exists():
                shutil.copymode(final, partial)
            os.replace(partial, final)
        finally:
            partial.unlink(missing_ok=True)


def _is_bookkeeping(name: str) -> bool:
    """Whether a file or a folder is no part of the table. One with = names a partition.

    >>> _is_bookkeeping("_SUCCESS"), _is_bookkeeping(".part.crc"), _is_bookkeeping("_year=2024")
    (True, True, False)
    """
    return name.startswith((".", "_")) and "=" not in name


def _natural_order(path: Path) -> str:
    """A key by which part-2 comes before part-10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(_SORTED_DIGITS), str(path))


def _new_sibling(path: Path) -> Path:
    """A new, empty and hidden file in the folder of `path`, which is made if need be."""
    path.parent.mkdir(parents=True, exist_ok=True)
    token = secrets.token_hex(_RANDOM_BYTES)
    sibling = path.with_name(f".{path.name[:_NAME_CHARACTERS]}.{token}.partial")
    sibling.touch(exist_ok=False)
    return sibling


@contextmanager
def _reporting_failure(path: str | os.PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Free some space or choose another "
            "folder; any earlier file of that name is untouched."
        ) from error
