"""From the keys that format 2 gave a network's state to today's."""

from collections.abc import Mapping

from torch import Tensor

# Each old key's new name. Several names mean that the tensor packed one constant in each row.
_Names = Mapping[str, str | tuple[str, ...]]

_ENSEMBLE: _Names = {
    "features.dates": "encoder.numbers.dates",
    "features.numbers": "encoder.numbers.columns",
    "features.units": ("encoder.numbers.centre", "encoder.numbers.inverse_scale"),
    "features.grid": ("encoder.normal_scores.grid_start", "encoder.normal_scores.inverse_step"),
    "features.scores": "encoder.normal_scores.table",
    "features.ramped": "encoder.piecewise.columns",
    "features.ramps": ("encoder.piecewise.middle", "encoder.piecewise.slope"),
    "features.fences": ("encoder.clip.low", "encoder.clip.high"),
    "features.wavy": "encoder.whitening.columns",
    "features.softness": "encoder.whitening.inverse_limit",
    "features.means": "encoder.whitening.mean",
    "features.whitening": "encoder.whitening.matrix",
    "features.incomplete": "encoder.flags.columns",
    "features.labels": (
        "encoder.categories.columns",
        "encoder.categories.code_counts",
        "encoder.categories.starts",
    ),
    "features.slots": "encoder.categories.slots",
    "weights.embeddings": "embedding.weight",
    "weights.matrix0": "mlp.first.weight",
    "weights.bias0": "mlp.first.bias",
    "weights.matrix1": "mlp.second.weight",
    "weights.bias1": "mlp.second.bias",
    "weights.matrix2": "mlp.third.weight",
    "weights.bias2": "mlp.third.bias",
    "weights.gain": "mlp.gain.learned",
    "groups": "mlp.gain.groups",
    "gains": "mlp.gain.fixed",
    "dropout": "mlp.dropout.rates",
    "levels": "knot_layer.levels",
    "sums": "knot_layer.gap_sums",
    "line": "trend.slopes",
    "trended": "trend.used",
    "bends": (
        "transform.origin",
        "transform.cofactor",
        "transform.centre",
        "transform.scale",
        "transform.low",
        "transform.high",
    ),
    "blend": "blend.weights",
    "places": ("interpolation.squeezed", "interpolation.plain", "interpolation.stretched"),
    "spreads": "interpolation.log_spread_centres",
    "warps": "interpolation.level_stretch",
    "units": ("target_scale.centre", "target_scale.scale"),
    "decay": "shrinkage.decay",
    "lasso": "shrinkage.lasso",
}
_PAPER: _Names = {"encoder.units": ("encoder.mean", "encoder.inverse_deviation")}


def network_state_from_format_2(state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """A network's state, without the prefix "model.network.", under today's keys.

    A state that has today's keys comes back as it is, as does that of a `SingleNetwork`. Nothing
    is filled in, so a missing key still fails on loading.
    """
    if any(key.startswith("weights.") for key in state):
        return _renamed(state, _ENSEMBLE)
    if "encoder.columns" in state:
        return _renamed(state, _PAPER)
    return dict(state)


def _renamed(state: Mapping[str, Tensor], names: _Names) -> dict[str, Tensor]:
    """No tensor is copied, since its size has yet to be checked."""
    renamed = {}
    for key, tensor in state.items():
        name = names.get(key, key)
        if isinstance(name, str):
            renamed[name] = tensor
        elif len(tensor) == len(name):
            renamed.update(zip(name, tensor.unbind(), strict=True))
        else:
            raise ValueError(f"{key} has {len(tensor)} rows in place of {len(name)}")
    return renamed
