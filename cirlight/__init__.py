"""Conformal prediction intervals from a neural network.

Names load on first use, so that the head needs torch alone.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cirlight.calibration import CIRCalibration
    from cirlight.conformal.head import ConformalHead
    from cirlight.data.module import TabularDataModule
    from cirlight.errors import CirlightWarning, InputError
    from cirlight.metrics import Coverage, IntervalScore, MeanWidth, worst_slab_coverage
    from cirlight.module import CIRRegressor
    from cirlight.network.quantiles import QuantileLayer, pinball_loss

__version__ = "0.1.0"
__all__ = [
    "CIRCalibration",
    "CIRRegressor",
    "CirlightWarning",
    "ConformalHead",
    "Coverage",
    "InputError",
    "IntervalScore",
    "MeanWidth",
    "QuantileLayer",
    "TabularDataModule",
    "pinball_loss",
    "worst_slab_coverage",
]

_HOMES = {
    "CIRCalibration": "calibration",
    "CIRRegressor": "module",
    "CirlightWarning": "errors",
    "ConformalHead": "conformal.head",
    "Coverage": "metrics",
    "InputError": "errors",
    "IntervalScore": "metrics",
    "MeanWidth": "metrics",
    "QuantileLayer": "network.quantiles",
    "TabularDataModule": "data.module",
    "pinball_loss": "network.quantiles",
    "worst_slab_coverage": "metrics",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'cirlight' has no attribute {name!r}")
    return getattr(import_module(f"cirlight.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
