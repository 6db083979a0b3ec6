"""Rough problems for the property tests, and what the guarantee promises on them."""

import math
from fractions import Fraction

import torch
from hypothesis import strategies as st

ALPHAS = st.sampled_from([0.05, 0.1, 0.18, 0.3, 0.5, 0.8])
RATES = st.sampled_from([0.0, 0.3, 0.9, 1.0])


@st.composite
def problems(draw, dtypes=(torch.float32, torch.float64), scales=(1, 1e-30, 1e30, 3e36)):
    """Sorted edges and their targets, with ties, several modes and extreme scales."""
    generator = torch.Generator().manual_seed(draw(st.integers(0, 2**31)))
    rows = draw(st.integers(2, 24))
    bins = draw(st.sampled_from([1, 2, 3, 7, 20, 100]))

    def normal(*shape):
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    edges = normal(rows, bins + 1)
    y = normal(rows) * draw(st.sampled_from([0.3, 1, 10]))
    if draw(st.booleans()):  # several modes
        edges = edges + 4 * normal(rows, bins + 1).sign()
        y = y + 4 * normal(rows).sign()

    shape = draw(st.sampled_from(["smooth", "counts", "integers", "points", "on edges"]))
    if shape == "counts":
        edges = edges.round().relu()
        y = y.round().relu()
    elif shape == "integers":
        edges = (5 * edges).round()
        y = (5 * y).round()
    elif shape == "points":
        edges[::2] = edges[::2, :1]
    elif shape == "on edges":
        y = edges[:, 0].clone()

    scale = draw(st.sampled_from(scales))
    shift = draw(st.sampled_from([0, -7]))

    def finished(values):
        scaled = (values + shift).clamp(-100, 100) * scale
        return scaled.to(draw(st.sampled_from(dtypes)))

    return finished(edges.sort().values), finished(y)


def needed(alpha, rows):
    """How many of `rows` must be covered, when each is predicted from the others."""
    return math.ceil((1 - Fraction(str(alpha))) * rows)


def holds(pieces, y):
    """Whether one of a row's (pieces, 2) closed intervals holds its target."""
    return any(lower <= float(y) <= upper for lower, upper in pieces.tolist())


def covered(bounds, y):
    """Whether each of (n, 2) bounds, or of (n, pieces, 2) sets, holds its target."""
    pieces = bounds.double().reshape(len(y), -1, 2)
    y = y.double()[:, None]
    return ((pieces[..., 0] <= y) & (y <= pieces[..., 1])).any(1)
