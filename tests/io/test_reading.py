"""A table reads the same however it is written."""

import bz2
import csv
import datetime
import gzip
import io
import lzma
import unicodedata
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st

from cirlight import CirlightWarning, InputError
from cirlight.io.formats import decoding
from tests.io.helpers import (
    AREA,
    HOMES,
    SOLD,
    ZONE,
    assert_reads_as,
    assert_same,
    fitted,
    read,
    written,
)
from tests.support import homes


def spell(value, style):
    """A value as the cell that a writer of this style makes of it."""
    if value is None:
        return style["missing"]
    if isinstance(value, bool):
        return style["booleans"][value]
    if isinstance(value, datetime.date):
        return value.strftime(style["dates"])
    if isinstance(value, str):
        return style["case"](value)
    decimal, thousands = style["marks"]
    digits = f"{value:,}".translate({ord(","): thousands, ord("."): decimal})
    return style["symbol"].format(digits) if isinstance(value, float) else digits


STYLES = st.fixed_dictionaries(
    {
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
        "newline": st.sampled_from(["\n", "\r\n", "\r"]),
        "separator": st.sampled_from(",;\t|"),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "marks": st.sampled_from([(".", ""), (".", ","), (",", ""), (",", "."), (",", "\xa0")]),
        "symbol": st.sampled_from(["{}", "${}", "{} €", "{}%", "EUR {}"]),
        "missing": st.sampled_from(["", "NA", "n/a", "NULL", "#N/A", "-", "?", "NaN"]),
        "booleans": st.sampled_from(
            [("false", "true"), ("No", "Yes"), "01", "NY", ("FALSCH", "WAHR")]
        ),
        "dates": st.sampled_from(
            [
                "%Y-%m-%d",
                "%d/%m/%Y",
                "%m/%d/%y",
                "%d.%m.%Y",
                "%d %b %Y",
                "%B %d, %Y",
                "%Y%m%dT000000",
            ]
        ),
        "case": st.sampled_from([str, str.upper, str.lower]),
        "padding": st.sampled_from(["{}", " {} "]),
        "title": st.sampled_from([[], [["Homes, as sold"]], [["Report", *[""] * 6], []]]),
        "empty": st.sampled_from([None, [], [""] * 7]),
        "pack": st.sampled_from([bytes, gzip.compress, bz2.compress, lzma.compress]),
    }
)


@given(style=STYLES, seed=st.integers(0, 1000))
def test_a_random_table_in_a_random_dialect_reads_back(style, seed):
    frame = homes(80, seed).drop("id")
    header = [style["case"](name) for name in frame.columns]
    rows = [[style["padding"].format(spell(cell, style)) for cell in row] for row in frame.rows()]
    if style["empty"] is not None:
        rows = [*rows[:9], style["empty"], *rows[9:], style["empty"]]
    stream = io.StringIO()
    writer = csv.writer(
        stream,
        delimiter=style["separator"],
        lineterminator=style["newline"],
        quoting=style["quoting"],
    )
    writer.writerows([*style["title"], header, *rows])
    content = stream.getvalue().encode(style["encoding"])
    assert_reads_as(written(style["pack"](content)), frame)


def with_an_index(text):
    header, *rows = text.splitlines()
    return f",{header}\n" + "".join(f"{i},{row}\n" for i, row in enumerate(rows))


HABITS = {
    "a line that names the separator": lambda text: "sep=,\n" + text,
    "a comma at the end": lambda text: text.replace("\n", ",\n"),
    "a space after each comma": lambda text: text.replace(",", ", "),
    "decomposed accents": lambda text: unicodedata.normalize("NFD", text),
    "no last newline": lambda text: text.rstrip(),
    "totals": lambda text: text + "\nTotal:,,,,,,99\nAverage,3,,,,,1\n",
    "a zero byte": lambda text: text.replace("York,", "York\0,", 1),
    "empty lines first": lambda text: "\n\n" + text,
    "an index": with_an_index,
}


@pytest.mark.parametrize("habit", HABITS)
def test_other_habits_of_writers(habit):
    path = written(HABITS[habit](HOMES.write_csv()))
    expected = fitted(HOMES).x
    assert_same(fitted(path).x[:, : expected.shape[1]], expected)
    assert_same(read(path), read(HOMES))


def test_parquet_zip_and_frames():
    HOMES.write_parquet("[table].parquet")
    with zipfile.ZipFile("table.zip", "w") as archive:
        archive.writestr("table.csv", HOMES.write_csv())
    table = pd.read_csv(written(HOMES.write_csv()), parse_dates=["sold"])
    nullable = table.convert_dtypes().astype({"town": "category"})
    for source in ("[table].parquet", "table.zip", table, nullable, HOMES.lazy(), HOMES.to_dicts()):
        assert_reads_as(source)


