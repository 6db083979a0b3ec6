"""The calibrated model as one function of tensors, with its thresholds built in."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from cirlight.common.batch import NO_GROUP, NO_INFO, RowInfo, by_target, join_targets
from cirlight.conformal.families.tails import median
from cirlight.conformal.head import ConformalHead
from cirlight.conformal.scores import Threshold
from cirlight.conformal.votes import median_bounds, median_values
from cirlight.errors import InputError
from cirlight.model.interval_model import IntervalModel
from cirlight.model.prediction import IntervalRequest
from cirlight.model.target_heads import TargetHeads


class IntervalGraph(nn.Module):
    """From (n, columns) raw features to (n, 2) bounds and (n,) medians.

    With `cir_set`, the (n, pieces, 2) sets come third. Several targets are axis 1.

    Attributes:
        voters: The graph of the model, or of each of its folds.
        measured: For each column, whether a number in it can stand for a missing value.
    """

    measured: Tensor

    def __init__(self, model: IntervalModel, joint: bool = False) -> None:
        super().__init__()
        request = model.request(model.head.alpha, joint=joint)
        self.voters = nn.ModuleList(_VoterGraph(voter, request) for voter in model.voters)
        self._missing_numbers = model.schema.missing_numbers
        measured = [column.kind in ("number", "boolean") for column in model.schema.features]
        self.register_buffer("measured", torch.tensor(measured))

    def forward(self, features: Tensor) -> tuple[Tensor, ...]:
        with _ExactNumbers():
            for number in self._missing_numbers:
                features = features.masked_fill((features == number) & self.measured, torch.nan)
            votes = [voter(features) for voter in self.voters]
            if len(votes) == 1:
                return votes[0]
            bounds, medians = zip(*votes, strict=True)
            return median_bounds(bounds), median_values(medians)


class _VoterGraph(nn.Module):
    """The same outputs, for one network."""

    def __init__(self, model: IntervalModel, request: IntervalRequest) -> None:
        super().__init__()
        self.model = model
        self.targets = nn.ModuleList(_TargetGraph(model, heads, request) for heads in model.targets)

    def forward(self, features: Tensor) -> tuple[Tensor, ...]:
        edges = by_target(self.model(features), ndim=2)
        groups = self.model.schema.batch(features).info.group
        outputs = [
            graph(target_edges, groups)
            for graph, target_edges in zip(self.targets, edges, strict=True)
        ]
        return tuple(join_targets(parts) for parts in zip(*outputs, strict=True))


class _TargetGraph(nn.Module):
    """From one target's edges to its outputs.

    Attributes:
        steps, sizes: The thresholds: that of rows in no known group, and then each group's.
    """

    steps: Tensor
    sizes: Tensor

    def __init__(self, model: IntervalModel, target: TargetHeads, request: IntervalRequest) -> None:
        super().__init__()
        self._target = target
        self.head = target.head_for(request)
        threshold = _finite_threshold(model, self.head)
        self._step_range = threshold.step_range
        dtype = self.head.calibration.scores.sizes.dtype
        self.register_buffer("steps", torch.as_tensor(threshold.step).reshape(-1))
        self.register_buffer("sizes", torch.as_tensor(threshold.size, dtype=dtype).reshape(-1))

    def forward(self, edges: Tensor, groups: Tensor | None) -> list[Tensor]:
        threshold = self._threshold(groups)
        outputs = [self._target.bounds(self.head, edges, threshold, sets=False), median(edges)]
        if self.head.method == "cir_set":
            outputs.append(self._target.bounds(self.head, edges, threshold, sets=True))
        return outputs

    def _threshold(self, groups: Tensor | None) -> Threshold:
        if groups is None:
            only_step, _ = self._step_range
            return Threshold(only_step, self.sizes, self._step_range)
        places = groups.masked_fill(groups < 0, -1) + 1
        return Threshold(self.steps[places], self.sizes[places], self._step_range)


def _finite_threshold(model: IntervalModel, head: ConformalHead) -> Threshold:
    info = NO_INFO
    if model.schema.group is not None:
        known = [label for label in model.schema.group_labels if label != NO_GROUP]
        info = RowInfo(group=torch.tensor([NO_GROUP, *known]))
    threshold = head.calibration.threshold(head.alpha, head.confidence, info)
    if threshold is None:
        raise InputError(
            f"The bounds are infinite at alpha={head.alpha:g}, so there is nothing to export. "
            "Calibrate on more rows, or raise --alpha."
        )
    if torch.as_tensor(threshold.size).isinf().any():
        raise InputError(
            "An exported model counts each row as the heaviest calibration row, which makes "
            "the bounds infinite. Cap the weights, or calibrate on more rows."
        )
    return threshold


class _ExactNumbers(TorchFunctionMode):
    """Makes tensors of the plain numbers that meet float64: ONNX's would be rounded to float32."""

    OPERATIONS = ("add", "sub", "mul", "div", "eq", "ne", "lt", "le", "gt", "ge", "clamp")

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: object,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        on_float64 = bool(args) and getattr(args[0], "dtype", None) == torch.float64
        if not on_float64 or func.__name__.strip("_") not in self.OPERATIONS:
            return func(*args, **kwargs)

        def exact(value: object) -> object:
            return args[0].new_tensor(value) if isinstance(value, int | float) else value

        return func(*map(exact, args), **{name: exact(value) for name, value in kwargs.items()})
