"""Writing files so that a failure never costs the old one."""

import glob
import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cirlight.errors import InputError


def is_url(path: Any) -> bool:
    """Whether fsspec is to open it, like s3://bucket/model.ckpt."""
    return "://" in str(path)


def file_system(url: Any) -> tuple[Any, str]:
    import fsspec

    try:
        return fsspec.url_to_fs(str(url))
    except (ImportError, ValueError) as error:
        raise InputError(f"Cannot open {url}: {error}. Install that, or use a file.") from None


def files_of(path: str | os.PathLike) -> list[Path]:
    """The file, or those of a folder or a pattern in the order of their names, 2 before 10.

    Files and folders that start with . or _ are bookkeeping, like Spark's _SUCCESS.
    """
    path = Path(path).expanduser()
    if path.exists() and not path.is_dir():
        return [path]
    found = []
    for match in [path] if path.is_dir() else map(Path, glob.glob(str(path), recursive=True)):
        for file in match.rglob("*") if match.is_dir() else [match]:
            names = file.relative_to(match.parent).parts[match == path :]
            if file.is_file() and not any(n[0] in "._" and "=" not in n for n in names):
                found.append(file)
    return sorted(set(found), key=lambda p: re.sub(r"\d+", lambda n: n[0].zfill(20), str(p)))


def check_output(path: str | os.PathLike, inputs: Iterable[Any] = ()) -> None:
    """Refuse, before any work, an output that cannot be written or that is one of the inputs."""
    if is_url(path):
        if path in [source for source in inputs if isinstance(source, str)]:
            raise InputError(f"The output {path} is also an input. Choose another name for it.")
        file_system(path)
        return
    output = Path(path).expanduser()
    if str(path).endswith(("/", os.sep)) or (output.exists() and not output.is_file()):
        raise InputError(f"The output {path} is not a regular file. Name a file to write.")
    for source in inputs:
        given = files_of(source) if isinstance(source, str | os.PathLike) else []
        if output.exists() and any(map(output.samefile, given)):
            raise InputError(f"The output {path} is also an input. Choose another name for it.")
    with _reported(output):
        _new_sibling(output.resolve()).unlink()


@contextmanager
def replacing(path: str | os.PathLike) -> Iterator[Path]:
    """A sibling of `path` to write to, which takes its place once the block has ended well."""
    if is_url(path):
        with tempfile.TemporaryDirectory() as folder, _reported(path):
            yield Path(folder, "partial")
            system, place = file_system(path)
            system.makedirs(place.rpartition("/")[0], exist_ok=True)
            system.put_file(str(Path(folder, "partial")), place)
        return
    final = Path(path).expanduser().resolve()
    with _reported(path):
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


def _new_sibling(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    sibling = path.with_name(f".{path.name[:40]}.{secrets.token_hex(4)}.partial")
    sibling.touch(exist_ok=False)
    return sibling


@contextmanager
def _reported(path: str | os.PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Free some space or choose another "
            "folder; any earlier file of that name is untouched."
        ) from error
