"""Every container and format gives the table that it holds."""

import collections
import dataclasses
import gzip
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import torch
import xlsxwriter
from pyarrow import feather

from cirlight import CirlightWarning, InputError
from cirlight.common import limits
from cirlight.common.files import check_output
from cirlight.io import table as tables
from cirlight.io.formats import json_records
from cirlight.io.sources import open_table
from tests.io.helpers import (
    HOMES,
    ZONE,
    assert_reads_as,
    assert_same,
    assert_same_rows,
    fitted,
    read,
    written,
)
from tests.support import fit, homes

BACKWARDS = HOMES.select(reversed(HOMES.columns))
Row = collections.namedtuple("Row", BACKWARDS.columns)
Record = dataclasses.make_dataclass("Record", BACKWARDS.columns)

CONTAINERS = {
    "Arrow table": lambda frame: frame.to_arrow(),
    "Arrow batch": lambda frame: frame.rechunk().to_arrow().to_batches()[0],
    "Arrow reader": lambda frame: frame.to_arrow().to_reader(),
    "lazy frame": lambda frame: frame.lazy(),
    "dict of series": lambda frame: frame.to_dict(),
    "dict of lists": lambda frame: frame.to_dict(as_series=False),
    "dict of arrays": lambda frame: {name: frame[name].to_numpy() for name in frame.columns},
    "dict of dicts": lambda frame: frame.to_pandas().to_dict(),
    "pandas on Arrow": lambda frame: frame.to_pandas(use_pyarrow_extension_array=True),
    "structured array": lambda frame: frame.to_pandas().to_records(index=False),
    "tuple of dicts": lambda frame: tuple(frame.to_dicts()),
    "named tuples": lambda frame: [Row(*row) for row in frame.rows()],
    "dataclasses": lambda frame: [Record(*row) for row in frame.rows()],
    "pandas rows": lambda frame: [row for _, row in frame.to_pandas().iterrows()],
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_named_columns_are_matched_by_name(container):
    assert_same(read(CONTAINERS[container](BACKWARDS)), read(HOMES))


def test_one_row_with_names():
    frame = BACKWARDS.with_columns(area=1.234)  # as text, it could be 1,234
    for row in (frame.row(5, named=True), frame.to_pandas().iloc[5], Row(*frame.row(5))):
        assert_same(read(row), read(frame)[5:6])
    with pytest.raises(InputError, match="one length, got 2 and 3"):
        read({"a": [1, 2], "b": [1, 2, 3]})
    with pytest.raises(InputError, match="must have named columns"):
        read(pa.array([1, 2]))


def test_sparse_matrices_are_read():
    like = HOMES.select("area", "zone", "price")
    dense = like.drop("price").to_numpy()
    for rows in (scipy.sparse.csr_matrix(dense), torch.tensor(dense).to_sparse()):
        assert_same(read(rows, like), read(like, like))


def test_a_declared_categorical_is_a_category():
    frame = HOMES.to_pandas().astype({"zone": "category", "age": "category"})
    frame.to_parquet("t.parquet")
    frame.to_feather("t.feather")
    expected = fitted(HOMES, categorical=["zone", "age"])
    text = HOMES.with_columns(pl.col("zone", "age").cast(pl.String).cast(pl.Categorical))
    for source in (frame, "t.parquet", "t.feather", pa.table(frame), dict(frame), text):
        actual = fitted(source)
        assert actual.kinds == expected.kinds
        assert_same(actual.x, expected.x)


def test_the_codes_in_a_batch_are_not_taken_for_labels_in_silence():
    frame = homes(300).drop("id").with_columns(pl.col("zone") - 6)
    model, data = fit(frame, "price", data={"categorical": "zone"})
    x = data.train_dataloader().x
    for rows in (x, x.numpy(), x[x[:, ZONE] > 0]):
        with pytest.warns(
            CirlightWarning, match="'zone' were read as labels, but could be the codes"
        ):
            model.predict_quantiles(rows)
    labels = x.numpy() + np.eye(6, dtype="float32")[ZONE]
    assert model.predict_quantiles(labels).equal(model.model.edges(x))


def quoted(value):
    if value is None:
        return "NA"
    text = str(value)
    return f'"{text}"' if " " in text else text


@pytest.mark.parametrize(
    "line",
    [
        lambda cells: "".join(f"{cell:>18}" for cell in cells),
        lambda cells: " ".join(cells),
        lambda cells: "".join(cell + "\t" * (3 - len(cell) // 8) for cell in cells),
        lambda cells: "   ".join(cells[:-1]) + "\t" + cells[-1],
        lambda cells: "  ".join(cell.replace(".", ",") for cell in cells),
    ],
    ids=["right", "one space", "tabs", "mixed", "decimal commas"],
)
@pytest.mark.parametrize("top", ["", "# ", "Homes that were sold in the last two years, by town\n"])
def test_aligned_columns(line, top):
    rows = [HOMES.columns, *([quoted(value) for value in row] for row in HOMES.rows())]
    assert_reads_as(written(top + "\n".join(map(line, rows))))


def test_spaces_within_cells_do_not_make_columns():
    frame = HOMES.select(pl.format("{} m", "area").alias("floor area"), "price")
    for separator in ",\t":
        assert fitted(written(frame.write_csv(separator=separator))).x.shape[1] == 1
    assert_same(read(written(frame.drop("price").write_csv()), frame), read(frame, frame))


def test_folders_and_patterns_of_parts(cli):
    Path("parts/_tmp").mkdir(parents=True)
    for name in ("_SUCCESS", ".part-1.crc", "_tmp/part-0.parquet"):
        Path("parts", name).write_text("no table")
    for i, part in enumerate(HOMES.iter_slices(10)):
        if i == 3:
            part = part.with_columns(pl.col("age").cast(pl.Float64))
        if i == 5:
            part = part.select(reversed(part.columns))
        part.write_parquet(f"parts/part-{i}.parquet")
    for source in ("parts", Path("parts"), "parts/part-*.parquet"):
        assert_reads_as(source)
    with pytest.raises(InputError, match="also an input"):
        check_output("parts/part-2.parquet", ["parts"])
    HOMES.drop("age").write_parquet("parts/part-99.parquet")
    with pytest.raises(InputError, match="part-99.parquet and .* differ in the columns 'age'"):
        fitted("parts")
    Path("empty").mkdir()
    with pytest.raises(InputError, match="holds no files"):
        fitted("empty")


def test_partitions_give_their_column():
    HOMES.to_pandas().to_parquet("homes", partition_cols=["town"], index=False)
    assert_same(read("homes"), read(HOMES.sort("town", maintain_order=True)))


def stream(frame, batch_rows, compression=None):
    """The name of a new file that holds the frame as an Arrow stream."""
    table = frame.to_arrow()
    options = pa.ipc.IpcWriteOptions(compression=compression)
    with pa.ipc.new_stream("t.arrows", table.schema, options=options) as writer:
        writer.write_table(table, batch_rows)
    return "t.arrows"


@pytest.mark.parametrize("compression", [None, "lz4", "zstd"])
def test_feather_and_arrow_streams(compression):
    feather.write_feather(
        HOMES.to_arrow(), "t.feather", compression or "uncompressed", chunksize=50
    )
    for path in ("t.feather", stream(HOMES, 1, compression)):
        assert_reads_as(path)
        with pytest.raises(InputError, match="damaged or cut short"):
            fitted(written(Path(path).read_bytes()[:-77]))


def as_json(frame):
    return json.loads(frame.write_json())


JSON_WRITERS = {
    "lines": lambda frame: frame.write_ndjson(),
    "gzip": lambda frame: gzip.compress(frame.write_ndjson().encode()),
    "zstd": lambda frame: pa.compress(frame.write_ndjson().encode(), "zstd", asbytes=True),
    "indented UTF-16": lambda frame: json.dumps(as_json(frame), indent=2).encode("utf-16"),
    "NaN and a BOM": lambda frame: frame.write_json().replace("null", "NaN").encode("utf-8-sig"),
    "absent keys and mixed types": lambda frame: (
        frame.write_ndjson().replace('"age":null,', "").replace('"zone":7', '"zone":"7"')
    ),
}


@pytest.mark.parametrize("writer", JSON_WRITERS)
def test_json(writer, monkeypatch):
    monkeypatch.setattr(json_records, "BLOCK_CHARACTERS", 300)
    monkeypatch.setattr(json_records, "block_rows", lambda _: 3)
    assert_reads_as(written(JSON_WRITERS[writer](HOMES)))


def test_a_nested_json_column_can_be_ignored():
    rows = [{**row, "tags": None} for row in as_json(HOMES)]
    rows[9]["tags"] = {"a": [1]}
    path = written(json.dumps(rows))
    assert_same(fitted(path, ignore="tags").x, fitted(HOMES).x)
    with pytest.raises(InputError, match="'tags' holds List values"):
        fitted(path)


ARFF = """% Homes, made up
@RELATION 'sold homes'
@attribute area REAL
@attribute 'age' integer
@attribute garden string
@attribute\ttown {Köln, 'Saint Étienne', 'York, it\\'s'}
@attribute zone{7,8,9,10}
@attribute sold date "yyyy-MM-dd"
@attribute price numeric

@data
% a remark
"""


def test_arff():
    frame = HOMES.with_columns(pl.col("town").replace("York", "York, it's"))
    spelt = frame.with_columns(pl.format("'{}'", pl.col("town").str.replace("'", "\\'")))
    text = ARFF + spelt.write_csv(include_header=False, null_value="?", quote_style="never")
    expected = fitted(frame, categorical="zone")
    for path in (written(text), written(gzip.compress(text.encode()), "t.gz")):
        actual = fitted(path)
        assert actual.kinds == expected.kinds
        assert_same_rows(actual, expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"a": 1, "price": 2}\n{"a": 1, "pri', "record 2 is not JSON, or is cut short"),
        ('[{"a": 1, "price": 2},', "record 2 is not JSON, or is cut short"),
        ('{"a": ' + "[" * 100_000, "nested too deeply"),
        ('{"a": {"0": 1}, "price": {"0": 2}}', "orient='records'"),
        ("[[1, 2], [3, 4]]", "record 1 is not an object"),
        ("[]", "is empty"),
        (b'[{"a": "' + "ééééé".encode() + b'\xff"}]', "UTF-8 except"),
        ("".join(f'{{"c{i}": 1}}\n' for i in range(9000)), "81,000,000 cells"),
        (ARFF + "{0 1, 6 2}\n", "line 13: sparse ARFF"),
        (ARFF + "1,2\n", "line 13: expected 7 cells, got 2"),
        ("@relation a\n1,2\n", "no @attribute lines"),
        (b"\x28\xb5\x2f\xfd and then nothing", "damaged or cut short"),
    ],
    ids=range(12),
)
def test_bad_files_are_refused_with_the_cause(content, message):
    with pytest.raises(InputError, match=message):
        fitted(written(content))


def test_a_packed_arrow_file_has_the_limit_of_any_other(monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 2**20)
    with pytest.raises(InputError, match="unpacks to more than"):
        open_table(stream(pl.DataFrame({"a": np.zeros(2**20)}), None, "zstd"))


def test_arrow_and_json_are_read_a_block_at_a_time(monkeypatch):
    monkeypatch.setattr(tables, "BLOCK_CELLS", 1)
    frame = homes(5000)
    for path in (stream(frame, None), written(frame.write_json())):
        assert [len(block.lines) for block in open_table(path).blocks()] == [1024] * 4 + [904]


def test_a_workbook_with_no_sheets_is_refused():
    HOMES.write_excel("whole.xlsx")
    with zipfile.ZipFile("whole.xlsx") as whole, zipfile.ZipFile("t.xlsx", "w") as emptied:
        for name in whole.namelist():
            emptied.writestr(name, re.sub(rb"<sheet [^>]*/>", b"", whole.read(name)))
    with pytest.raises(InputError, match="no sheets"):
        open_table("t.xlsx")


def test_a_hidden_sheet_is_read_only_by_name():
    with xlsxwriter.Workbook("t.xlsx", {"default_date_format": "d/m/yy"}) as book:
        draft = book.add_worksheet("Draft")
        final = book.add_worksheet("Homes")
        for sheet, frame in ((draft, HOMES[:50]), (final, HOMES)):
            for i, row in enumerate([frame.columns, *frame.rows()]):
                sheet.write_row(i, 0, row)
        final.activate()
        draft.hide()
    assert_reads_as("t.xlsx")
    assert len(read("t.xlsx", sheet="Draft")) == 50


@pytest.mark.parametrize(
    "units", ["m²,years,,,,date,€", "[m2],-,-,-,-,-,-", ",-,-,,,,$", "(m/s),a,y/n,text,1/s,,k$"]
)
def test_a_row_of_units_is_no_row_of_data(units, notes):
    header, rest = HOMES.write_csv().split("\n", 1)
    assert_reads_as(written(f"{header}\n{units}\n{rest}"))
    assert "Skipped the units in line 2" in notes.text


def test_a_first_row_of_missing_values_is_kept():
    header, rest = HOMES.write_csv().split("\n", 1)
    assert len(read(written(f"{header}\nNA,?,,York,,,\n{rest}"))) == 121
    assert len(read(written(f"{header}\nask,ask,,York,,,\n{rest}"), missing=("ask",))) == 121
