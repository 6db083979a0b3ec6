"""All that a model knows besides its weights and scores."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property

from torch import Tensor

from cirlight.common.tensors import from_tensor, to_tensor
from cirlight.conformal.joint import JointScale
from cirlight.data.fingerprint import Fingerprint
from cirlight.data.schema import Schema
from cirlight.model.ranges import Ranges
from cirlight.model.target import TargetRange


@dataclass(frozen=True)
class Description:
    """It is stored as JSON, in one tensor of the model's state.

    Attributes:
        schema: The table's columns.
        target: The values that the target can take, or the first of several.
        fingerprints: One for each table that the weights were trained on.
        ranges: Where the features of the latest training rows lay.
        other_targets: The same as `target`, for those after the first.
        scales: With several targets, how joint scores compare them.
    """

    schema: Schema
    target: TargetRange
    fingerprints: tuple[Fingerprint, ...]
    ranges: Ranges
    other_targets: tuple[TargetRange, ...] = ()
    scales: tuple[JointScale, ...] = ()

    @classmethod
    def from_tensor(cls, tensor: Tensor) -> "Description":
        stored = from_tensor(tensor)
        return cls(
            Schema.from_dict(stored["schema"]),
            TargetRange(**stored["target"]),
            tuple(Fingerprint.from_dict(table) for table in stored["fingerprints"]),
            Ranges.from_dict(stored["ranges"]),
            tuple(TargetRange(**target) for target in stored.get("other_targets", ())),
            tuple(JointScale(*scale) for scale in stored.get("scales", ())),
        )

    @property
    def targets(self) -> list[TargetRange]:
        return [self.target, *self.other_targets]

    def of_target(self, position: int) -> "Description":
        """As if the model had only this one of its targets."""
        schema = self.schema.of_target(position)
        target = self.targets[position]
        return replace(self, schema=schema, target=target, other_targets=(), scales=())

    @cached_property
    def tensor(self) -> Tensor:
        return to_tensor(asdict(self))
