"""The classical forecast of hours that differ from one weekday to the next."""

import numpy as np
import pytest

from cirlight.timeseries import smoothing
from cirlight.timeseries.history import History, keys_of
from cirlight.timeseries.profiles import Profiles, better_than_smoothing

WEEK = 168
HOURS = np.arange(8 * WEEK)
NOISE = np.random.default_rng(0).normal(0, 1, len(HOURS))
EVERY_DAY = 100 + 50 * (HOURS % 24 == 8)
WORKDAYS = 100 + 50 * (HOURS % 24 == 8) * (HOURS % WEEK < 120) + 30 * (HOURS % WEEK >= 120)
LEADS = np.arange(1, WEEK + 25)


def history_of(values):
    return History([""], keys_of(np.zeros(len(values), int), HOURS[: len(values)]), values)


def forecast(values, origin):
    history = history_of(values)
    origins = np.full(len(LEADS), origin)
    smoothed = smoothing.smooth(history, 24, origins, LEADS)
    return Profiles(WEEK, persistence=0.5).forecast(history, origins, LEADS, smoothed), smoothed


def test_they_are_used_only_where_the_weekdays_differ():
    assert better_than_smoothing([24, WEEK], 24, history_of(WORKDAYS + NOISE)).season == WEEK
    assert better_than_smoothing([24, WEEK], 24, history_of(EVERY_DAY + NOISE)) is None
    assert better_than_smoothing([24], 24, history_of(WORKDAYS + NOISE)) is None


def test_they_foresee_the_weekend_and_read_no_later_value():
    origin = 6 * WEEK
    values = WORKDAYS + NOISE
    found, _ = forecast(values, origin)
    assert abs(found.mean - WORKDAYS[origin + LEADS]).max() < 3
    assert found.deviation[-1] == pytest.approx(1.1, rel=0.3)
    changed, _ = forecast(np.where(origin < HOURS, -1e6, values), origin)
    assert np.array_equal(changed, found)


def test_they_follow_a_new_level_within_a_cycle():
    origin = 6 * WEEK
    found, _ = forecast(WORKDAYS + NOISE + 40 * (origin - WEEK < HOURS), origin)
    errors = found.mean - WORKDAYS[origin + LEADS]
    assert errors.mean() == pytest.approx(40, rel=0.3)


def test_a_young_series_is_smoothed():
    found, smoothed = forecast(WORKDAYS + NOISE, origin=100)
    assert np.array_equal(found, smoothed)
