"""A frame's labels are matched as names, even if they are 0, 1, …; an array has only positions."""

import numpy as np
import pandas as pd
import pytest

from cirlight.data.reader import Reader
from cirlight.data.schema import Column, Schema
from cirlight.io.dialect import Dialect

VALUES = np.array([[10.0, 11.0, 12.0]])


def read(rows, trained_on, dialect=None):
    names = [str(label) for label in trained_on]
    schema = Schema([Column(name) for name in names], Column("y"), [*names, "y"])
    [block] = Reader(rows, schema, labelled=False, dialect=dialect).feature_blocks()
    return block.x[0].tolist()


@pytest.mark.parametrize(
    ("rows", "trained_on", "expected"),
    [
        (pd.DataFrame(VALUES[:, :2]), [1, 0], [11, 10]),
        (pd.DataFrame(VALUES), [1, 2], [11, 12]),
        ({0: 10.0, 1: 11.0}, [1, 0], [11, 10]),
    ],
    ids=["another order", "a column more", "a record"],
)
def test_the_labels_of_training_are_matched_by_label(rows, trained_on, expected):
    assert read(rows, trained_on) == expected


def test_all_else_is_matched_by_position():
    array = VALUES[:, :2]
    assert read(array, [1, 0]) == [10, 11]
    assert read(pd.DataFrame(array), ["area", "age"]) == [10, 11]
    assert read(pd.DataFrame(array), [1, 0], Dialect(header=False)) == [10, 11]
