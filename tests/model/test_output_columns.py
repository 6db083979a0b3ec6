"""The columns of `predict` and `forecast`, from predictions that are written out here."""

from math import nan

import numpy as np
import polars as pl
import pytest
import torch

from cirlight.model.output_columns import OutputColumns
from cirlight.model.prediction import Prediction

KEPT = pl.DataFrame({"id": ["a", "b"]})
MEDIAN = torch.tensor([2.0, 20.0])
NARROW = torch.tensor([[[1.0, 3.0]], [[10.0, 30.0]]])
WIDE = torch.tensor([[[0.0, 4.0]], [[5.0, 40.0]]])
CHANCES = torch.tensor([0.25, 0.75])


def written(frame):
    return list(frame.to_dict(as_series=False).items())


@pytest.mark.parametrize(
    ("side", "names"),
    [(None, "lower median upper"), ("upper", "median upper"), ("lower", "lower median")],
)
def test_one_alpha(side, names):
    values = {"id": ["a", "b"], "lower": [1, 10], "median": [2, 20], "upper": [3, 30]}
    frame = OutputColumns(sets=False, side=side).frame(KEPT, Prediction(MEDIAN, [NARROW], []))
    assert written(frame) == [(name, values[name]) for name in ["id", *names.split()]]


def test_every_optional_column():
    columns = OutputColumns(alphas=[0.1, 0.025], above=[100.0, 0.5], mark_unusual=True)
    prediction = Prediction(MEDIAN, [NARROW, WIDE], [CHANCES, 1 - CHANCES])
    frame = columns.frame(KEPT, prediction, unusual=np.array([False, True]))
    assert frame.columns == ["id", *columns.names]
    assert written(frame.drop("id")) == [
        ("unusual", [False, True]),
        ("lower_90", [1, 10]),
        ("upper_90", [3, 30]),
        ("lower_97.5", [0, 5]),
        ("upper_97.5", [4, 40]),
        ("median", [2, 20]),
        ("above_100", [0.25, 0.75]),
        ("above_0.5", [0.75, 0.25]),
    ]


@pytest.mark.parametrize("kept", [KEPT, pl.DataFrame()], ids=["kept", "none kept"])
def test_sets_get_a_line_for_each_piece_of_each_alpha(kept):
    narrow = torch.tensor([[[1.0, 2.0], [3.0, 4.0]], [[10.0, 30.0], [nan, nan]]])
    wide = torch.tensor([[[0.0, 5.0], [nan, nan]], [[5.0, 40.0], [nan, nan]]])
    columns = OutputColumns(alphas=[0.2, 0.1], sets=True, above=[7.0], mark_unusual=True)
    prediction = Prediction(MEDIAN, [narrow, wide], [CHANCES])
    frame = columns.frame(kept, prediction, first_row=50, unusual=np.array([True, False]))
    ids = [("id", ["a", "a", "a", "b", "b"])] if kept.width else []
    assert written(frame) == [
        *ids,
        ("unusual", [True, True, True, False, False]),
        ("row", [50, 50, 50, 51, 51]),
        ("alpha", [0.2, 0.2, 0.1, 0.2, 0.1]),
        ("lower", [1, 3, 0, 10, 5]),
        ("median", [2, 2, 2, 20, 20]),
        ("upper", [2, 4, 5, 30, 40]),
        ("above_7", [0.25, 0.25, 0.25, 0.75, 0.75]),
    ]
