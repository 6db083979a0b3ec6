"""All that a model knows besides its weights and scores, and the network built from it."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from cirlight import limits
from cirlight.conformal.thresholds import NO_GROUP
from cirlight.data.origin import Origin
from cirlight.data.schema import Column, Schema
from cirlight.errors import InputError
from cirlight.network.mlp import RECIPES, PaperNetwork, QuantileNetwork
from cirlight.network.support import Support

Network = QuantileNetwork | PaperNetwork


@dataclass(frozen=True)
class Blueprint:
    """It travels in `state_dict` as one tensor of JSON, so that a state is a whole model.

    Attributes:
        schema: The table's columns.
        support: The values that the target can take.
        origin: The rows that it was fitted on, if they came from a table.
    """

    schema: Schema
    support: Support
    origin: Origin | None

    @classmethod
    def from_tensor(cls, tensor: Tensor) -> "Blueprint":
        stored = json.loads(tensor.cpu().numpy().tobytes())
        origin = stored["origin"] and Origin.from_dict(stored["origin"])
        return cls(Schema.from_dict(stored["schema"]), Support(**stored["support"]), origin)

    @cached_property
    def tensor(self) -> Tensor:
        return torch.frombuffer(bytearray(json.dumps(asdict(self)).encode()), dtype=torch.uint8)

    def groups(self, x: Tensor) -> Tensor | None:
        """Each row's group: its category's code, or one more for a gap."""
        if self.schema.group is None:
            return None
        codes = x[:, self.schema.group]
        count = len(self.schema.features[self.schema.group].categories)
        known = (codes >= 0) & (codes < count)
        labels = codes.masked_fill(~known, count).long()
        return labels.masked_fill(~known & ~codes.isnan(), NO_GROUP)

    @property
    def group_names(self) -> dict[int, str]:
        if self.schema.group is None:
            return {}
        names = [*self.schema.features[self.schema.group].categories, "(gap)"]
        return {**dict(enumerate(names)), NO_GROUP: "(unseen)"}


def new_network(settings: Mapping[str, Any], schema: Schema, x: Tensor, y: Tensor) -> Network:
    """An untrained network, with its encodings and units fitted on these training rows."""
    used = [(i, c) for i, c in enumerate(schema.features) if i != schema.group or not schema.hidden]
    encoder = RECIPES[settings["recipe"]].ENCODER.fit(
        x,
        y.reshape(-1),
        [i for i, column in used if column.kind in ("number", "boolean")],
        [i for i, column in used if column.kind == "date"],
        {i: len(column.categories) for i, column in used if column.kind == "category"},
    )
    network = _assemble(settings, encoder, limits.WEIGHTS)
    network.start_at(y)
    return network


def stored_network(
    settings: Mapping[str, Any], state: Mapping[str, Tensor], prefix: str
) -> Network:
    """A network that `state` can be loaded into. It is never larger than what `state` holds."""
    tensors = [tensor for key, tensor in state.items() if key.startswith(prefix)]
    if any(t.numel() * t.element_size() > t.untyped_storage().nbytes() for t in tensors):
        raise ValueError("a tensor claims more values than it holds")
    kind = RECIPES[settings["recipe"]].ENCODER
    encoder = kind({name: state[f"{prefix}encoder.{name}"] for name in kind.BUFFERS})
    return _assemble(settings, encoder, min(limits.WEIGHTS, sum(t.numel() for t in tensors)))


def plain_schema(x: Tensor) -> Schema:
    """The schema of batches that came from no table: numbers, known by their position."""
    if x.ndim != 2:
        raise InputError(f"x must have shape (rows, features), got {tuple(x.shape)}.")
    names = [str(i) for i in range(x.shape[1] + 1)]
    columns = [Column(name) for name in names]
    return Schema(columns[:-1], columns[-1], names, False, x.dtype == torch.float64)


def _assemble(settings: Mapping[str, Any], encoder: Any, most: int) -> Network:
    size, bins = settings["hidden_size"], settings["bins"]
    if (weights := size * (encoder.width + size + bins)) > most:
        raise InputError(
            f"The network would have {weights:,} weights, and the limit is {most:,}. "
            "Lower --model.hidden_size."
        )
    return RECIPES[settings["recipe"]](encoder, size, settings["dropout"], bins)
