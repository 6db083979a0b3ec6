"""JSON Lines, and a JSON list of records.

polars' readers fail on NaN and on a column of mixed types, and hold a whole list in memory.
"""

import json
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import IO, NamedTuple, TypeAlias

import polars as pl

from cirlight.common import limits
from cirlight.errors import InputError
from cirlight.io.dialect import Dialect
from cirlight.io.formats.decoding import BLOCK_CHARACTERS, BYTE_ORDER_MARK, TextFile
from cirlight.io.formats.frames import from_values
from cirlight.io.table import Table, block_rows, distinct, typed_table

Record: TypeAlias = dict[str, object]

_OPENING = re.compile(
    r"""
    \s* (\[\s*)? \{ \s* ["}]  # an object, alone or in a list: {"a" or [{"a" or {}
    | \s* \[ \s* [\[\]]       # a list of lists, or an empty one, to be refused with the cause
    """,
    re.VERBOSE,
)
_BETWEEN_RECORDS = re.compile(rf"[\s,{BYTE_ORDER_MARK}]*")
# A block has this many times fewer cells than usual, since each is a Python object at first.
_CELL_COST = 4
_REMEDY = "Write one object for each row, as pandas' to_json(orient='records') does."


class _Survey(NamedTuple):
    """How many records there are, and for each key whether it ever holds a list or an object."""

    length: int
    is_nested: dict[str, bool]


def is_json(start: str) -> bool:
    """Whether a file that starts with this text is JSON.

    >>> is_json('[{"area": 80'), is_json("[m2],price")
    (True, False)
    """
    return _OPENING.match(start) is not None


def json_table(file: TextFile, dialect: Dialect) -> Table:
    """A table with a column for each key that any record has."""
    length, is_nested = _survey(file)
    if not is_nested:
        raise InputError(f"{file.path} is empty. Give a table with rows of data.")
    if length == 1 and all(is_nested.values()):
        raise InputError(f"{file.path} holds one object of lists or objects. {_REMEDY}")
    limits.check_cells(file.path, file.size, length * len(is_nested))
    keys = list(is_nested)
    names = distinct(keys)

    def frames() -> Iterator[pl.DataFrame]:
        records = _records(file)
        while True:
            block = list(islice(records, block_rows(_CELL_COST * len(names))))
            if not block:
                return
            columns = {}
            for name, key in zip(names, keys, strict=True):
                values = [record.get(key) for record in block]
                columns[name] = _nested_column(values) if is_nested[key] else from_values(values)
            yield pl.DataFrame(columns)

    return typed_table(str(file.path), names, frames, length, dialect, unit="record")


def _survey(file: TextFile) -> _Survey:
    """A pass over the whole file, since any record may bring a new key."""
    length = 0
    is_nested: dict[str, bool] = {}
    for record in _records(file):
        length += 1
        for key, value in record.items():
            is_nested[key] = is_nested.get(key) or type(value) in (dict, list)
        limits.check_columns(str(file.path), len(is_nested))
    return _Survey(length, is_nested)


def _nested_column(values: list[object]) -> pl.Series:
    """Each value as a list of its text, a type that is refused if the column is needed."""
    return pl.Series([[json.dumps(value)] for value in values], dtype=pl.List(pl.String))


def _records(file: TextFile) -> Iterator[Record]:
    with file.open() as stream:
        yield from _RecordParser(file.path, stream).records()


class _RecordParser:
    """Parses one record at a time from a buffer, which it refills when a record does not parse."""

    def __init__(self, path: Path, stream: IO[str]) -> None:
        self._path = path
        self._stream = stream
        self._buffer = stream.read(BLOCK_CHARACTERS).lstrip(BYTE_ORDER_MARK + " \t\r\n")
        self._in_list = self._buffer.startswith("[")
        self._position = 1 if self._in_list else 0
        self._number = 1  # of the record at that position

    def records(self) -> Iterator[Record]:
        decoder = json.JSONDecoder()
        while True:
            self._skip_to_record()
            try:
                record, self._position = decoder.raw_decode(self._buffer, self._position)
            except RecursionError:
                raise self._error(f"is nested too deeply. {_REMEDY}") from None
            except ValueError as error:
                if self._refill():
                    continue
                self._check_complete(error)
                return
            if not isinstance(record, dict):
                raise self._error(f"is not an object. {_REMEDY}")
            self._number += 1
            yield record

    def _skip_to_record(self) -> None:
        """Move past commas and spaces, and past the bracket that closes the list."""
        gap = _BETWEEN_RECORDS.match(self._buffer, self._position)
        assert gap is not None  # it may be empty
        self._position = gap.end()
        if self._in_list and self._buffer.startswith("]", self._position):
            self._in_list = False
            self._position += 1
            self._skip_to_record()

    def _refill(self) -> bool:
        """Add the next block to what is not parsed yet. False at the end of the file."""
        unparsed = self._buffer[self._position :]
        if len(unparsed) > limits.LINE_CHARACTERS:
            raise self._error(
                f"is not JSON, or is over the limit of {limits.LINE_CHARACTERS:,} characters. "
                f"{_REMEDY}"
            ) from None
        block = self._stream.read(BLOCK_CHARACTERS)
        if not block:
            return False
        self._buffer = unparsed + block
        self._position = 0
        return True

    def _check_complete(self, error: ValueError) -> None:
        """At the end of the file, no text may be left over and no list open."""
        if self._position < len(self._buffer) or self._in_list:
            reason = getattr(error, "msg", error)
            raise self._error(
                f"is not JSON, or is cut short ({reason}). Mend it, or export the file again."
            ) from None

    def _error(self, problem: str) -> InputError:
        return InputError(f"{self._path}, record {self._number} {problem}")
