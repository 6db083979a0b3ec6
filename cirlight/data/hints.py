"""Columns that may not be the features that they seem: identifiers, units and times."""

import re
from collections.abc import Mapping
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
import polars as pl

from cirlight.common.shell import setting
from cirlight.errors import note

ID_WORDS = {"id", "key", "uuid", "index", "idx", "serial", "identifier"}
UNIT_WORDS = {
    *("patient", "subject", "participant", "person", "user", "customer", "client", "account"),
    *("household", "student", "employee", "shop", "store", "device", "machine", "document"),
}
# After one of these, as in "patient_no", it is the word before that says what a column holds.
LABEL_WORDS = {"no", "nr", "number", "code", "name"}
# A label such as P017 or "Shop 12".
CODE_PATTERN = r"^\p{L}[\p{L} _#-]{0,12}\d+$"

# In fewer rows than this, whole numbers may all differ by chance.
LEAST_IDENTIFIER_ROWS = 30
# The share of an identifier's values that differ, if its name says that it is one and if not.
DISTINCT_IF_NAMED = 0.8
DISTINCT_IF_UNNAMED = 0.95
# Numbers fill their range if it is at most this many times their count.
FILLED_RANGE = 1.5

# Units are looked for in this many of the first rows and features, which bounds the time taken.
SAMPLE_ROWS = 100_000
SAMPLE_FEATURES = 50
# A column of units has at least this many, with at least this many rows each on average.
LEAST_UNITS = 10
LEAST_ROWS_PER_UNIT = 1.25
# Text is taken for units by its values alone only with this many, and this few rows for each.
LEAST_TEXT_UNITS = 20
MOST_ROWS_PER_TEXT_UNIT = 200
# It takes this many features that are constant within each unit, with this many values each.
LEAST_UNIT_FEATURES = 2
LEAST_FEATURE_VALUES = 10


class UnitCandidate(NamedTuple):
    """A column that may hold units. The greatest, in the order of these fields, is the best."""

    evidence: int
    units: int
    name: str
    rows_per_unit: float


def is_identifier(name: str, values: np.ndarray) -> bool:
    """Whole numbers that are nearly all different, and fill their range or are named so."""
    if len(values) < LEAST_IDENTIFIER_ROWS:
        return False
    if not np.isfinite(values).all() or (values % 1 != 0).any():
        return False
    words = _words(name)
    if words and words[-1] in ID_WORDS:
        return len(np.unique(values)) >= DISTINCT_IF_NAMED * len(values)
    if values.max() - values.min() > FILLED_RANGE * len(values):
        return False
    return len(np.unique(values)) >= DISTINCT_IF_UNNAMED * len(values)


def note_time(date_columns: list[str]) -> None:
    """Point out that the first of these columns could order the rows."""
    if date_columns:
        name = date_columns[0]
        note(
            f"The rows are split at random, though {name!r} holds dates. If you will predict "
            f"for later dates, split them in time order: {setting('--data.time', name)}"
        )


def note_unit(labels: Mapping[str, pl.Series], features: Mapping[str, np.ndarray]) -> None:
    """Point out the column of `labels` that most likely tells which rows belong together.

    It has many values with a few rows each. Its name says so, or its values are codes like P017,
    or some `features` describe its values and not the rows.
    """
    sample = _FeatureSample(features)
    candidates = []
    for name, column in labels.items():
        column = column[:SAMPLE_ROWS].alias("")
        units = column.n_unique()
        if not LEAST_UNITS <= units <= len(column) / LEAST_ROWS_PER_UNIT:
            continue
        evidence = _evidence_in_name(name)
        has_many = units >= max(LEAST_TEXT_UNITS, len(column) / MOST_ROWS_PER_TEXT_UNIT)
        if column.dtype == pl.String and has_many:
            if column.str.contains(CODE_PATTERN).all():
                evidence += 1
            if not evidence and sample.describes(name, column):
                evidence = 1
        if evidence:
            candidates.append(UnitCandidate(evidence, units, name, len(column) / units))
    if candidates:
        best = max(candidates)
        note(
            f"{best.name!r} looks like a unit, such as a patient or a shop, with "
            f"{best.rows_per_unit:,.1f} rows for each value. If you will predict for new ones, the "
            f"intervals hold only with {setting('--data.unit', best.name)}"
        )


class _FeatureSample:
    """The first rows of the features that have many values. Few tables need it, so it is lazy."""

    def __init__(self, features: Mapping[str, np.ndarray]) -> None:
        self._features = features

    def describes(self, name: str, labels: pl.Series) -> bool:
        """Whether some other features, but not all, are constant among the rows of each label."""
        order = labels.arg_sort().to_numpy()
        ranks = labels.rank("dense").fill_null(0).to_numpy()
        same_label = np.diff(ranks[order]) == 0
        others = [values for other, values in self._varied.items() if other != name]
        constant = [values for values in others if (np.diff(values[order])[same_label] == 0).all()]
        return LEAST_UNIT_FEATURES <= len(constant) < len(others)

    @cached_property
    def _varied(self) -> dict[str, np.ndarray]:
        varied = {}
        for name, values in islice(self._features.items(), SAMPLE_FEATURES):
            sample = values[:SAMPLE_ROWS]
            if len(np.unique(sample)) >= LEAST_FEATURE_VALUES:
                varied[name] = sample
        return varied


def _evidence_in_name(name: str) -> int:
    """How strongly a name says that its column holds units.

    >>> [_evidence_in_name(name) for name in ("patient_id", "patient_no", "order_id", "age")]
    [3, 2, 1, 0]
    """
    *before, last = _words(name) or [""]
    if before and last in LABEL_WORDS:
        last = before[-1]
    if last in UNIT_WORDS:
        return 2
    if last not in ID_WORDS:
        return 0
    return 3 if UNIT_WORDS.intersection(before) else 1


def _words(name: str) -> list[str]:
    """The words of a column's name in lower case, with a leading "id" moved to the end.

    >>> _words("customerID"), _words("IDpol"), _words("userid"), _words("paid")
    (['customer', 'id'], ['pol', 'id'], ['user', 'id'], ['paid'])
    """
    lower = name.lower()
    stem = lower.removesuffix("id")
    if lower.endswith("id") and stem in UNIT_WORDS:
        return [stem, "id"]
    words = [word.lower() for word in re.findall(r"ID|[A-Z]?[a-z]+|[A-Z]+", name)]
    if words and words[0] == "id":
        return [*words[1:], "id"]
    return words
