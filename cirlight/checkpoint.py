"""Checkpoints: written atomically, and read without trusting them."""

import io
import os
import pickle
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import torch

from cirlight.common import limits
from cirlight.common.files import file_system, is_url, replacing
from cirlight.conformal.head import ConformalHead
from cirlight.errors import InputError
from cirlight.legacy.format1 import from_format_1, state_from_format_1
from cirlight.model.interval_model import IntervalModel
from cirlight.nn.mlp import Shape

# Raise it when an older version could not read the new layout, and migrate in `upgrade`.
FORMAT_VERSION = 2
FORMAT_KEY = "cirlight_format_version"


def save(checkpoint: dict[str, Any], path: str | os.PathLike) -> None:
    buffer = io.BytesIO()
    torch.save(checkpoint, buffer)
    with replacing(path) as partial:
        partial.write_bytes(buffer.getbuffer())


def load(source: str | os.PathLike | IO[bytes]) -> dict[str, Any]:
    """A checkpoint of tensors and primitives, on the CPU. Nothing that it names is imported."""
    if not isinstance(source, str | os.PathLike):
        return _read(source, getattr(source, "name", "The file"))
    system, place = file_system(source) if is_url(source) else (None, "")
    if not (system.isfile(place) if system else Path(source).expanduser().is_file()):
        raise InputError(f"There is no checkpoint at {source}. Give a file that fit wrote.")
    with system.open(place) if system else Path(source).expanduser().open("rb") as file:
        return _read(file, source)


def open_model(path: str | os.PathLike) -> IntervalModel:
    """The model of a CIRRegressor's checkpoint, without the CIRRegressor."""
    upgrade(stored := load(path), path)
    with damaged(path):
        settings, state = stored["hyper_parameters"], dict(stored["state_dict"])
        head = ConformalHead(*(settings[key] for key in ("alpha", "method", "rate", "confidence")))
        model = IntervalModel(Shape(*(settings[key] for key in Shape._fields)), head)
        state_from_format_1(state, "")
        model.load_state_dict({key.removeprefix("model."): value for key, value in state.items()})
        model.edges(torch.zeros(1, len(model.schema.features)))
    return model


def upgrade(checkpoint: dict[str, Any], name: Any) -> None:
    """Bring a checkpoint to today's format, in place, or refuse it."""
    version = checkpoint.get(FORMAT_KEY)
    if not isinstance(version, int) or version < 1:
        raise InputError(
            f"{name} is not a checkpoint of cirlight's CIRRegressor. Give a file that fit wrote, "
            "or load it with the class that saved it."
        )
    if version > FORMAT_VERSION:
        raise InputError(
            f"{name} has format version {version}, from a newer cirlight; this one reads up to "
            f"version {FORMAT_VERSION}. Upgrade cirlight."
        )
    if version == 1:
        with damaged(name):
            from_format_1(checkpoint)
    checkpoint[FORMAT_KEY] = FORMAT_VERSION


@contextmanager
def damaged(name: Any) -> Iterator[None]:
    """Around the use of a loaded file, any part of which can be of the wrong kind."""
    try:
        yield
    except Exception as error:
        reason = (f"{error}".strip() or "no reason").splitlines()[0][:200]
        raise InputError(
            f"{name} is damaged, or claims a model that it does not hold ({reason}). Copy it "
            "again, or fit anew."
        ) from error


def _read(file: IO[bytes], name: Any) -> dict[str, Any]:
    try:
        start = file.tell()
        size = file.seek(0, os.SEEK_END) - start
        with zipfile.ZipFile(file) as archive:
            limits.check_archive(name, size, archive)
            # torch reads without checking, so a flipped bit would become a wrong weight.
            if archive.testzip() is not None or any("/code/" in n for n in archive.namelist()):
                raise zipfile.BadZipFile
        file.seek(start)
        return dict(torch.load(file, map_location="cpu", weights_only=True))
    except InputError:
        raise
    except pickle.UnpicklingError as error:
        raise InputError(
            f"{name} is not a cirlight checkpoint: it holds Python objects, and loading them can "
            "run code. If you trust it, pass weights_only=False to the Trainer's method or to "
            "torch.load. CIRRegressor.load_from_checkpoint refuses them even with that argument."
        ) from error
    except Exception as error:  # a damaged file can fail anywhere in the unpickler
        raise InputError(
            f"{name} is not a cirlight checkpoint, or is damaged or cut short. Copy it again, or "
            "give a file that fit wrote."
        ) from error
