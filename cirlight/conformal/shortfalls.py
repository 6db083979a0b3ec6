"""Warnings that the calibration rows fall short of what was asked of them."""

from cirlight.conformal.choice import Ranks, fewest_needed
from cirlight.conformal.scores import Scores
from cirlight.errors import listed, on_command_line, warn

# The warning about small groups names at most this many of them.
MOST_NAMES = 5


def warn_of_few_rows(
    scores: Scores, choice: Ranks, alpha: float, confidence: float | None, moving: bool
) -> None:
    """All the rows together give no finite threshold. One that is `moving` is finite even so."""
    asked = f"alpha={alpha:g}"
    if confidence is not None:
        asked += f" with confidence {confidence:g}"
    outcome = "may start too narrow" if moving else "are infinite"
    count = choice.overall.count
    fewest = max(fewest_needed(scores, alpha, confidence), count + 1)
    warn(
        f"The bounds {outcome}: {asked} needs at least {fewest} {_what_counts(scores)}, "
        f"and there are {count}. Calibrate on more or raise alpha."
    )


def warn_of_heavy_rows(alpha: float) -> None:
    where = "in the fit's weight column"
    if not on_command_line():
        where += ", or as the estimator's sample_weight="
    warn(
        f"Some bounds are infinite: at alpha={alpha:g}, a row may weigh at most "
        f"{alpha / (1 - alpha):.2g} of its calibration rows together, and one with no "
        f"weight counts as the heaviest of them. Give the new rows' weights ({where}). "
        "If they have them, calibrate on more rows, cap the weights, or raise alpha."
    )


def warn_of_small_strata(
    scores: Scores, choice: Ranks, alpha: float, confidence: float | None, names: list[str]
) -> None:
    """The strata with these names have no threshold of their own."""
    if choice.pooled.place is None:
        instead = "Even together such groups have too few, so they get the widest threshold"
    else:
        instead = "Such groups are calibrated together, and are covered as a whole"
    fewest = fewest_needed(scores, alpha, confidence)
    warn(
        f"The guarantee within the group does not hold for {listed(names, MOST_NAMES)}: a group "
        f"needs {fewest} {_what_counts(scores)} at alpha={alpha:g}. {instead}. "
        "Calibrate on more of their rows, or merge groups."
    )


def _what_counts(scores: Scores) -> str:
    return "calibration rows" if scores.units is None else "calibration units"
