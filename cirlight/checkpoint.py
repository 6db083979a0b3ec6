"""Checkpoints: written atomically, read without trusting them, and brought to today's format.

This is the only module that imports `legacy`.
"""

import io
import os
import pickle
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import torch
from torch import Tensor

from cirlight.common import limits
from cirlight.common.tensors import substate
from cirlight.common.urls import file_system, is_url
from cirlight.common.writing import replacing
from cirlight.conformal.head import ConformalHead
from cirlight.errors import InputError
from cirlight.legacy import format1, format2, one_readout, pickles, single_network
from cirlight.legacy.lag_features import LagFeatures
from cirlight.model.base import FittedModel
from cirlight.model.folded import FoldedModel
from cirlight.model.interval_model import IntervalModel
from cirlight.nn.protocol import NetworkSettings, Recipe
from cirlight.nn.recipes import RECIPES
from cirlight.timeseries.blend import ForecastRecipe
from cirlight.timeseries.history import History
from cirlight.timeseries.model import TimeSeriesModel
from cirlight.timeseries.origins import PastFeatures
from cirlight.timeseries.spec import SeriesSpec
from cirlight.timeseries.window import WindowFeatures

# Raise it when an older release could not read the new layout, and add a migration to `legacy`.
FORMAT_VERSION = 3
# The key of the version, in a checkpoint and in a CIRRegressor's `state_dict`.
FORMAT_KEY = "cirlight_format_version"
# What a forecaster's features can be, by the names that it stores.
_FEATURES: dict[str, Callable[..., PastFeatures]] = {
    "WindowFeatures": WindowFeatures,
    "LagFeatures": LagFeatures,
}

# Lightning's dictionary, with "hyper_parameters", "state_dict" and what a fit needs to resume.
Checkpoint = dict[str, Any]
Source = str | os.PathLike | IO[bytes]
MapLocation = torch.device | str | dict[str, str] | Callable[[Any, str], Any] | None


def to_bytes(checkpoint: Checkpoint) -> bytes:
    buffer = io.BytesIO()
    torch.save(checkpoint, buffer)
    return buffer.getvalue()


def save(checkpoint: Checkpoint, path: str | os.PathLike) -> None:
    content = to_bytes(checkpoint)
    with replacing(path) as partial:
        partial.write_bytes(content)


def load(source: Source) -> Checkpoint:
    """A checkpoint of tensors and primitives, on the CPU. Nothing that it names is imported."""
    if not isinstance(source, str | os.PathLike):
        return _read(source, name_of(source))
    with _opened(source) as file:
        return _read(file, name_of(source))


def device_of(map_location: MapLocation) -> torch.device:
    """Where `torch.load` would put a tensor that is stored on the CPU."""
    if map_location is None or isinstance(map_location, str | torch.device):
        return torch.device(map_location or "cpu")
    if isinstance(map_location, dict):
        is_clear = "cpu" in map_location or set(map(str, map_location.values())) <= {"cpu"}
    else:
        is_clear = callable(map_location)
    if not is_clear:
        raise InputError(
            f"map_location={map_location!r} names no device for a model that is read onto the "
            "CPU. Give the device itself, such as 'cuda:0'."
        )
    probe = io.BytesIO(to_bytes({"probe": torch.zeros(1)}))
    return torch.load(probe, map_location, weights_only=True)["probe"].device


def name_of(source: Source) -> str:
    if isinstance(source, str | os.PathLike):
        return str(source)
    return str(getattr(source, "name", "The file"))


def open_model(path: str | os.PathLike) -> FittedModel:
    """The model of a CIRRegressor's checkpoint, without the CIRRegressor and Lightning."""
    checkpoint = load(path)
    upgrade(checkpoint, name_of(path))
    with damaged(path):
        settings = checkpoint["hyper_parameters"]
        state = dict(checkpoint["state_dict"])
        upgrade_state(state, "")
        model_state = substate(state, "model.")
        head = ConformalHead(
            settings["alpha"], settings["method"], settings["rate"], settings["confidence"]
        )
        model = model_for_state(new_model(settings, head), model_state, settings)
        model.load_state_dict(model_state)
        check_runs(model)
    return model


def new_model(settings: Mapping[str, Any], head: ConformalHead) -> IntervalModel:
    """A model that is yet to be built or loaded, from a CIRRegressor's hyperparameters."""
    return IntervalModel(RECIPES[settings["recipe"]](_network_settings(settings)), head)


def model_for_state(
    model: FittedModel, state: Mapping[str, Tensor], settings: Mapping[str, Any]
) -> FittedModel:
    """`model`, made into the kind that `state` can be loaded into. Its parameters stay.

    Here a stored model's choices are made: whether time wraps it, its folds, and its recipe.
    """
    table_state = substate(state, "table.") if "spec" in state else state
    if "description" not in table_state:
        return model
    table = _with_folds(model.table_model, table_state)
    recipe = _recipe_for(substate(table_state, "network."), settings)
    for part in (table, *table.learners):
        if recipe != part.recipe:
            part.recipe = recipe
    if "spec" in state:
        return TimeSeriesModel(table, SeriesSpec.from_tensor(state["spec"], _FEATURES), History())
    return table


