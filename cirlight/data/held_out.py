"""Labelled rows for a trained model, which must be rows that it has never seen."""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from cirlight.data import hints, repeats
from cirlight.data.fingerprint import Fingerprint, Rows, watched
from cirlight.data.reader import Reader, without_total
from cirlight.data.schema import Schema
from cirlight.errors import InputError, counted, note, warn


def checked_for_calibration(rows: Rows, tables: Sequence[Fingerprint], name: str) -> Rows:
    [rows] = watched([rows], tables, name, "the coverage guarantee does not hold")
    return rows


def calibration_rows(reader: Reader, tables: Sequence[Fingerprint]) -> Rows:
    """The whole table, or only its calibration set if it is the latest training table."""
    (x, y), name, schema = reader.whole(), reader.table.name, reader.schema
    if (unit := schema.position("unit")) is not None and not reader.has(unit):
        raise InputError(
            f"{name} lacks the column {schema.names[unit]!r}, which says what unit each "
            "calibration row is from. Add it."
        )
    if tables and tables[-1].split.calibration and tables[-1].is_table(x, y):
        rows = tables[-1].split.parts().calibration
        warn(
            f"{name} repeats the training table, so only the {len(rows):,} rows that the fit held "
            "out for calibration are used."
        )
        return checked_for_calibration((x[rows], y[rows]), tables[:-1], name)
    if unit is None and (first := repeats.originals(telling(schema, x), y.numpy())) is not None:
        kept = torch.from_numpy(first) == torch.arange(len(y))
        note(f"{counted(int((~kept).sum()), 'row')} of {name} repeat earlier rows, and count once.")
        x, y = x[kept], y[kept]
    return checked_for_calibration((x, y), tables, name)


def telling(schema: Schema, x: Tensor) -> list[np.ndarray]:
    """The columns in which a row and its copy agree."""
    return [x[:, i].numpy() for i in telling_positions(schema, x)]


def telling_positions(schema: Schema, x: Tensor) -> list[int]:
    names = schema.names
    return [i for i in schema.inputs if not hints.is_identifier(names[i], x[:, i].numpy())]


def rows_to_test(reader: Reader, tables: Sequence[Fingerprint], whole: bool) -> Iterator[Rows]:
    """The table, a block at a time. Unless `whole`, the training table gives only its test set."""
    blocks, seen, rows = reader.labelled_blocks(), list[Rows](), 0
    if not whole and tables and (split := tables[-1].split).test:
        while rows <= split.rows + 1 and (block := next(blocks, None)):
            seen.append(block)
            rows += len(block[1])
        if rows in (split.rows, split.rows + 1):
            x, y = without_total(*(torch.cat(parts) for parts in zip(*seen, strict=True)))
            if tables[-1].is_table(x, y):
                note(f"Testing on the {split.test:,} rows of the table that the fit held out.")
                seen, tables = [(x[split.parts().test], y[split.parts().test])], tables[:-1]
    return watched(chain(seen, blocks), tables, reader.table.name, "the test flatters the model")
