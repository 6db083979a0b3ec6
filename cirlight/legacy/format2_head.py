"""The head of a model with a horizon, from format 2.

That format packed a row's group and lead into one label: group * horizon + lead - 1. The track
that the small groups shared at a lead had the label NO_GROUP + lead.
"""

from collections.abc import Mapping

from torch import Tensor

from cirlight.common.batch import NO_GROUP
from cirlight.common.tensors import from_tensor, to_tensor
from cirlight.conformal.strata import Stratum


def head_state_from_format_2(state: Mapping[str, Tensor], grouped: bool) -> dict[str, Tensor]:
    """The state with the labels of its scores and of all its tracks unpacked.

    Args:
        state: The head's tensors, without the prefix of their keys. Empty if it is not calibrated.
        grouped: Whether the model has a group column.
    """
    unpacked = dict(state)
    if not unpacked:
        return unpacked
    settings = from_tensor(unpacked["settings"])
    horizon = settings["family"].pop("leads")

    labels = unpacked.pop("groups")
    unpacked["leads"] = labels % horizon + 1
    if grouped:
        unpacked["groups"] = labels // horizon

    for tracker in settings["trackers"].values():
        tracks = []
        for label, times, shifts, late in tracker["tracks"]:
            stratum = _stratum_of_track(label, horizon)
            tracks.append([stratum.group, times, shifts, late, stratum.lead])
        tracker["tracks"] = tracks
    unpacked["settings"] = to_tensor(settings)
    return unpacked


def _stratum_of_track(label: int, horizon: int) -> Stratum:
    if label < 0:  # the small groups together
        return Stratum(NO_GROUP, lead=label - NO_GROUP)
    return Stratum(group=label // horizon, lead=label % horizon + 1)
