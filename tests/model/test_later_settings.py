"""A setting that is given to a stored model takes effect or is refused."""

from pathlib import Path

import polars as pl
import pytest
import torch

from cirlight import CirlightWarning, CIRRegressor, ConformalHead, InputError

STORED = Path(__file__).parents[1] / "stored" / "format-2"
EDGES = torch.linspace(0, 1, 21).expand(200, -1)
Y = torch.linspace(0, 1, 200)


@pytest.mark.parametrize(
    ("name", "rows"), [("weights", "new"), ("updated", "new"), ("time", "later")]
)
def test_a_confidence_that_could_not_hold_is_refused(name, rows):
    with pytest.raises(InputError, match="confidence"):
        CIRRegressor.load_from_checkpoint(STORED / f"{name}.ckpt", confidence=0.9)
    model = CIRRegressor.load_from_checkpoint(STORED / f"{name}.ckpt")
    model.head.confidence = 0.9
    with pytest.raises(InputError, match="confidence"):
        model.predict_interval(STORED / f"{rows}.csv")


def test_a_new_head_keeps_its_confidence_or_refuses_the_state():
    plain = ConformalHead(method="cqr").calibrate(EDGES, Y)
    sure = ConformalHead(confidence=0.99)
    sure.load_state_dict(plain.state_dict())
    assert (sure.interval(EDGES).diff() > plain.interval(EDGES).diff()).all()
    with pytest.raises(InputError, match="confidence cannot be combined"):
        ConformalHead(confidence=0.99).load_state_dict(plain.update(EDGES, Y).state_dict())


def test_a_state_does_not_replace_a_given_alpha_in_silence():
    with pytest.warns(CirlightWarning, match=r"alpha=0.05 gives way to the alpha=0.1"):
        ConformalHead(0.05).load_state_dict(ConformalHead().calibrate(EDGES, Y).state_dict())


def test_a_wrong_setting_on_a_loaded_head_is_refused(model, trained):
    model.head.alpha = 90
    with pytest.raises(InputError, match="alpha must lie"):
        model.predict_interval(trained / "new.csv")


def test_a_model_recovers_from_an_update_in_the_wrong_unit(model, trained):
    new = pl.read_csv(trained / "new.csv")
    before = model.predict_interval(new).diff().mean()
    with pytest.warns(CirlightWarning, match="Of 150 new targets, 150 lie far outside"):
        model.update(new[:150].with_columns(pl.col("price") * 100))
    assert model.update(new[150:]).predict_interval(new).diff().mean() < 4 * before
