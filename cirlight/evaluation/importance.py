"""Which columns matter: what changes when one is shuffled among the validation rows."""

from fractions import Fraction
from typing import Any

import torch
from torch import Tensor

from cirlight.conformal.tails import median, quantile
from cirlight.model.interval_model import IntervalModel

# About this many rows go through the network in all. A wider table than this is passed over.
BUDGET, MOST_COLUMNS = 30_000, 1000


def importance(model: IntervalModel, x: Tensor, y: Tensor) -> list[dict[str, Any]]:
    """For each column, the rise in the median's error and the change in width, as shares."""
    features, random = model.schema.features, torch.Generator().manual_seed(0)
    groups = {features[i].name: [i] for i in model.schema.inputs if features[i].is_read}
    if past := [i for i, column in enumerate(features) if column.kind == "past"]:
        groups["(the target's past, and the calendar)"] = past
    if len(groups) > MOST_COLUMNS or len(y) < 2:
        return []
    rows = torch.randperm(len(y), generator=random)[: min(2000, max(100, BUDGET // len(groups)))]
    x, y = x.cpu()[rows], y.cpu().double().reshape(-1)[rows]

    def measured(x: Tensor) -> tuple[Tensor, Tensor]:
        edges = model.edges(x).cpu().double()
        return median(edges), quantile(edges, Fraction(19, 20)) - quantile(edges, Fraction(1, 20))

    centres, widths = measured(x)
    # No wild target may rule the error.
    cap = 20 * float((y - y.median()).abs().quantile(0.9)) or torch.inf
    error, found = (centres - y).abs().clamp(max=cap).mean(), []
    for name, columns in groups.items():
        shuffled = x.clone()
        shuffled[:, columns] = x[:, columns].roll(1, 0)
        other_centres, other_widths = measured(shuffled)
        rise = (other_centres - y).abs().clamp(max=cap).mean() - error
        change = (other_widths - widths).abs().mean()
        shares = (float(a / b) if b else 0.0 for a, b in ((rise, error), (change, widths.mean())))
        found.append(dict(zip(("column", "median", "width"), (name, *shares), strict=True)))
    return sorted(found, key=lambda column: -column["median"])
