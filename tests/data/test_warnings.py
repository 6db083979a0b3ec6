"""What threatens coverage or loses data is a warning, and its remedy ends it.

Any other warning fails a test, so a call outside `pytest.warns` shows that there is none.
"""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from cirlight import CirlightWarning, TabularDataModule
from cirlight.data import streaming
from cirlight.data.drift import drifts
from tests.io.helpers import written

ROWS = 600
DAYS = np.arange(ROWS)
A, B, NOISE, STEPS = np.random.default_rng(0).normal(size=(4, ROWS))
TABLE = pl.DataFrame({"a": A, "y": A + NOISE})
DATED = TABLE.with_columns(day=DAYS.astype("datetime64[D]"), y=pl.col("y") + DAYS / 100)


def read(source, **settings):
    TabularDataModule(source, "y", **settings).setup()


@pytest.mark.parametrize(
    "y",
    [
        NOISE + DAYS / 400,
        NOISE + 0.2 * STEPS.cumsum(),
        NOISE + 4 * (DAYS > 570),
        NOISE * (1 + DAYS / 200),
        50 * A + 20 * abs(B) + 30 * A * B + NOISE + DAYS / 200,
    ],
    ids=["trend", "random walk", "late jump", "spread", "hidden"],
)
def test_a_drift_is_found_in_any_order_of_the_rows(y):
    order = np.random.default_rng(1).permutation(ROWS)
    assert drifts(DAYS[order], y[order], [A[order], B[order]])
    assert not drifts(DAYS[order], y, [A, B])


@pytest.mark.parametrize(
    "y",
    [np.zeros(ROWS), 2 * A, A > 1, np.exp(3 * NOISE), NOISE + 3 * (DAYS % 7 == 0)],
    ids=["constant", "no noise", "ties", "long tail", "weekly"],
)
def test_a_steady_target_does_not_drift(y):
    assert not drifts(DAYS.astype("datetime64[D]"), y, [A, B])


def test_copies_are_no_evidence_of_a_drift():
    rows = np.repeat(np.arange(60), 10)
    assert not drifts(DAYS[rows], NOISE[rows], [A[rows]])


SUSPECT = {
    "drift": (DATED, "drifts along 'day'.*time='day'", {"time": "day"}),
    "unit": (TABLE.with_columns(shop=DAYS // 6), "unit='shop'", {"unit": "shop"}),
    "free text": (
        TABLE.with_columns(remark=pl.format("sold at {} today", "a")),
        "Left out 'remark'",
        {"ignore": "remark"},
    ),
    "spellings": (
        TABLE.with_columns(gene=np.array(["AA", "Aa", "aa"])[DAYS % 3]),
        "'AA', 'Aa', 'aa' count as one",
        {"categorical": "gene"},
    ),
    "a label as missing": (
        TABLE.with_columns(pain=np.array(["None", "", "Sharp"])[DAYS % 3]),
        "'None' count as missing",
        {"missing": "None"},
    ),
    "a copy": (
        TABLE.with_columns(paid=pl.when(pl.row_index() > 9).then("y").cast(pl.Float32)),
        "'paid' is a copy of the target",
        {"ignore": "paid"},
    ),
}


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("kind", SUSPECT)
def test_a_warning_names_a_remedy_that_ends_it(kind, streamed, monkeypatch):
    frame, message, remedy = SUSPECT[kind]
    if streamed:
        monkeypatch.setattr(streaming, "LARGE_CELLS", 0)
    source = written(frame.write_csv())
    with pytest.warns(CirlightWarning, match=message):
        read(source)
    read(source, **remedy)


def test_ignoring_the_dates_does_not_end_a_drift():
    with pytest.warns(CirlightWarning, match="drifts along 'day'"):
        read(DATED.cast({"day": pl.String}), ignore="day")


@pytest.mark.parametrize("index_of", [pd.date_range, pd.period_range])
def test_a_drift_along_an_index_of_dates(index_of):
    frame = DATED.drop("day").to_pandas().set_index(index_of("2020-01-01", periods=ROWS))
    frame.iloc[3, 1] = np.nan
    with pytest.warns(CirlightWarning, match="drifts along the index.*name the index"):
        read(frame)
    read(frame.rename_axis("day"), time="day")


def test_harmless_columns_are_only_noted(notes):
    read(
        TABLE.with_columns(
            day=DATED["day"],
            order=pl.format("N{}", pl.row_index()),
            empty=None,
            town=np.array(["York", " York ", "Bath", "n/a", ""])[DAYS % 5],
        )
    )
    assert "though 'day' holds dates" in notes.text
    assert "Left out 'order', 'empty'" in notes.text
