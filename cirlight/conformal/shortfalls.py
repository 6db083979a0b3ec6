"""Warnings that the calibration rows fall short of what was asked of them."""

from collections.abc import Callable, Sequence

import torch

from cirlight.common.batch import RowInfo
from cirlight.conformal.choice import fewest_needed
from cirlight.conformal.scores import Scores
from cirlight.conformal.strata import Stratum
from cirlight.conformal.thresholds import Calibration
from cirlight.errors import listed, on_command_line, warn

# The warning about small groups names at most this many of them.
MOST_NAMES = 5


def warn_of_shortfalls(
    calibrations: Sequence[Calibration],
    alpha: float,
    confidence: float | None,
    info: RowInfo,
    name_of: Callable[[Stratum], str] = lambda stratum: str(stratum.group),
    where: str = "",
) -> None:
    """Say if these rows get infinite bounds, or if a stratum has no guarantee of its own.

    What falls short in any of the calibrations is told once. `where` says what their rows must be,
    such as " in each fold".
    """
    for calibration in calibrations:
        calibration.check_confidence(confidence)
    smallest = min(calibrations, key=lambda each: each.choice(alpha, confidence).overall.count)
    strata = smallest.strata(info)
    has_moved = smallest.tracker is not None and bool(smallest.tracker.tracks)
    if smallest.choice(alpha, confidence).overall.place is None and not has_moved:
        _warn_of_few_rows(smallest, alpha, confidence, where)
    elif any(_has_too_heavy_rows(calibration, alpha, info) for calibration in calibrations):
        _warn_of_heavy_rows(alpha)
    elif strata is not None:
        if smallest.scores.weights is not None:
            alpha = min(alpha, smallest.alpha)  # `nesting` says why
        choices = [calibration.choice(alpha, confidence) for calibration in calibrations]
        small = [
            name_of(stratum)
            for stratum in strata.distinct
            if any(stratum not in choice.by_stratum for choice in choices)
        ]
        if small:
            are_pooled = all(
                choice.pooled.place is not None
                for choice in choices
                if any(stratum not in choice.by_stratum for stratum in strata.distinct)
            )
            need = f"{fewest_needed(smallest.scores, alpha, confidence)} {_noun(smallest.scores)}"
            _warn_of_small_strata(small, f"{need}{where} at alpha={alpha:g}", are_pooled)


def _warn_of_few_rows(
    calibration: Calibration, alpha: float, confidence: float | None, where: str
) -> None:
    """All the rows together give no finite threshold. One that moves is finite even so."""
    asked = f"alpha={alpha:g}"
    if confidence is not None:
        asked += f" with confidence {confidence:g}"
    outcome = "are infinite" if calibration.tracker is None else "may start too narrow"
    count = calibration.choice(alpha, confidence).overall.count
    fewest = max(fewest_needed(calibration.scores, alpha, confidence), count + 1)
    warn(
        f"The bounds {outcome}: {asked} needs at least {fewest} {_noun(calibration.scores)}"
        f"{where}, and there are {count}. Calibrate on more or raise alpha."
    )


def _has_too_heavy_rows(calibration: Calibration, alpha: float, info: RowInfo) -> bool:
    if calibration.scores.weights is None:
        return False
    threshold = calibration.threshold(alpha, None, info)
    return threshold is None or bool(torch.as_tensor(threshold.size).isinf().any())


def _warn_of_heavy_rows(alpha: float) -> None:
    where = "in the fit's weight column"
    if not on_command_line():
        where += ", or as the estimator's sample_weight="
    warn(
        f"Some bounds are infinite: at alpha={alpha:g}, a row may weigh at most "
        f"{alpha / (1 - alpha):.2g} of its calibration rows together, and one with no "
        f"weight counts as the heaviest of them. Give the new rows' weights ({where}). "
        "If they have them, calibrate on more rows, cap the weights, or raise alpha."
    )


def _warn_of_small_strata(names: list[str], need: str, are_pooled: bool) -> None:
    """The strata with these names have no threshold of their own."""
    if are_pooled:
        instead = "Such groups are calibrated together, and are covered as a whole"
    else:
        instead = "Even together such groups have too few, so they get the widest threshold"
    warn(
        f"The guarantee within the group does not hold for {listed(names, MOST_NAMES)}: a group "
        f"needs {need}. {instead}. Calibrate on more of their rows, or merge groups."
    )


def _noun(scores: Scores) -> str:
    return "calibration rows" if scores.units is None else "calibration units"
