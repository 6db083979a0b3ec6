"""Input past a limit is refused before it costs memory."""

import gzip
import sys
import zipfile
from pathlib import Path

import polars as pl
import pytest
import torch
import xlsxwriter

from cirlight import InputError, TabularDataModule
from cirlight.common import limits
from tests.support import python

# Opens each file with 400 MiB to spare, and prints why it is refused.
CAPPED = """
import gc, re, resource, sys
gc.disable()  # its sweeps would take a third of the time of the imports
from cirlight import CIRRegressor, InputError, TabularDataModule
gc.freeze()
gc.enable()

TabularDataModule(sys.argv[1], "price").setup()  # thread pools start before the cap
used = int(re.search(r"VmData:\\s+(\\d+)", open("/proc/self/status").read())[1]) * 1024
resource.setrlimit(resource.RLIMIT_DATA, (used + 400 * 2**20,) * 2)
for name in sys.argv[2:]:
    try:
        if name.endswith(".ckpt"):
            CIRRegressor.load_from_checkpoint(name)
        TabularDataModule(name, "y").setup()
    except InputError as error:
        print(error)
"""


def write_oversized_tables():
    sixteen_mebibytes = gzip.compress(b"1,2\n" * 2**22)
    Path("bomb.csv.gz").write_bytes(gzip.compress(b"x,y\n") + sixteen_mebibytes * 50)
    Path("wide.csv").write_text(("1," * 3_000_000 + "y\n") * 2)
    Path("line.csv").write_text("x,y\n" + "a" * 20_000_000)
    Path("cell.csv").write_text("x,y\n1,2\n" + "a" * 1_000_001 + ",3\n")
    with xlsxwriter.Workbook("far.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write(0, 0, "y")
        sheet.write(1_000_000, 16_000, 1)


def write_oversized_checkpoints(original):
    stored = torch.load(original, weights_only=True)
    stored["hyper_parameters"]["hidden_size"] = 16_000
    torch.save(stored, "claim.ckpt")
    stored["state_dict"]["model.network.hidden.0.weight"] = torch.zeros(1).expand(10**5, 10**5)
    torch.save(stored, "view.ckpt")
    with (
        zipfile.ZipFile("bomb.ckpt", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("archive/data.pkl", "w") as member,
    ):
        for _ in range(260):
            member.write(bytes(2**20))


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_input_past_a_limit_is_refused_under_a_memory_cap(trained):
    write_oversized_tables()
    write_oversized_checkpoints(trained / "model.ckpt")
    expected = {
        "bomb.csv.gz": "unpacks to more than",
        "wide.csv": "3,000,001 columns",
        "line.csv": "line over the limit",
        "cell.csv": "line 3: a cell is over the limit",
        "far.xlsx": "1,000,001 rows by 16,001 columns",
        "claim.ckpt": "does not hold",
        "view.ckpt": "claims more values",
        "bomb.ckpt": "unpacks to more than",
    }
    result = python("-c", CAPPED, trained / "homes.csv", *expected)
    assert result.status == 0, result.err
    for line, message in zip(result.out.splitlines(), expected.values(), strict=True):
        assert message in line


def test_too_many_categories(monkeypatch):
    monkeypatch.setattr(limits, "CATEGORIES", 50)
    frame = pl.DataFrame({"x": range(200), "y": range(200)})
    with pytest.raises(InputError, match="120 categories, and the limit is 50"):
        TabularDataModule(frame, "y", categorical="x").setup()
