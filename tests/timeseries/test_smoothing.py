"""The classical forecast, and the history that it is made from."""

import numpy as np
import pytest

from cirlight.timeseries import smoothing
from cirlight.timeseries.history import History, Targets, keys_of

T = np.arange(260)
NOISE = np.random.default_rng(0).normal(size=len(T))
SEASON = np.array([12, -3, 0, -9])[T % 4]
LEADS = np.arange(1, 9)


def history_of(*series):
    """Each series starts at step 0. NaN is a skipped step."""
    keys = np.concatenate([keys_of(np.array(i), np.arange(len(y))) for i, y in enumerate(series)])
    values = np.concatenate(series)
    targets = Targets(keys, values, np.zeros(len(keys)), np.zeros((len(keys), 0)))
    known = Targets(*(part[~np.isnan(values)] for part in targets))
    return History([str(i) for i in range(len(series))]).with_targets(known)


def ahead(values):
    history = history_of(values)
    return smoothing.smooth(history, 4, np.full(len(LEADS), len(history.keys) - 1), LEADS)


def at_every_origin(history, series=0):
    """The (3, targets) means, deviations and counts, two steps ahead."""
    origins = np.flatnonzero(history.series == series)
    return np.stack(smoothing.smooth(history, 4, origins, np.full(len(origins), 2)))


SHAPES = {
    "level": np.full(len(T), 100),
    "trend": 100 + 3 * T,
    "fall through zero": 100 - 2 * T,
    "season": 100 + SEASON,
    "trend and season": 100 + 3 * T + SEASON,
    "new level": 100 + SEASON + 80 * (T >= 36),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("known", [60, 250])
def test_it_follows_a_series_to_within_a_few_times_its_noise(shape, known):
    truth = SHAPES[shape]
    mean = ahead((truth + NOISE)[:known]).mean
    np.testing.assert_allclose(mean, truth[known - 1 + LEADS], atol=4)


def test_it_follows_growth_in_proportion():
    truth = 1.05**T * (100 + 3 * SEASON)
    mean = ahead((truth * (1 + NOISE / 100))[:60]).mean
    np.testing.assert_allclose(mean, truth[59 + LEADS], rtol=0.05)


def test_a_new_level_shows_within_two_seasons():
    truth = 100 + SEASON - 70 * (T >= 150)
    np.testing.assert_allclose(ahead((truth + NOISE)[:158]).mean, truth[157 + LEADS], atol=70 / 4)


def test_the_deviation_is_that_of_the_errors():
    assert ahead(100 + 2 * NOISE).deviation == pytest.approx(2, rel=0.4)
    of_a_walk = ahead(100 + NOISE.cumsum()).deviation
    assert of_a_walk == pytest.approx(np.sqrt(LEADS), rel=0.5)


def test_calm_after_a_slump_narrows_the_deviation_again():
    calm = 100 + SEASON + NOISE
    slump = calm - 60 * ((T >= 150) & (T < 160))
    assert ahead(slump[:164]).deviation[0] > 2 * ahead(calm[:164]).deviation[0]
    assert ahead(slump).deviation[0] < 2 * ahead(calm).deviation[0]


def test_a_skipped_step_does_not_shift_the_season():
    truth = 100 + SEASON
    values = np.where(np.isin(T, [20, 53, 54, 57]), np.nan, truth + NOISE)
    np.testing.assert_allclose(ahead(values[:60]).mean, truth[59 + LEADS], atol=4)


@pytest.mark.parametrize("value", [0.0, 5.0, -1e12])
@pytest.mark.parametrize("count", [1, 30])
def test_a_constant_series_stays_constant(value, count):
    smoothed = ahead(np.full(count, value))
    assert smoothed.mean == pytest.approx(value)
    assert smoothed.deviation == pytest.approx(0, abs=1e-6 * abs(value) + 1e-12)


@pytest.mark.parametrize("later", [1e9, -5.0, np.nan])
def test_it_depends_on_no_later_value(later):
    values = 100 + SEASON + NOISE
    ours = at_every_origin(history_of(values))
    theirs = at_every_origin(history_of(np.where((T >= 130) & (T < 140), later, values)))
    np.testing.assert_array_equal(ours[:, :130], theirs[:, :130])
    assert ours[0, 130] != theirs[0, 130]


def test_series_do_not_affect_each_other(monkeypatch):
    ours = 100 + SEASON + NOISE
    alone = at_every_origin(history_of(ours))
    history = history_of(-1e6 * NOISE[:33], ours, np.zeros(7), 1e9 + T)
    every = np.arange(len(history.keys))[::-1]
    for runs_at_once in (2, 100):
        monkeypatch.setattr(smoothing, "RUNS_AT_ONCE", runs_at_once)
        together = np.stack(smoothing.smooth(history, 4, every, np.full(len(every), 2)))
        np.testing.assert_array_equal(together[:, ::-1][:, history.series == 1], alone)


@pytest.mark.parametrize("count", [1, 5, 48])
def test_a_rolling_mean_stays_within_its_series(count):
    series = [NOISE[:3], NOISE[3:70], NOISE[70:80]]
    history = history_of(*series)
    expected = [y[:end][-count:].mean() for y in series for end in range(1, len(y) + 1)]
    np.testing.assert_allclose(history.rolling_means(history.values, count), expected)
