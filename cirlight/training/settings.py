"""A CIRRegressor's settings, checked and made plain."""

from typing import Any

from cirlight.common import limits
from cirlight.conformal.head import ConformalHead
from cirlight.conformal.ranks import as_float
from cirlight.errors import InputError
from cirlight.model.target import Limit, declared_ranges
from cirlight.nn.recipes import RECIPES

# The least and the greatest value of each setting that is a number and may be left open.
_WHOLE_RANGES = {"hidden_size": (1, limits.HIDDEN_SIZE), "patience": (1, 1e9)}
_REAL_RANGES = {"dropout": (0, 0.99), "learning_rate": (1e-12, 1e12), "weight_decay": (0, 1e6)}


def plain_settings(head: ConformalHead, **given: Any) -> dict[str, Any]:
    """The hyperparameters as Python's own types. Anything else would save, and then fail to load.

    `head` holds the settings that it has checked itself.
    """
    recipe = given["recipe"]
    if recipe not in tuple(RECIPES):
        raise InputError(f"recipe must be one of {', '.join(RECIPES)}, got {recipe!r}.")
    if given["learning_rate"] is None:
        given["learning_rate"] = RECIPES[recipe].default_learning_rate
    settings: dict[str, Any] = {
        "alpha": head.alpha,
        "method": str(head.method),
        "rate": head.rate,
        "confidence": head.confidence,
        "group_by": None if given["group_by"] is None else str(given["group_by"]),
        "whole_numbers": bool(given["whole_numbers"]),
        "bins": int(_within(given["bins"], "bins", 2, limits.BINS)),
        "recipe": str(recipe),
    }
    for name in ("lower_bound", "upper_bound"):
        settings[name] = _limit(given[name], name)
    declared_ranges(settings["lower_bound"], settings["upper_bound"])  # for its checks
    for kind, ranges in ((int, _WHOLE_RANGES), (float, _REAL_RANGES)):
        for name, (least, most) in ranges.items():
            value = given[name]
            settings[name] = None if value is None else kind(_within(value, name, least, most))
    return settings


def _limit(value: Any, name: str) -> Limit:
    """One number, or a list with one for each target."""
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
        return [None if item is None else as_float(item, name) for item in value]
    return None if value is None else as_float(value, name)


def _within(value: object, name: str, least: float, most: float) -> float:
    number = as_float(value, name)
    if not least <= number <= most:
        raise InputError(f"{name} must lie between {least:g} and {most:g}, got {number:g}.")
    return number