def test_a_workbook_with_a_title_keeps_every_digit():
    frame = HOMES.with_columns(area=pl.col("area") / 7e9, price=(pl.col("price") / 100).round(3))
    with xlsxwriter.Workbook("table.xlsx", {"default_date_format": "d/m/yy"}) as book:
        book.add_worksheet("Empty")
        sheet = book.add_worksheet("Homes")
        sheet.write(1, 1, "Homes sold")
        for i, row in enumerate([frame.columns, *frame.rows()]):
            sheet.write_row(3 + i, 1, row)
    assert_reads_as("table.xlsx", frame)
    with pytest.raises(InputError, match="no sheet 'Flats'.*Empty, Homes"):
        fitted("table.xlsx", sheet="Flats")


@pytest.mark.parametrize(
    ("page", "towns"),
    [
        ("cp1252", ["Besançon", "Málaga", "Tromsø"]),
        ("cp1250", ["Łódź", "Wrocław", "Gdańsk"]),
        ("cp1251", ["Москва", "Казань", "Самара"]),
    ],
)
def test_windows_code_pages(page, towns):
    frame = HOMES.with_columns(town=pl.Series(towns * 40))
    assert_reads_as(written(frame.write_csv().encode(page)), frame)
    assert_same(read(written(frame[:1].write_csv().encode(page)), frame), read(frame[:1], frame))


