"""What a model knows of time, beyond which column holds it."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field

from torch import Tensor

from cirlight.common.tensors import from_tensor, to_tensor
from cirlight.timeseries.frequency import Frequency
from cirlight.timeseries.origins import PastFeatures


@dataclass(frozen=True)
class SeriesSpec:
    """The schema says which columns hold the time and the keys, and which are known when.

    Attributes:
        frequency: The step between two times. With no horizon, only their order matters.
        features: With a horizon, how a row is described by the past of its series.
        key_types: For each of `Schema.series`, the type that a forecast gives it in.
    """

    frequency: Frequency
    features: PastFeatures | None = None
    key_types: list[str] = field(default_factory=list)

    @property
    def horizon(self) -> int | None:
        return None if self.features is None else self.features.horizon

    @classmethod
    def from_tensor(
        cls, tensor: Tensor, kinds: Mapping[str, Callable[..., PastFeatures]]
    ) -> "SeriesSpec":
        """`kinds` has the classes that the features may be of, by name."""
        stored = from_tensor(tensor)
        features = None
        if stored["features"] is not None:
            features = kinds[stored["kind"]](**stored["features"])
        return cls(Frequency.from_dict(stored["frequency"]), features, stored["key_types"])

    def to_tensor(self) -> Tensor:
        return to_tensor(asdict(self) | {"kind": type(self.features).__name__})
