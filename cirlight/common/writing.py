"""Writing a file so that a failure, or another writer, costs nothing of the old one."""

import hashlib
import os
import posixpath
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, Self

from cirlight.common.urls import Location, place_of
from cirlight.errors import InputError

# A partial file's name repeats this much of the output's, so that it is never too long.
_NAME_CHARACTERS = 40
_RANDOM_BYTES = 4


class Snapshot(NamedTuple):
    """What a file held at one moment: a hash of its bytes, or None if there was no file."""

    digest: str | None

    @classmethod
    def of(cls, path: str | os.PathLike) -> Self:
        content = _content(place_of(path))
        return cls(None if content is None else hashlib.sha256(content).hexdigest())


def replacing(
    path: str | os.PathLike, unchanged_since: Snapshot | None = None
) -> AbstractContextManager[Path]:
    """A file to write to, which takes the place of `path` once the block has ended well.

    With `unchanged_since`, it is refused if another writer has replaced `path` in the meantime.

    >>> with replacing("notes.txt") as partial:
    ...     _ = partial.write_text("new")
    ...     Path("notes.txt").exists()
    False
    >>> Path("notes.txt").read_text()
    'new'
    """
    place = place_of(path)
    if isinstance(place, Location):
        return _uploading(path, place, unchanged_since)
    return _renaming(path, place.resolve(), unchanged_since)  # a link's target is what changes


def check_writable(path: Path) -> None:
    with _reporting_failure(path):
        _new_sibling(path.resolve()).unlink()


# On this machine


@contextmanager
def _renaming(name: str | os.PathLike, final: Path, seen: Snapshot | None) -> Iterator[Path]:
    """A sibling of `final`, which is then flushed to the disk and renamed in one step."""
    with _reporting_failure(name):
        partial = _new_sibling(final)
        try:
            yield partial
            with partial.open("rb+") as written:
                os.fsync(written.fileno())
            if final.exists():
                shutil.copymode(final, partial)
            with ExitStack() as held:
                if seen is not None:
                    _lock(final, held)
                    _check_unchanged(name, seen)
                os.replace(partial, final)
        finally:
            partial.unlink(missing_ok=True)


def _lock(path: Path, held: ExitStack) -> None:
    """Wait for the system's lock on the file, where it has one, and keep it while `held` is open.

    The lock ends with its process, however that ends, and there is no lock file to leave behind.
    """
    if sys.platform == "win32":
        return
    import fcntl

    mode = "rb+" if os.access(path, os.W_OK) else "rb"  # NFS locks only what is open for writing
    with suppress(OSError):  # no file yet, or a file system without locks
        while True:
            file = held.enter_context(path.open(mode))
            fcntl.flock(file, fcntl.LOCK_EX)
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):  # not replaced meanwhile
                return


def _new_sibling(path: Path) -> Path:
    """A new, empty and hidden file in the folder of `path`, which is made if need be."""
    path.parent.mkdir(parents=True, exist_ok=True)
    sibling = path.with_name(_partial_name(path.name))
    sibling.touch(exist_ok=False)
    return sibling


# At a URL


@contextmanager
def _uploading(url: str | os.PathLike, final: Location, seen: Snapshot | None) -> Iterator[Path]:
    """A temporary file, which is then uploaded beside `final`, and moved there once it is whole."""
    with tempfile.TemporaryDirectory() as temporary:
        partial = Path(temporary, "partial")
        with _reporting_failure(url):
            yield partial
        with _reporting_failure(url, Exception):  # each store's client has errors of its own
            _upload(url, partial, final, seen)


def _upload(url: str | os.PathLike, partial: Path, final: Location, seen: Snapshot | None) -> None:
    system = final.system
    folder, name = posixpath.split(final.path)
    uploaded = posixpath.join(folder, _partial_name(name))
    with ExitStack() as cleanup:
        cleanup.callback(_discard, Location(system, uploaded))
        system.makedirs(folder, exist_ok=True)
        system.put_file(str(partial), uploaded)
        if seen is not None:
            _check_unchanged(url, seen)
        stamp = _stamp(final)
        try:
            _move(partial, uploaded, final)
        except Exception as error:
            if _is_untouched(final, stamp):
                raise
            cleanup.pop_all()  # the upload may be the only whole file that is left
            raise InputError(
                f"Cannot write {url}: {_reason(error)}. It may be incomplete now. The whole new "
                f"file is {posixpath.basename(uploaded)} in the same folder: rename that."
            ) from error


def _move(partial: Path, uploaded: str, final: Location) -> None:
    """By the safest way that the store has: a rename, a copy within it, or a second upload."""
    from fsspec import AbstractFileSystem

    system = final.system
    with suppress(NotImplementedError, FileExistsError):
        if type(system).mv is AbstractFileSystem.mv:  # it copies, and takes [ ] for a pattern
            system.cp_file(uploaded, final.path)
            return
        system.mv(uploaded, final.path)
        if not system.exists(uploaded):  # HDFS declines in silence to rename over a file
            return
    system.put_file(str(partial), final.path)


def _stamp(file: Location) -> str | None:
    """It changes when the file does, and needs no download."""
    file.system.invalidate_cache()
    return file.system.ukey(file.path) if file.system.exists(file.path) else None


def _is_untouched(file: Location, stamp: str | None) -> bool:
    with suppress(Exception):  # a store that has stopped answering leaves it unknown
        return _stamp(file) == stamp
    return False


def _discard(file: Location) -> None:
    with suppress(Exception):  # it has been moved, or the failure that matters is on its way
        file.system.rm_file(file.path)


# Both


def _content(place: Path | Location) -> bytes | None:
    with suppress(FileNotFoundError):
        if isinstance(place, Path):
            return place.read_bytes()
        place.system.invalidate_cache()
        return place.system.cat_file(place.path)
    return None


def _check_unchanged(path: str | os.PathLike, seen: Snapshot) -> None:
    if Snapshot.of(path) != seen:
        raise InputError(
            f"Another process changed {path} while this command ran. Its work is kept, and this "
            "command wrote nothing. Run it again."
        )


def _partial_name(name: str) -> str:
    return f".{name[:_NAME_CHARACTERS]}.{secrets.token_hex(_RANDOM_BYTES)}.partial"


def _reason(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error) or type(error).__name__


@contextmanager
def _reporting_failure(path: str | os.PathLike, kind: type[Exception] = OSError) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except kind as error:
        raise InputError(
            f"Cannot write {path}: {_reason(error)}. Free some space or choose another folder; "
            "any earlier file of that name is untouched."
        ) from error
