"""Making a network: a new one from training rows, or one that a stored state fits."""

from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from cirlight.common import limits
from cirlight.conformal.inputs import check_one_a_row
from cirlight.errors import InputError
from cirlight.legacy.single_network import SingleNetwork
from cirlight.nn import paper
from cirlight.nn.encoding import EMBEDDING, ColumnKinds
from cirlight.nn.ensemble import MEMBERS, Ensemble
from cirlight.nn.paper import PaperNetwork, Standardiser

Network = Ensemble | PaperNetwork | SingleNetwork
RECIPES = ("default", "paper")


class Shape(NamedTuple):
    """The settings that decide a network's layers."""

    recipe: str
    hidden_size: int | None
    bins: int


def new_network(shape: Shape, x: Tensor, y: Tensor, kinds: ColumnKinds) -> Network:
    """An untrained network, with its encodings and units fitted on these training rows."""
    check_one_a_row(y, "y", len(x))
    hidden = shape.hidden_size or paper.HIDDEN_SIZE
    inputs = 2 * x.shape[1] + EMBEDDING * len(kinds.codes)
    weights = (
        hidden * (inputs + hidden + shape.bins) * (1 if shape.recipe == "paper" else len(MEMBERS))
    )
    if weights > limits.WEIGHTS:
        raise InputError(
            f"The network would have {weights:,} weights, and the limit is {limits.WEIGHTS:,}. "
            "Lower --model.hidden_size."
        )
    if shape.recipe == "paper":
        return PaperNetwork(Standardiser.fit(x, kinds), hidden, shape.bins)
    return Ensemble.new(x, y.reshape(-1), kinds, shape.hidden_size, shape.bins)


def network_for(shape: Shape, state: Mapping[str, Tensor]) -> Network:
    """A network that `state` can be loaded into. It is never larger than what `state` holds."""
    if any(t.numel() * t.element_size() > t.untyped_storage().nbytes() for t in state.values()):
        raise ValueError("a tensor claims more values than it holds")
    several = "weights.gain" in state
    hidden, width = state["weights.matrix1" if several else "hidden.1.weight"].shape[-2:]
    if hidden != width or shape.hidden_size not in (None, hidden):
        raise ValueError("the layers are not of the size that the settings say")
    if shape.recipe != "paper":
        return Ensemble.of_state(state) if several else SingleNetwork(state)
    encoder = Standardiser({name: state[f"encoder.{name}"].cpu() for name in ("columns", "units")})
    if state["hidden.0.weight"].shape[1] != encoder.width:
        raise ValueError("the first layer does not fit the columns")
    return PaperNetwork(encoder, hidden, len(state["output.weight"]) - 1)
