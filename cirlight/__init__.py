"""Conformal prediction intervals from a neural network.

Names load on first use, so that the head needs torch alone.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cirlight.conformal.head import ConformalHead
    from cirlight.errors import CirlightWarning, InputError
    from cirlight.evaluation.metrics import Coverage, IntervalScore, MeanWidth, worst_slab_coverage
    from cirlight.nn.quantiles import QuantileLayer, pinball_loss
    from cirlight.sklearn import IntervalRegressor
    from cirlight.training.calibration import CIRCalibration
    from cirlight.training.datamodule import TabularDataModule
    from cirlight.training.regressor import CIRRegressor

__version__ = "0.1.0"
_HOMES = {
    "CIRCalibration": "training.calibration",
    "CIRRegressor": "training.regressor",
    "CirlightWarning": "errors",
    "ConformalHead": "conformal.head",
    "Coverage": "evaluation.metrics",
    "InputError": "errors",
    "IntervalRegressor": "sklearn",
    "IntervalScore": "evaluation.metrics",
    "MeanWidth": "evaluation.metrics",
    "QuantileLayer": "nn.quantiles",
    "TabularDataModule": "training.datamodule",
    "pinball_loss": "nn.quantiles",
    "worst_slab_coverage": "evaluation.metrics",
}
# `from cirlight import *` must work without scikit-learn.
__all__ = sorted(_HOMES.keys() - {"IntervalRegressor"})


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'cirlight' has no attribute {name!r}")
    return getattr(import_module(f"cirlight.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
