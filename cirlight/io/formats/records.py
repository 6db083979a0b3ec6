"""JSON Lines, and a JSON list of records.

polars' readers fail on NaN and on a column of mixed types, and hold a whole list in memory.
"""

import json
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import polars as pl

from cirlight.common import limits
from cirlight.errors import InputError
from cirlight.io.dialect import Dialect
from cirlight.io.formats.decoding import BLOCK_CHARACTERS, TextFile
from cirlight.io.formats.frames import from_values
from cirlight.io.table import Table, block_rows, distinct, typed_table

_BETWEEN = re.compile(r"[\s,\ufeff]*")
_RECORDS = "Write one object for each row, as pandas' to_json(orient='records') does."


def is_json(start: str) -> bool:
    return re.match(r'\s*(\[\s*)?\{\s*["}]|\s*\[\s*[\[\]]', start) is not None


def json_table(file: TextFile, dialect: Dialect) -> Table:
    """A first pass finds the names, since any record may bring a new one."""
    nested: dict[str, bool] = {}
    length = 0
    for record in _records(file):
        length += 1
        for name, value in record.items():
            nested[name] = nested.get(name) or type(value) in (dict, list)
        limits.check_columns(str(file.path), len(nested))
    if length == 1 and nested and all(nested.values()):
        raise InputError(f"{file.path} holds one object of lists or objects. {_RECORDS}")
    limits.check_cells(file.path, file.size, length * len(nested))
    names = distinct(list(nested))

    def frames() -> Iterator[pl.DataFrame]:
        records = _records(file)
        while block := list(islice(records, block_rows(4 * len(names)))):
            columns = [
                _column([row.get(key) for row in block], deep) for key, deep in nested.items()
            ]
            yield pl.DataFrame(dict(zip(names, columns, strict=True)))

    if not nested:
        raise InputError(f"{file.path} is empty. Give a table with rows of data.")
    return typed_table(str(file.path), names, frames, length, dialect, unit="record")


def _column(values: list[Any], nested: bool) -> pl.Series:
    if nested:  # as a list of its text, which is refused if it is needed
        return pl.Series([[json.dumps(value)] for value in values], dtype=pl.List(pl.String))
    return from_values(values)


def _records(file: TextFile) -> Iterator[dict[str, Any]]:
    decoder, count = json.JSONDecoder(), 0
    with file.open() as stream:
        text = stream.read(BLOCK_CHARACTERS).lstrip("\ufeff \t\r\n")
        listed = at = int(text.startswith("["))
        while True:
            at = _BETWEEN.match(text, at).end()  # type: ignore[union-attr]
            if listed and text[at : at + 1] == "]":
                listed, at = 0, at + 1
                continue
            where = f"{file.path}, record {count + 1}"
            try:
                record, at = decoder.raw_decode(text, at)
            except RecursionError:
                raise InputError(f"{where} is nested too deeply. {_RECORDS}") from None
            except ValueError as error:
                if len(text) - at > limits.LINE_CHARACTERS:
                    raise InputError(
                        f"{where} is not JSON, or is over the limit of "
                        f"{limits.LINE_CHARACTERS:,} characters. {_RECORDS}"
                    ) from None
                if more := stream.read(BLOCK_CHARACTERS):
                    text, at = text[at:] + more, 0
                    continue
                if at < len(text) or listed:
                    raise InputError(
                        f"{where} is not JSON, or is cut short ({getattr(error, 'msg', error)}). "
                        "Mend it, or export the file again."
                    ) from None
                return
            if not isinstance(record, dict):
                raise InputError(f"{where} is not an object. {_RECORDS}")
            count += 1
            yield record
