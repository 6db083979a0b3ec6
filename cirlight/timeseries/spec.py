"""What a model knows of time, beyond which column holds it."""

from dataclasses import asdict, dataclass

from torch import Tensor

from cirlight.common.tensors import from_tensor, to_tensor
from cirlight.timeseries.frequency import Frequency
from cirlight.timeseries.lags import LagFeatures


@dataclass(frozen=True)
class SeriesSpec:
    """`Schema.time` and `Schema.series` say where the times and the names of the series are.

    Attributes:
        frequency: The step between two times. With no horizon, only their order matters.
        lags: With a horizon, how a row is described by the earlier targets of its series.
    """

    frequency: Frequency
    lags: LagFeatures | None = None

    @property
    def horizon(self) -> int | None:
        return None if self.lags is None else self.lags.horizon

    @classmethod
    def from_tensor(cls, tensor: Tensor) -> "SeriesSpec":
        stored = from_tensor(tensor)
        lags = None if stored["lags"] is None else LagFeatures(**stored["lags"])
        return cls(Frequency(**stored["frequency"]), lags)

    def to_tensor(self) -> Tensor:
        return to_tensor(asdict(self))
