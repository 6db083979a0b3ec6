"""Each splitter keeps together the rows that belong together."""

import json
from dataclasses import asdict

import numpy as np
import pytest
import torch

from cirlight import InputError
from cirlight.data.splits import Split, SplitConfig
from cirlight.data.splitters import RowKeys, split_rows

DEFAULT = SplitConfig(seed=0, validation=None, calibration=None, test=None)
X, Y = np.random.default_rng(0).normal(size=(2, 1000))
# Five rows for each of 200 labels, in no order.
LABELS = np.random.default_rng(1).permutation(1000) // 5
KEYS = {
    "rows": RowKeys(Y, [X]),
    "units": RowKeys(Y, [X], units=LABELS),
    "times": RowKeys(Y, [X], times=LABELS),
}


def labels_of_each_set(split):
    return [set(LABELS[rows.numpy()]) for rows in split.parts()]


@pytest.mark.parametrize("kind", KEYS)
def test_each_row_is_in_one_set_of_the_size_asked_for(kind):
    parts = split_rows(KEYS[kind], SplitConfig(0, 50, 0.3, 0)).parts()
    assert [len(rows) for rows in parts] == [650, 50, 300, 0]
    assert sorted(torch.cat(parts).tolist()) == list(range(1000))


@pytest.mark.parametrize("kind", KEYS)
def test_a_stored_split_knows_its_config(kind):
    split = split_rows(KEYS[kind], DEFAULT)
    stored = Split(**json.loads(json.dumps(asdict(split))))
    assert stored == split
    assert stored.matches(DEFAULT)
    assert not stored.matches(DEFAULT._replace(seed=1))
    assert not stored.matches(DEFAULT._replace(test=0.3))


@pytest.mark.parametrize("kind", ["rows", "units"])
def test_the_seed_decides_the_shuffle(kind):
    first, again, other = (
        set(split_rows(KEYS[kind], DEFAULT._replace(seed=seed)).parts().test.tolist())
        for seed in (0, 0, 1)
    )
    assert first == again != other


def test_copies_train_with_their_original_or_are_left_out():
    x = X[LABELS]
    y = Y[LABELS]
    split = split_rows(RowKeys(y, [x]), DEFAULT)
    assert [len(rows) for rows in split.parts()] == [5 * 120, 20, 40, 20]
    assert [len(labels) for labels in labels_of_each_set(split)] == [120, 20, 40, 20]
    assert split_rows(RowKeys(y), DEFAULT).sides == ""


def test_a_unit_has_one_side():
    sets = labels_of_each_set(split_rows(KEYS["units"], DEFAULT))
    assert [len(units) for units in sets] == [120, 20, 40, 20]


def test_the_sets_follow_each_other_in_time_and_a_time_has_one_side():
    split = split_rows(KEYS["times"], SplitConfig(0, validation=1, calibration=12, test=13))
    expected = [set(range(194)), {194}, {195, 196}, {197, 198, 199}]
    assert labels_of_each_set(split) == expected


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (RowKeys(Y[:4]), "of its 4 rows"),
        (RowKeys(Y, units=LABELS % 3), "of its 3 units"),
        (RowKeys(Y, times=LABELS % 3), "3 different times.*or set test_size=0"),
    ],
    ids=KEYS,
)
def test_too_little_to_train_on_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        split_rows(keys, DEFAULT)
