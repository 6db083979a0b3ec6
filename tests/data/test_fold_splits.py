import numpy as np
import pytest
import torch

from cirlight import InputError, TabularDataModule
from cirlight.data.splits import SplitConfig
from cirlight.data.splitters import RowKeys, split_rows
from tests.support import homes

CONFIG = SplitConfig(seed=0, validation=None, calibration=None, test=0, folds=5)


def test_every_row_calibrates_once_and_trains():
    split = split_rows(RowKeys(np.arange(103.0)), CONFIG)
    folds = split.fold_parts()
    assert torch.cat([fold.calibration for fold in folds]).sort().values.tolist() == [*range(103)]
    assert {len(fold.calibration) for fold in folds} == {20, 21}
    assert torch.cat([fold.training for fold in folds]).bincount().min() >= 3
    for fold in folds:
        assert len(fold.validation) == 10
        assert torch.cat(fold).sort().values.tolist() == [*range(103)]
    assert split.matches(CONFIG)
    assert not split.matches(CONFIG._replace(folds=4))
    assert not split.matches(CONFIG._replace(folds=0))


def test_test_rows_are_in_no_fold():
    split = split_rows(RowKeys(np.arange(100.0)), CONFIG._replace(test=0.2))
    test = split.parts().test
    assert len(test) == 20
    assert all(fold.test.equal(test) for fold in split.fold_parts())


def test_a_unit_stays_on_one_side_for_every_model():
    units = np.random.default_rng(0).integers(60, size=400)
    for fold in split_rows(RowKeys(np.arange(400.0), units=units), CONFIG).fold_parts():
        assert sum(len(set(units[rows.numpy()])) for rows in fold) == len(set(units))


def test_copies_stay_in_one_fold_and_calibrate_once():
    values = np.tile(np.random.default_rng(0).normal(size=100), 3)
    folds = split_rows(RowKeys(values, duplicate_keys=[values**2]), CONFIG).fold_parts()
    assert sum(len(fold.calibration) for fold in folds) == 100
    for fold in folds:
        assert len(fold.training) == 3 * 70
        assert not set(values[fold.training.numpy()]) & set(values[fold.calibration.numpy()])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"folds": 1}, "from 2 to 50, such as 5, got 1"),
        ({"folds": 2.5}, "whole number"),
        ({"folds": "5"}, "whole number"),
        ({"folds": 5, "time": "sold"}, "folds cannot be combined with time"),
        ({"folds": 5, "calibration_size": 9}, "folds cannot be combined with calibration_size"),
        ({"folds": 5, "calibration_path": "a.csv"}, "cannot be combined with calibration_path"),
        ({"folds": 50}, "too small for 50 folds: it has 40 rows"),
    ],
)
def test_what_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        TabularDataModule(homes(40).drop("id"), "price", **settings).setup()
