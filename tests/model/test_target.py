import numpy as np
import polars as pl
import pytest

from cirlight.evaluation.metrics import covered
from tests.support import fit


def line(rows, seed=0):
    random = np.random.default_rng(seed)
    a, b = random.uniform(0, 4, (2, rows))
    return pl.DataFrame({"a": a, "b": b, "y": 3 * a - b + random.normal(0, 0.3, rows)})


@pytest.mark.parametrize(("outlier", "every"), [(1e9, 100), (-9999, 40), (1e35, 500)])
def test_outlying_targets_are_pointed_out_and_set_no_width(outlier, every, notes):
    frame = line(1500).with_columns(
        y=pl.when(pl.row_index() % every > 0).then("y").otherwise(outlier)
    )
    model, new = fit(frame, "y", epochs=15)[0], line(1000, 1)
    bounds = model.predict_interval(new)
    assert f"such as {outlier:.10g}" in notes.text
    assert covered(bounds, new["y"].to_torch()).float().mean() > 0.86
    assert bounds.diff().mean() < 1.6  # the noise alone takes 0.99


@pytest.mark.parametrize("method", ["cir+", "cir_set", "cqr"])
def test_no_negative_bound_until_calibration_shows_negative_targets(method, cli):
    frame = line(400).with_columns(pl.col("y").clip(0))
    model, _ = fit(frame, "y", method=method, epochs=1, output="m.ckpt")
    assert model.predict_interval(line(500, 1), alpha=0.02).min() == 0

    shifted = line(500, 2).with_columns(pl.col("y") - 6)
    shifted.write_csv("t.csv")
    cli("calibrate", "--ckpt_path", "m.ckpt", "--data.path", "t.csv", "--output", "c.ckpt")
    bounds = type(model).load_from_checkpoint("c.ckpt").predict_interval(shifted)
    assert covered(bounds, shifted["y"].to_torch()).float().mean() >= 0.9


def test_a_trend_is_carried_a_little_past_the_training_range():
    def frame(rows, low, high):
        random = np.random.default_rng(rows)
        parts = random.uniform(low, high, (rows, 3))
        return pl.DataFrame(parts).with_columns(
            y=parts @ [3, -1, 10] + random.normal(size=rows) / 4
        )

    model, _ = fit(frame(1000, 0, 4), "y", epochs=10)
    for new in (frame(999, 0, 4), frame(500, 4, 4.3)):
        bounds = model.predict_interval(new)
        assert covered(bounds, new["y"].to_torch()).float().mean() > 0.8
        assert bounds.diff().mean() == pytest.approx(3.29 / 4, rel=0.2)


def test_a_model_that_gives_only_points_is_a_column():
    def frame(rows, seed):
        random = np.random.default_rng(seed)
        theirs, kind = 100 * random.lognormal(size=rows), random.integers(2, size=rows)
        return pl.DataFrame(
            {
                "theirs": theirs,
                "kind": kind,
                "y": theirs + random.normal(size=rows) * (1 + 4 * kind),
            }
        )

    new = frame(1000, 1)
    bounds = fit(frame(1000, 0), "y", epochs=15)[0].predict_interval(new)
    assert covered(bounds, new["y"].to_torch()).float().mean() > 0.86
    assert bounds.diff().mean() < 1.25 * 3.29 * 3  # what the noise alone takes
