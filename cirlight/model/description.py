"""All that a model knows besides its weights and scores."""

from dataclasses import asdict, dataclass
from functools import cached_property

from torch import Tensor

from cirlight.common.tensors import from_tensor, to_tensor
from cirlight.data.fingerprint import Fingerprint
from cirlight.data.schema import Schema
from cirlight.model.ranges import Ranges
from cirlight.model.target import TargetRange


@dataclass(frozen=True)
class Description:
    """It is stored as JSON, in one tensor of the model's state.

    Attributes:
        schema: The table's columns.
        target: The values that the target can take.
        fingerprints: One for each table that the weights were trained on.
        ranges: Where the features of the latest training rows lay.
    """

    schema: Schema
    target: TargetRange
    fingerprints: tuple[Fingerprint, ...]
    ranges: Ranges

    @classmethod
    def from_tensor(cls, tensor: Tensor) -> "Description":
        stored = from_tensor(tensor)
        return cls(
            Schema.from_dict(stored["schema"]),
            TargetRange(**stored["target"]),
            tuple(Fingerprint.from_dict(table) for table in stored["fingerprints"]),
            Ranges.from_dict(stored["ranges"]),
        )

    @cached_property
    def tensor(self) -> Tensor:
        return to_tensor(asdict(self))
