"""Where a URL of fsspec leads, however it is spelt."""

import os
import posixpath
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from cirlight.errors import InputError

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem


class Location(NamedTuple):
    """A file system of fsspec, and a path within it."""

    system: "AbstractFileSystem"
    path: str

    @property
    def url(self) -> str:
        """For messages. It has no user name or password."""
        return str(self.system.unstrip_protocol(self.path))

    def is_same(self, other: "Location") -> bool:
        """Whether both name one file, whatever their slashes, user names and aliases."""
        return (
            type(self.system) is type(other.system)
            and _host(self.system) == _host(other.system)
            and _plain(self.path) == _plain(other.path)
        )


def is_url(path: object) -> bool:
    """Whether fsspec is to open it, like s3://bucket/model.ckpt."""
    return "://" in str(path)


def file_system(url: object) -> Location:
    """Where a URL leads. It is refused if the package for its protocol is not installed.

    Links of a chain that only pass a file on are left out: a cache may hold an older one.

    >>> file_system("simplecache::dir://model.ckpt::memory://runs").path
    '/runs/model.ckpt'
    """
    import fsspec
    from fsspec.implementations.cached import CachingFileSystem  # type: ignore[import-untyped]
    from fsspec.implementations.dirfs import DirFileSystem  # type: ignore[import-untyped]

    try:
        system, path = fsspec.url_to_fs(str(url))
    except (ImportError, ValueError) as error:
        raise InputError(f"Cannot open {url}: {error}. Install that, or use a file.") from None
    while isinstance(system, CachingFileSystem | DirFileSystem):
        if isinstance(system, DirFileSystem):
            path = f"{system.path}/{path}"
        system = system.fs
    return Location(system, path)


def place_of(path: str | os.PathLike) -> Path | Location:
    """A path on this machine, also if it was written as a URL, or else a place elsewhere."""
    if not is_url(path):
        return Path(path).expanduser()
    location = file_system(path)
    protocol = location.system.protocol
    aliases = [protocol] if isinstance(protocol, str) else protocol
    return Path(location.path) if "file" in aliases else location


@contextmanager
def reporting_failure(url: str) -> Iterator[None]:
    """Around the reading of a URL. Each store's client has errors of its own."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        reason = str(error) or type(error).__name__
        raise InputError(
            f"Cannot read {url}: {reason}. Check the URL, the connection and your credentials."
        ) from error


def _host(system: "AbstractFileSystem") -> str:
    return str(system.storage_options.get("host")).lower()


def _plain(path: str) -> str:
    return posixpath.normpath(path.strip("/"))
