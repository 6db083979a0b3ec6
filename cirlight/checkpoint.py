"""Checkpoints: written atomically, and read without trusting them."""

import io
import os
import shlex
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from cirlight import limits
from cirlight.errors import InputError
from cirlight.files import replacing

# Raise it when an older version could not read the new layout, and migrate in `check_format`.
FORMAT_VERSION = 1
FORMAT_KEY = "cirlight_format_version"


class SafeCheckpointIO(TorchCheckpointIO):
    """Lightning's own save goes through the temp folder, and can lose the old file silently."""

    def save_checkpoint(self, checkpoint: dict, path: Any, storage_options: Any = None) -> None:
        if "://" in str(path):
            super().save_checkpoint(checkpoint, path, storage_options)
        else:
            save(checkpoint, path)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return (
            load(path) if "://" not in str(path) else super().load_checkpoint(path, *args, **kwargs)
        )


def save(checkpoint: dict[str, Any], path: str | os.PathLike) -> None:
    buffer = io.BytesIO()
    torch.save(checkpoint, buffer)
    with replacing(path) as partial:
        partial.write_bytes(buffer.getbuffer())


def load(source: str | os.PathLike | IO[bytes]) -> dict[str, Any]:
    """A checkpoint of tensors and primitives, on the CPU. Nothing that it names is imported."""
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if not path.is_file():
            raise InputError(f"There is no checkpoint at {path}. Give a file that fit wrote.")
        with path.open("rb") as file:
            return load(file)
    name = getattr(source, "name", "The file")
    try:
        start = source.tell()
        size = source.seek(0, os.SEEK_END) - start
        with zipfile.ZipFile(source) as archive:
            limits.check_archive(name, size, archive)
            # torch reads without checking, so a flipped bit would become a wrong weight.
            if archive.testzip() is not None or any("/code/" in n for n in archive.namelist()):
                raise zipfile.BadZipFile
        source.seek(start)
        checkpoint = torch.load(source, map_location="cpu", weights_only=True)
    except InputError:
        raise
    except Exception as error:  # a damaged file can fail anywhere in the unpickler
        raise InputError(
            f"{name} is not a cirlight checkpoint, or is damaged or cut short. Copy it again, or "
            "give a file that fit wrote."
        ) from error
    if not isinstance(checkpoint, dict):
        raise _foreign(name)
    return checkpoint


def check_format(checkpoint: dict[str, Any], name: Any) -> None:
    """Refuse a checkpoint of another program, or of a later cirlight."""
    version = checkpoint.get(FORMAT_KEY)
    if not isinstance(version, int) or version < 1:
        raise _foreign(name)
    if version > FORMAT_VERSION:
        raise InputError(
            f"{name} has format version {version}, from a newer cirlight; this one reads up to "
            f"version {FORMAT_VERSION}. Upgrade cirlight."
        )


def _foreign(name: Any) -> InputError:
    return InputError(
        f"{name} is not a checkpoint of cirlight's CIRRegressor. Give a file that fit wrote, or "
        "load it with the class that saved it."
    )


def calibrate_command(path: Any, table: Any, flags: Sequence[str] = ()) -> str:
    """The command that calibrates the checkpoint at `path` on `table`, or on synthetic data."""
    output = Path(path).with_name(f"{Path(path).stem}-calibrated.ckpt")
    data = [] if table is None else ["--data.path", table]
    return command("calibrate", "--ckpt_path", path, *data, *flags, "--output", output)


def command(*words: Any) -> str:
    """A cirlight command that is safe to paste into a shell."""
    return shlex.join(["cirlight", *map(str, words)])
