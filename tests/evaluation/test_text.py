import warnings

import pytest

from cirlight import CirlightWarning
from cirlight.evaluation.text import held_out, held_out_figures, render, warn_of_drift
from tests.evaluation.examples import backtest_figures, grouped_figures


def test_only_the_largest_groups_are_shown():
    lines = render(grouped_figures([f"shop\t{i}" for i in range(32)])).splitlines()
    names = [line[:23].strip() for line in lines if line.startswith("shop")]
    assert names == ["shop?31 *", *(f"shop?{i}" for i in range(30, 1, -1))]
    assert lines[-2].startswith("… and 2 smaller groups")
    assert lines[-1].startswith("* Too few calibration rows")


def test_a_checkpoint_keeps_what_its_summary_needs():
    figures = backtest_figures(hits_without_updates=100)
    kept = held_out_figures(figures)
    assert "by_time" not in kept
    assert held_out(kept) == held_out(figures)
    assert held_out(kept).endswith("Without updates, 50.0% would have been covered.")


def test_only_a_large_shortfall_is_called_a_drift():
    with pytest.warns(CirlightWarning, match="would have covered only 50%"):
        warn_of_drift(backtest_figures(hits_without_updates=100))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warn_of_drift(backtest_figures(hits_without_updates=172))
        warn_of_drift(grouped_figures(["a", "b"]))


def test_the_worst_slab_of_a_few_rows_is_not_shown():
    few = backtest_figures(hits_without_updates=180) | {"worst_slab_coverage": 0.5}
    assert "Worst-slab coverage    too few rows" in render(few)
    assert "Worst-slab coverage    50.0%" in render(few | {"rows": 2000})
