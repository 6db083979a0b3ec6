"""The keys of an ensemble that had room for only one target."""

from torch import Tensor

# These parts lay directly in the ensemble, and now lie in its first readout.
_PARTS = (
    "knot_layer",
    "trend",
    "transform",
    "blend",
    "interpolation",
    "target_scale",
    "held_out_lines",
)
_MARK = "knot_layer.levels"


def upgrade_state(state: dict[str, Tensor], prefix: str) -> None:
    """Rename them in place, in every ensemble under `prefix`."""
    marked = [key for key in state if key.startswith(prefix) and key.endswith(_MARK)]
    ensembles = [key.removesuffix(_MARK) for key in marked if ".readouts." not in key]
    for ensemble in ensembles:
        parts = tuple(f"{ensemble}{part}." for part in _PARTS)
        for key in [key for key in state if key.startswith(parts)]:
            state[f"{ensemble}readouts.0.{key.removeprefix(ensemble)}"] = state.pop(key)
