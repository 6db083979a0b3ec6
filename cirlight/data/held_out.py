"""Labelled rows for a trained model, which must be rows that it has never seen.

`tables` are the fingerprints of the tables that the model was trained on, the latest last.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import torch

from cirlight.data import repeats
from cirlight.data.fingerprint import Fingerprint, Overlap, row_hashes
from cirlight.data.labelled import Rows, concatenate, without_total
from cirlight.data.reader import Reader
from cirlight.data.schema import Schema
from cirlight.data.streaming import is_large
from cirlight.data.streaming.calibration_sample import calibration_sample
from cirlight.errors import InputError, counted, note, warn


def calibration_rows(reader: Reader, tables: Sequence[Fingerprint]) -> Rows:
    """The whole table, or a sample of a large one. The latest training table gives only its set."""
    if not is_large(reader.table):
        return calibration_rows_among(reader.whole(), reader, tables)
    _check_has_units(reader)
    found = calibration_sample(
        reader.labelled_blocks(), reader.schema, next(reversed(tables), None)
    )
    if found.is_training_table:
        return _as_held_out(found.rows, reader, tables)
    if len(found.rows.y) < found.table_rows:
        note(f"Calibrating on a random {len(found.rows.y):,} of the {found.table_rows:,} rows.")
    return _as_new(found.rows, reader, tables)


def calibration_rows_among(rows: Rows, reader: Reader, tables: Sequence[Fingerprint]) -> Rows:
    """The same, if all the reader's `rows` are at hand."""
    _check_has_units(reader)
    if tables and tables[-1].split.calibration and tables[-1].is_table(rows.x, rows.y):
        return _as_held_out(rows.select(tables[-1].split.parts().calibration), reader, tables)
    return _as_new(rows, reader, tables)


def _check_has_units(reader: Reader) -> None:
    unit = reader.schema.position("unit")
    if unit is not None and not reader.has(unit):
        raise InputError(
            f"{reader.table.name} lacks the column {reader.schema.names[unit]!r}, which says what "
            "unit each calibration row is from. Add it."
        )


def _as_held_out(rows: Rows, reader: Reader, tables: Sequence[Fingerprint]) -> Rows:
    name = reader.table.name
    warn(
        f"{name} repeats the training table, so only the {len(rows.y):,} rows that the fit held "
        "out for calibration are used."
    )
    return checked_for_calibration(rows, tables[:-1], name)


def _as_new(rows: Rows, reader: Reader, tables: Sequence[Fingerprint]) -> Rows:
    if reader.schema.position("unit") is None:
        rows = _without_copies(rows, reader.schema, reader.table.name)
    return checked_for_calibration(rows, tables, reader.table.name)


def checked_for_calibration(rows: Rows, tables: Sequence[Fingerprint], name: str) -> Rows:
    """The same rows, with a warning if too many of them were trained on."""
    [rows] = _watched([rows], tables, name, "the coverage guarantee does not hold")
    return rows


def rows_to_test(reader: Reader, tables: Sequence[Fingerprint], whole: bool) -> Iterator[Rows]:
    """The table, a block at a time. Unless `whole`, the training table gives only its test set."""
    blocks = reader.labelled_blocks()
    leading: list[Rows] = []
    if not whole and tables and tables[-1].split.test:
        latest = tables[-1]
        # The training table may end in a row of totals, which its split does not count.
        leading = _read_past(blocks, latest.split.rows + 1)
        test_set = _test_set_if_table(leading, latest)
        if test_set is not None:
            note(f"Testing on the {latest.split.test:,} rows of the table that the fit held out.")
            leading = [test_set]
            tables = tables[:-1]
    name = reader.table.name
    return _watched(chain(leading, blocks), tables, name, "the test flatters the model")


def _without_copies(rows: Rows, schema: Schema, name: str) -> Rows:
    originals = repeats.originals(repeats.duplicate_keys(schema, rows.x), rows.y.numpy())
    if originals is None:
        return rows
    is_copy = torch.from_numpy(originals) != torch.arange(len(rows.y))
    note(f"{counted(int(is_copy.sum()), 'row')} of {name} repeat earlier rows, and count once.")
    return rows.select(~is_copy)


def _read_past(blocks: Iterator[Rows], rows: int) -> list[Rows]:
    """Take blocks until they hold more than `rows` rows, or there are no more."""
    taken = []
    count = 0
    for block in blocks:
        taken.append(block)
        count += len(block.y)
        if count > rows:
            break
    return taken


def _test_set_if_table(blocks: list[Rows], table: Fingerprint) -> Rows | None:
    """The rows that the fit held out to test, if these blocks are its table."""
    count = sum(len(block.y) for block in blocks)
    if count not in (table.split.rows, table.split.rows + 1):
        return None
    rows = without_total(concatenate(blocks))
    if not table.is_table(rows.x, rows.y):
        return None
    return rows.select(table.split.parts().test)


def _watched(
    blocks: Iterable[Rows], tables: Sequence[Fingerprint], name: str, consequence: str
) -> Iterator[Rows]:
    """The same blocks, and after the last a warning if too many of their rows were trained on."""
    overlaps = [Overlap() for _ in tables]
    shares_units = False
    for x, y in blocks:
        hashes = row_hashes(x, y)
        for i, table in enumerate(tables):
            overlaps[i] = overlaps[i].plus(table.overlap(hashes))
            shares_units |= table.shares_units(x)
        yield Rows(x, y)

    shares = [table.repeated_share(overlaps[i]) for i, table in enumerate(tables)]
    if any(shares):
        warn(
            f"About {max(shares):.0%} of the rows of {name} repeat training rows, so "
            f"{consequence}. Use rows that the model has never seen."
        )
    elif shares_units:
        warn(
            f"Some rows of {name} are from units that the model was trained on, so {consequence}. "
            "Use rows of new units."
        )
