"""A calibrated head as the tensors of a `state_dict`, and back.

The state holds each part of the scores under its name, and all else as JSON under "settings".
States written by earlier versions load as they are: they lack some entries, and may have others.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from cirlight.common.batch import NO_GROUP
from cirlight.common.tensors import from_tensor, to_tensor
from cirlight.conformal.floor import without_infinite_score
from cirlight.conformal.peaks import Peaks
from cirlight.conformal.scores import Scores
from cirlight.conformal.strata import Stratum
from cirlight.conformal.thresholds import Calibration
from cirlight.conformal.tracking import UNDIVIDED, Memory, Track, Tracker

# The fields of a calibration that are stored under "family".
FAMILY_FIELDS = ("alpha", "method", "rate", "bins", "never_negative", "prior_rows")
# The name of the tracker of two-sided intervals. The others are named by their side.
BOTH_SIDES = ""
# A track that is stored with no lead has its group for a label, or one of these.
SPECIAL_LABELS = {NO_GROUP: UNDIVIDED, NO_GROUP + 1: Stratum(NO_GROUP, lead=1)}

Json = dict[str, Any]


class HeadState(NamedTuple):
    """A calibration, and the settings of the head that may have changed since it was made.

    Attributes:
        allows_for_rounding: False for a state from before a model's scores did.
    """

    calibration: Calibration
    alpha: float
    confidence: float | None
    levels: list[float] | None
    allows_for_rounding: bool = True

    def to_tensors(self) -> dict[str, Tensor]:
        calibration = self.calibration
        trackers = dict(calibration.side_trackers)
        if calibration.tracker is not None:
            trackers = {BOTH_SIDES: calibration.tracker, **trackers}
        settings = {
            "family": {name: getattr(calibration, name) for name in FAMILY_FIELDS},
            "alpha": self.alpha,
            "confidence": self.confidence,
            "trackers": {side: _tracker_to_json(tracker) for side, tracker in trackers.items()},
            "levels": self.levels,
            "allows_for_rounding": self.allows_for_rounding,
        }
        return {"settings": to_tensor(settings), **calibration.scores.parts()}

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> "HeadState":
        parts = {name: tensor.cpu() for name, tensor in tensors.items()}
        settings = from_tensor(parts.pop("settings"))
        family = {k: v for k, v in settings["family"].items() if k in FAMILY_FIELDS}
        stored_trackers = settings.get("trackers", {})
        trackers = {side: _tracker_from_json(stored) for side, stored in stored_trackers.items()}
        tracker = trackers.pop(BOTH_SIDES, None)
        scores = without_infinite_score(Scores(**parts))
        return cls(
            Calibration(**family, scores=scores, tracker=tracker, side_trackers=trackers),
            settings["alpha"],
            settings["confidence"],
            settings.get("levels"),
            settings.get("allows_for_rounding", False),
        )


def _tracker_to_json(tracker: Tracker) -> Json:
    tracks = [
        [stratum.group, track.times.tolist(), track.shifts.tolist(), track.late, stratum.lead]
        for stratum, track in tracker.tracks.items()
    ]
    memories = [_memory_to_json(track.memory) for track in tracker.tracks.values()]
    return {"alphas": tracker.alphas, "tracks": tracks, "memories": memories}


def _tracker_from_json(stored: Json) -> Tracker:
    tracks = {}
    for index, (label, times, shifts, late, *lead) in enumerate(stored["tracks"]):
        stratum = Stratum(label, *lead) if lead else SPECIAL_LABELS.get(label, Stratum(label))
        memory = _memory_from_json(stored["memories"][index]) if "memories" in stored else None
        tracks[stratum] = Track(np.array(times), np.array(shifts), late, memory)
    return Tracker(tuple(stored["alphas"]), tracks)


def _memory_to_json(memory: Memory) -> list[Any]:
    *peaks, rows = memory.peaks
    return [np.array([memory.pursuit, memory.excess, *peaks]).tolist(), rows]


def _memory_from_json(stored: list[Any]) -> Memory:
    by_alpha, rows = stored
    pursuit, excess, ever, last_run, this_run = np.array(by_alpha)
    return Memory(pursuit, excess, Peaks(ever, last_run, this_run, rows))
