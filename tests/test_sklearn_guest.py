"""A fit leaves the process as it found it."""

import os
import signal
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.optim.optimizer import register_optimizer_step_post_hook

from cirlight import CIRRegressor, InputError, IntervalRegressor
from tests.support import ROOT, homes, sales

HOMES = homes(200).drop("id")
X, Y = HOMES.drop("price"), HOMES["price"]


def bounds(**settings):
    estimator = IntervalRegressor(hidden_size=8, max_epochs=1, random_state=0, **settings)
    return estimator.fit(X, Y).predict_interval(X)


def after_each_step(action):
    return register_optimizer_step_post_hook(lambda *_: action())


def surroundings():
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    return handlers, dict(os.environ), list(warnings.filters), torch.get_rng_state().tolist()


@pytest.fixture(scope="module")
def alone():
    return bounds()


def test_ctrl_c_is_a_keyboard_interrupt_and_a_refusal_changes_nothing():
    def interrupt(*_):
        raise KeyboardInterrupt

    before = surroundings()
    with after_each_step(interrupt), pytest.raises(KeyboardInterrupt):
        bounds()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(CIRRegressor, "prepare", interrupt)
        with pytest.raises(KeyboardInterrupt):
            bounds()
    with pytest.raises(InputError):
        bounds(unit="nobody")
    assert surroundings() == before


def test_sigterm_stays_the_program_s_in_a_slurm_job(alone, monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "8")
    monkeypatch.setenv("SLURM_JOB_NAME", "job")
    Path("hpc_ckpt_1.ckpt").write_text("another run's")
    handlers = set()
    with after_each_step(lambda: handlers.add(signal.getsignal(signal.SIGTERM))):
        assert np.array_equal(bounds(), alone)
    assert handlers == {signal.getsignal(signal.SIGTERM)}


def test_fits_in_step_with_each_other_and_with_other_draws_are_reproducible(alone):
    filters, in_step, draws = list(warnings.filters), threading.Barrier(2, timeout=60), []

    def step():
        in_step.wait()
        draws.append(float(torch.rand(())))

    with after_each_step(step), ThreadPoolExecutor(2) as pool:
        fits = [pool.submit(bounds) for _ in range(2)]
    assert all(np.array_equal(each.result(), alone) for each in fits)
    torch.manual_seed(0)
    assert sorted(draws) == sorted(float(torch.rand(())) for _ in draws)
    assert warnings.filters == filters


def test_a_thread_that_starts_during_a_fit_gets_the_usual_number_of_threads(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS")
    counts = set()

    def count():
        with ThreadPoolExecutor(1) as pool:
            counts.add((torch.get_num_threads(), pool.submit(torch.get_num_threads).result()))

    torch.set_num_threads(2)
    try:
        with after_each_step(count):
            bounds()
        assert (counts, torch.get_num_threads()) == ({(1, 2)}, 2)
    finally:
        torch.set_num_threads(1)


@pytest.mark.filterwarnings("ignore::cirlight.errors.CirlightWarning")
def test_the_default_dtype_changes_no_number(alone, forecaster):
    def of_stored_models():
        oldest = CIRRegressor.load_from_checkpoint(ROOT / "tests/stored/format-1/plain.ckpt")
        updated = CIRRegressor.load_from_checkpoint(forecaster).update(sales(110)[-30:])
        rows = ROOT / "tests/stored/format-1/new.csv"
        return oldest.predict_interval(rows).tolist(), updated.forecast().rows()

    expected, before = of_stored_models(), surroundings()
    torch.set_default_dtype(torch.float64)
    try:
        assert np.array_equal(bounds(), alone)
        assert of_stored_models() == expected
        assert (torch.get_default_dtype(), surroundings()) == (torch.float64, before)
    finally:
        torch.set_default_dtype(torch.float32)