def _with_folds(model: IntervalModel, state: Mapping[str, Tensor]) -> IntervalModel:
    """`model`, or one with its head and as many folds as the state has."""
    folds = sum(f"folds.{fold}.description" in state for fold in range(limits.FOLDS))
    if max(1, folds) == len(model.learners):
        return model
    if folds:
        return FoldedModel(model.recipe, model.head, folds)
    return IntervalModel(model.recipe, model.head)


def _recipe_for(network_state: Mapping[str, Tensor], settings: Mapping[str, Any]) -> Recipe:
    if single_network.holds_single_network(network_state):
        return single_network.SingleRecipe(_network_settings(settings))
    recipe = RECIPES[settings["recipe"]](_network_settings(settings))
    is_blended = bool(substate(network_state, "classical."))
    return ForecastRecipe(recipe, settings["bins"]) if is_blended else recipe


def check_runs(model: FittedModel) -> None:
    """Fail now if the parts of a loaded model do not fit together."""
    model.table_model.edges(torch.zeros(1, len(model.schema.features)))


def upgrade(checkpoint: Checkpoint, name: str) -> None:
    """Bring a checkpoint to today's format, in place, or refuse it.

    The states in it are left to `upgrade_state`, which each meets when it is loaded.
    """
    version = checkpoint.get(FORMAT_KEY)
    if not isinstance(version, int) or version < 1:
        raise InputError(
            f"{name} is not a checkpoint of cirlight's CIRRegressor. Give a file that fit wrote, "
            "or load it with the class that saved it."
        )
    _refuse_newer(version, name)
    with damaged(name):
        if version <= 1:
            format1.upgrade_checkpoint(checkpoint)
        if version <= 2:
            format2.upgrade_checkpoint(checkpoint)
    checkpoint[FORMAT_KEY] = FORMAT_VERSION


def upgrade_state(state: dict[str, Tensor], prefix: str) -> int:
    """Bring a CIRRegressor's `state_dict` to today's format, in place. Returns its old format."""
    if prefix + FORMAT_KEY in state:
        version = int(state[prefix + FORMAT_KEY])
        _refuse_newer(version, "The state")
    else:
        version = 1 if format1.is_state(state, prefix) else 2
    if version <= 1:
        format1.upgrade_state(state, prefix)
    if version <= 2:
        format2.upgrade_state(state, prefix)
    one_readout.upgrade_state(state, prefix + "model.")
    mark_state(state, prefix)
    return version


def mark_state(state: dict[str, Tensor], prefix: str) -> None:
    """A `state_dict` may be stored without its checkpoint, so it says its own format."""
    state[prefix + FORMAT_KEY] = torch.tensor(FORMAT_VERSION)


def accept_old_pickles() -> None:
    """Let `pickle` find the classes that an estimator of format 2 names."""
    pickles.install_stand_ins()


def of_old_pickle(regressor: object) -> Checkpoint:
    """The checkpoint of a CIRRegressor that was pickled inside an estimator of format 2."""
    return {FORMAT_KEY: 2, **pickles.contents_of(regressor)}


@contextmanager
def damaged(name: object) -> Iterator[None]:
    """Around the use of a loaded file, any part of which can be of the wrong kind."""
    try:
        yield
    except Exception as error:
        lines = str(error).strip().splitlines() or ["no reason"]
        raise InputError(
            f"{name} is damaged, or claims a model that it does not hold ({lines[0][:200]}). Copy "
            "it again, or fit anew."
        ) from error


def _network_settings(settings: Mapping[str, Any]) -> NetworkSettings:
    return NetworkSettings(settings["hidden_size"], settings["bins"], settings["weight_decay"])


def _refuse_newer(version: int, name: str) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{name} has format version {version}, from a newer cirlight; this one reads up to "
            f"version {FORMAT_VERSION}. Upgrade cirlight."
        )


def _opened(path: str | os.PathLike) -> IO[bytes]:
    if is_url(path):
        system, place = file_system(path)
        if system.isfile(place):
            return system.open(place)
    elif Path(path).expanduser().is_file():
        return Path(path).expanduser().open("rb")
    raise InputError(f"There is no checkpoint at {path}. Give a file that fit wrote.")


def _read(file: IO[bytes], name: str) -> Checkpoint:
    try:
        _check_archive(file, name)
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


def _check_archive(file: IO[bytes], name: str) -> None:
    """torch reads without checking, so a flipped bit would become a wrong weight."""
    start = file.tell()
    size = file.seek(0, os.SEEK_END) - start
    with zipfile.ZipFile(file) as archive:
        limits.check_archive(name, size, archive)
        is_torchscript = any("/code/" in member for member in archive.namelist())
        if is_torchscript or archive.testzip() is not None:
            raise zipfile.BadZipFile
    file.seek(start)