def test_rows_that_span_blocks_and_lines(monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", 700)
    frame = HOMES.with_columns(pl.col("town").replace("York", 'New\n"York", NY'))
    assert_reads_as(written(frame.write_csv()), frame)
    lines = frame.write_csv().count("\n")
    with pytest.raises(InputError, match=f"line {lines + 1}, column 'area': 'big'"):
        read(written(frame.write_csv() + "big,1,true,York,7,2022-01-01,1\n"), frame)


def test_columns_match_by_name_at_prediction():
    other = HOMES.select(reversed(HOMES.columns)).drop("price").with_row_index("")
    other = other.rename({"area": " AREA ", "sold": "Sold"}).with_columns(extra=pl.lit("x"))
    assert_same(read(written(other.write_csv())), read(HOMES))
    assert_same(read(written(other[:1].write_csv())), read(HOMES)[:1])
    with pytest.raises(InputError, match="lacks the column 'age'.*Did you mean 'ages'"):
        read(HOMES.rename({"age": "ages"}))


def test_the_schema_decides_the_kind():
    like = HOMES.with_columns(zone=pl.Series(["7", "8", "a", "b"] * 30))
    for seven in (7, 7.0, "7", " 7.0", "007"):
        assert read(like[:1].with_columns(zone=pl.lit(seven)), like)[0, ZONE] == 0
    empty = like.with_columns(zone=None, area=None, sold=None)
    assert read(written(empty.write_csv()), like)[:, [AREA, ZONE, SOLD]].isnan().all()


def test_a_file_with_no_header_goes_by_position():
    path = written(HOMES.write_csv(include_header=False))
    for target in (None, -1, 6, "6"):
        assert_same(fitted(path, target).x, fitted(HOMES).x)
    bare = written(HOMES[:1].drop("price").write_csv(include_header=False), "new.csv")
    assert_same(read(bare, path, None), read(HOMES)[:1])
    assert_same(read(bare, header=False), read(HOMES)[:1])
    with pytest.raises(InputError, match="no header.*header="):
        read(bare)


def test_one_column_keeps_its_gaps_and_its_decimal_commas():
    like = HOMES.select("area", "price")
    expected = torch.tensor([[1.5], [np.nan], [2.5]])
    assert_same(read(written("area\n1,5\n\n2,5\n\n"), like), expected)
    assert_same(read(written('area\n1.5\n""\n'), like), expected[:2])


def test_day_and_month_are_never_guessed():
    days = [f"0{1 + i % 9}/0{1 + i % 7}/2024" for i in range(120)]
    path = written(HOMES.with_columns(sold=pl.Series(days)).write_csv())
    for attempt in (fitted, read):
        with pytest.raises(InputError, match="line 9.*'08/01/2024'.*day_first="):
            attempt(path)
    for day_first, date in ((True, "2024-01-08"), (False, "2024-08-01")):
        assert read(path, day_first=day_first)[7, SOLD] == np.datetime64(date).astype(int)
    mixed = HOMES.with_columns(sold=pl.Series(["13/01/2024"] * 119 + ["01/13/2024"]))
    with pytest.raises(InputError, match="'01/13/2024' is not a date with the day first"):
        fitted(mixed)


def test_one_row_follows_the_date_order_of_the_training_file():
    like = HOMES.with_columns(pl.col("sold").dt.strftime("%m/%d/%Y"))
    row = like[:1].with_columns(sold=pl.lit("02/03/2022"))
    assert read(row, like)[0, SOLD] == np.datetime64("2022-02-03").astype(int)


def test_times_and_zones_are_read_as_utc():
    spellings = ["2022-03-01T13:30:00Z", "2022-03-01 15:30+02:00", "1 Mar 2022 1:30 PM"]
    typed = pd.Timestamp("2022-03-01 14:30", tz="Europe/Paris")
    rows = pd.DataFrame(HOMES[:1].to_dicts()).assign(sold=typed)
    expected = np.datetime64("2022-03-01").astype(int) + 13.5 / 24
    spelt = HOMES[:3].with_columns(sold=pl.Series(spellings))
    with pytest.warns(CirlightWarning, match="with a zone and times without"):
        assert read(spelt)[:, SOLD].tolist() == [expected] * 3
    with pytest.warns(CirlightWarning, match="the training rows had none"):
        assert read(rows)[0, SOLD] == expected


@pytest.mark.parametrize(("separator", "symbol"), [(";", ""), ("\t", ""), (",", " €")])
def test_thousands_or_decimals_are_never_guessed(separator, symbol):
    rows = "".join(f"{i}{separator}1.{100 + i}{symbol}\n" for i in range(50))
    path = written(f"a{separator}price\n{rows}")
    with pytest.raises(InputError, match="line 2.*'1.100.*' could have decimals.*decimal="):
        fitted(path)
    assert fitted(path, decimal=",").y.min() >= 1100
    assert fitted(path, decimal=".").y.max() < 2
    # The training rows settle it for a later file.
    row = written("area;age;garden;town;zone;sold\n1.234;3;no;York;7;2022-01-01")
    assert read(row)[0, AREA] == 1234


def test_percentages_take_the_units_of_training():
    for scale in (1, 100):
        like = HOMES.with_columns(area=pl.Series(np.linspace(0.05, 0.9, 120) * scale))
        row = like[:1].with_columns(area=pl.lit("12.5%"))
        assert read(row, like)[0, AREA] == 0.125 * scale


def test_names_that_look_like_patterns_are_only_names():
    odd = HOMES.rename({"area": "^a.*$", "town": "*", "sold": "^.$"})
    assert_reads_as(written(odd.write_csv().replace("1", "１")), odd)


def test_a_pandas_index_is_read_if_the_model_needs_it():
    assert_same(read(pd.DataFrame(HOMES.to_dicts()).set_index("sold")), read(HOMES))


def test_accounting_negatives():
    row = HOMES[:3].with_columns(area=pl.Series(["(1,200.50)", "-$3.5", "−2"]))
    assert read(row)[:, AREA].tolist() == [-1200.5, -3.5, -2]


# A header and 30 rows, so that the next line is number 32.
GOOD_LINES = b"area,price\n" + b"1,2\n" * 30


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"area,price\n", "has no rows"),
        (GOOD_LINES + b"3\n", "line 32: expected 2 cells, got 1"),
        (GOOD_LINES + b"3,4,5\n", "line 32: expected 2 cells, got 3"),
        (GOOD_LINES + b'"3,4\n5,6\n', "line 32: a quote opens"),
        (GOOD_LINES + b"3,inf\n", "line 32, column 'price': 'inf' is infinite"),
        (GOOD_LINES + b"big,4\n", "line 32, column 'area': 'big' is not a num"),
        (b"area,price\n" + "é,2\n".encode() * 30 + b"\xff,4\n", "UTF-8 except.*encoding="),
        (b"area,prize\n1,2\n", "no column 'price'.*Did you mean 'prize'"),
        (b"area,price\n1,2\n3,4\n", "too small to split"),
        (gzip.compress(b"area,price\n" + b"1,2\n" * 999)[:-9], "damaged or cut short"),
        (b"PAR1 and then nothing", "damaged or cut short"),
        (b"PK\x03\x04 and then nothing", "damaged or cut short"),
        (bytes(range(256)) * 9, "is not a table"),
    ],
    ids=range(14),
)
def test_bad_files_are_refused_with_the_cause(content, message):
    with pytest.raises(InputError, match=message):
        fitted(written(content))
