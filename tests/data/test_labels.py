"""Declared labels stay apart, and no spelling is guessed in silence."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from cirlight import CirlightWarning, InputError, TabularDataModule
from cirlight.data import streaming
from cirlight.data.reader import read_features
from tests.io.helpers import written

LABELS = ["3.1", "3.10", "AB", "Ab", "High", "None", "Unknown"]


def table(labels, rows=140):
    """The `labels` in turn, and a target."""
    y = np.random.default_rng(0).normal(size=rows)
    return pl.DataFrame({"grade": [labels[row % len(labels)] for row in range(rows)], "y": y})


def as_arff(frame):
    header = f"@relation r\n@attribute grade {{{','.join(LABELS)}}}\n@attribute y real\n@data\n"
    return written(header + frame.write_csv(include_header=False, null_value="?"))


def codes(schema, cells):
    return read_features({"grade": cells}, schema)[:, 0].nan_to_num(-9).int().tolist()


@pytest.fixture(scope="module")
def schema():
    return TabularDataModule(table(LABELS), "y", categorical="grade").schema


DECLARED = {
    "pandas": lambda frame: (frame.to_pandas().astype({"grade": "category"}), {}),
    "enum": lambda frame: (frame.cast({"grade": pl.Enum(LABELS)}), {}),
    "polars": lambda frame: (frame.cast({"grade": pl.Categorical}), {"missing": "-200"}),
    "arrow": lambda frame: (
        pa.table({"grade": pa.array(frame["grade"]).dictionary_encode(), "y": frame["y"]}),
        {},
    ),
    "arff": lambda frame: (as_arff(frame), {}),
    "setting": lambda frame: (written(frame.write_csv()), {"categorical": "grade"}),
    "nullable": lambda frame: (
        frame.to_pandas().astype({"grade": pd.StringDtype()}),
        {"categorical": "grade"},
    ),
}


@pytest.mark.parametrize("way", DECLARED)
def test_declared_labels_stay_apart(way):
    source, settings = DECLARED[way](table([*LABELS, None]))
    schema = TabularDataModule(source, "y", **settings).schema
    assert schema.features[0].categories == LABELS
    assert codes(schema, [*LABELS, None]) == [0, 1, 2, 3, 4, 5, 6, -9]


def test_another_spelling_matches_the_one_label_that_it_fits(schema):
    assert codes(schema, [" HIGH", "none", "n/a", "Low"]) == [4, 5, -9, -1]


def test_a_spelling_that_fits_several_labels_is_not_guessed(schema):
    with pytest.warns(CirlightWarning, match="'ab' could be several"):
        assert codes(schema, ["ab", "Ab"]) == [-1, 3]
    with pytest.raises(InputError, match="'3.1' could be several.*as text"):
        codes(schema, [3.1])


def test_two_spellings_of_one_declared_label_draw_a_warning(schema):
    with pytest.warns(CirlightWarning, match="'High', 'high' count as one"):
        assert codes(schema, ["High", "high"]) == [4, 4]


def test_a_files_one_mark_for_a_missing_value_is_no_label():
    schema = TabularDataModule(table(["7", "8", "NA"]), "y", categorical="grade").schema
    assert codes(schema, [7, 8, None]) == codes(schema, ["7", "8", "NA"]) == [0, 1, -9]


@pytest.mark.parametrize("large_cells", [0, 10**6], ids=["streamed", "in memory"])
def test_declared_units_stay_apart(large_cells, monkeypatch):
    monkeypatch.setattr(streaming, "LARGE_CELLS", large_cells)
    names = [f"{letter}{number}" for letter in "pP" for number in range(10)]
    source = written(table(names).with_columns(a=pl.row_index() / 7).write_csv())
    split = TabularDataModule(source, "y", unit="grade", categorical="grade").table
    assert len(split.rows.x[:, 0].unique()) == 20
    assert split.sets["training"].x[:, 0].unique().tolist() == split.fingerprint.units
