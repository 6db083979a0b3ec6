"""`predict` into a folder, in which each process writes a part."""

from pathlib import Path

import fsspec
import polars as pl
import pytest

from cirlight import InputError
from cirlight.cli import predicting
from cirlight.cli.options import COMMANDS
from cirlight.data.reader import Reader
from cirlight.io.sources import open_table
from tests.support import homes, in_threads, write_shards


def predict(model, processes, source, folder="out/"):
    flags = {**COMMANDS["predict"].defaults, "output": folder, "keep": ["id"]}

    def work(team):
        reader = Reader(source, model.model.schema, labelled=False)
        predicting.predict(model.model, reader, flags, predicting.Process(team))

    in_threads(processes, work)
    return open_table(folder).whole().frame


@pytest.mark.parametrize("folder", ["out/", "memory://parts/"])
def test_the_parts_are_in_the_input_s_order_and_replace_older_ones(folder, model):
    rows = homes(501, seed=1)
    source = write_shards(rows, "rows", [1, 400, 100])
    for processes in (3, 2):
        written = predict(model, processes, source, folder)
        assert written["id"].equals(rows["id"])
        assert written["lower", "upper"].rows() == list(
            map(tuple, model.predict_interval(rows).tolist())
        )
        system, path = fsspec.url_to_fs(folder)
        assert len(system.find(path)) == processes


def test_there_may_be_more_processes_than_rows(model):
    homes(2).write_csv("rows.csv")
    assert predict(model, 3, "rows.csv")["id"].to_list() == ["000000", "000001"]


def test_a_bad_cell_in_one_share_leaves_all_old_parts(model):
    rows = homes(100).cast({"area": pl.String})
    old = predict(model, 2, rows)
    bad = rows.reverse().with_columns(rows["area"].clone().scatter(90, "ask"))
    with pytest.raises(InputError, match="row 91, column 'area'"):
        predict(model, 2, bad)
    assert open_table("out").whole().frame.equals(old)
    assert len(list(Path("out").iterdir())) == 2


@pytest.mark.parametrize(
    ("folder", "message"),
    [("rows/", "which is an input"), ("rows/out/", "lies within rows"), ("./", "no part of an")],
)
def test_a_folder_with_other_files_is_refused(folder, message, trained, cli):
    Path("rows").mkdir()
    homes(10).write_parquet("rows/part-00000.parquet")
    words = ["predict", "--ckpt_path", trained / "model.ckpt", "--data.path", "rows", "--output"]
    assert message in cli(*words, folder).err
    assert cli(*words, "out/").status == 0
    assert len(pl.read_parquet("out/part-00000.parquet")) == 10
