"""An output is never one of the inputs."""

import os
import zipfile
from pathlib import Path

import pytest

from cirlight import InputError
from cirlight.common.files import check_output, files_of

SPELLINGS = [
    "rows/a.csv",
    "./link.csv",
    "hard.csv",
    "~/rows/a.csv",
    "file://{here}/rows/a.csv",
    "file://~/link.csv",
    "local://rows/a.csv",
    "simplecache::file://{here}/rows/a.csv",
    "dir://a.csv::file://{here}/rows",
]


@pytest.fixture(autouse=True)
def _table(isolated, monkeypatch):
    monkeypatch.setenv("HOME", os.getcwd())
    Path("rows").mkdir()
    Path("rows/a.csv").write_text("rows")
    Path("link.csv").symlink_to("rows/a.csv")
    os.link("rows/a.csv", "hard.csv")


@pytest.mark.parametrize("output", [*SPELLINGS, "absent/../rows/a.csv"])
def test_an_input_is_never_the_output_under_any_name(output):
    for source in [*SPELLINGS, "rows", "r*/*.csv", "."]:
        inputs = [None, source.format(here=os.getcwd())]
        check_output("other.csv", inputs)
        with pytest.raises(InputError, match="also an input"):
            check_output(output.format(here=os.getcwd()), inputs)


@pytest.mark.parametrize(
    "output", ["memory:///a/m", "memory://a//m", "memory://a/./m", "filecache::memory://a/m"]
)
def test_nor_under_any_spelling_of_its_url(output):
    check_output(output, ["memory://b/m", "/a/m"])
    with pytest.raises(InputError, match="also an input"):
        check_output(output, ["memory://a/m"])


def test_nor_is_the_archive_that_holds_an_input():
    with zipfile.ZipFile("models.zip", "w") as archive:
        archive.writestr("m.ckpt", "weights")
    with pytest.raises(InputError, match="also an input"):
        check_output("models.zip", ["zip://m.ckpt::file://models.zip"])


@pytest.mark.parametrize("folder", [".", "../rows", "~/rows", "*"])
def test_bookkeeping_files_are_no_part_of_a_table(folder, monkeypatch):
    monkeypatch.chdir("rows")
    Path("_temporary").mkdir()
    for name in ("_SUCCESS", ".a.csv.crc", "_temporary/b.csv"):
        Path(name).touch()
    assert [file.name for file in files_of(folder)] == ["a.csv"]
