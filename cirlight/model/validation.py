"""What a trained model takes from its validation rows, before it is calibrated."""

import torch
from torch import Tensor

from cirlight.common.batch import Batch, by_target
from cirlight.common.tensors import moved
from cirlight.conformal.head import ConformalHead
from cirlight.conformal.joint import JointScale
from cirlight.data.labelled import Rows
from cirlight.model.interval_model import IntervalModel
from cirlight.model.precision import full_precision


def tune(model: IntervalModel, validation: Rows) -> None:
    """Let the recipe make its choices on validation rows, once training is over."""
    x, y = _resampled_by_weight(validation, model.schema.batch(validation.x).info.weight)
    device = model.network.device
    by_position = [Rows(x, y).of_target(position) for position in range(len(model.targets))]
    head = ConformalHead()

    def missed(position: int, network_edges: Tensor) -> Tensor:
        target_rows = by_position[position]
        info = model.schema.batch(moved(target_rows.x, device)).info
        edges = model.description.targets[position].from_network(network_edges, info).cpu()
        lower, upper = head.calibrate_rows(edges, target_rows.y).interval(edges).T
        return (target_rows.y < lower) | (target_rows.y > upper)

    targets = model.relative(model.schema.batch(x, y)).y
    with full_precision(device):
        model.recipe.tune(model.network, Batch(moved(x, device), targets), missed)
    if model.schema.other_targets:
        model.compare_targets_by(_joint_scales(model, Rows(x, y)))


def _joint_scales(model: IntervalModel, rows: Rows) -> list[JointScale]:
    """A target that none of these rows has keeps the scale of its training values."""
    scales = list(model.description.scales)
    for position, edges in enumerate(by_target(model.edges(rows.x).cpu(), ndim=2)):
        own_edges, y = Rows(edges, rows.y).of_target(position)
        if len(y):
            scales[position] = scales[position].measured(own_edges, y)
    return scales


def _resampled_by_weight(rows: Rows, weights: Tensor | None) -> Rows:
    """As many rows again, each of them about as often as its weight says."""
    if weights is None:
        return rows
    count = len(weights)
    cumulative = (weights / weights.max()).double().cumsum(0)
    evenly_spaced = (torch.arange(count, dtype=torch.float32) + 0.5) * (cumulative[-1] / count)
    drawn = torch.searchsorted(cumulative, evenly_spaced).clamp(max=count - 1)
    return Rows(rows.x[drawn], rows.y[drawn])
