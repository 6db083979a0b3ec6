"""Columns that may not be the features that they seem: identifiers, units and times."""

import re
from collections.abc import Mapping
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
import polars as pl

ID_WORDS = {"id", "key", "uuid", "index", "idx", "serial", "identifier"}
UNIT_WORDS = {
    *("patient", "subject", "participant", "person", "user", "customer", "client", "account"),
    *("household", "student", "employee", "shop", "store", "device", "machine", "document"),
}
PLACE_WORDS = {
    *("suburb", "neighborhood", "neighbourhood", "district", "borough", "town", "city"),
    *("municipality", "county", "region", "province", "state", "country", "postcode", "zipcode"),
}
ORIGIN_WORDS = {"birth", "birthday", "birthdate", "born", "dob", "built", "founded"}
# After one of these, as in "patient_no", it is the word before that says what a column holds.
LABEL_WORDS = {"no", "nr", "number", "code", "name"}
# A label such as P017 or "Shop 12".
CODE_PATTERN = r"^\p{L}[\p{L} _#-]{0,12}\d+$"
# That, or one word with a digit in it, such as 3f9a-07c2.
ROW_CODE_PATTERN = rf"{CODE_PATTERN}|^[\w-]*\d[\w-]*$"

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
# A feature gives the unit away if less than this share of its variance lies within units.
SHARE_WITHIN_UNITS = 0.5


class UnitCandidate(NamedTuple):
    """A column that may hold units. The greatest, in the order of these fields, is the best.

    It `is_visible` if the network gets it, or gets features that tell its units apart.
    """

    evidence: int
    units: int
    name: str
    rows_per_unit: float
    is_visible: bool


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


def is_code(name: str, text: pl.Series) -> bool:
    """Whether text that hardly ever repeats only names the rows, as P017 or an order_id does."""
    words = _words(name)
    return bool(words and words[-1] in ID_WORDS) or text.str.contains(ROW_CODE_PATTERN).all()


def is_place(name: str) -> bool:
    """Places look like units, but new rows nearly always come from the same ones."""
    return not PLACE_WORDS.isdisjoint(_words(name))


def is_date_of_origin(name: str) -> bool:
    """Such a date tells an age, and new rows need not have a later one."""
    return not ORIGIN_WORDS.isdisjoint(_words(name))


def unit_candidates(
    labels: Mapping[str, pl.Series], features: Mapping[str, np.ndarray]
) -> list[UnitCandidate]:
    """The columns of `labels` that may tell which rows belong together.

    Each has many values with a few rows each. Its name says so, or its values are codes like P017,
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
            is_visible = name in features or sample.gives_away(name, column)
            candidates.append(UnitCandidate(evidence, units, name, len(column) / units, is_visible))
    return candidates


class _FeatureSample:
    """The first rows of the features that have many values. Few tables need it, so it is lazy."""

    def __init__(self, features: Mapping[str, np.ndarray]) -> None:
        self._features = features

    def describes(self, name: str, labels: pl.Series) -> bool:
        """Whether some other features, but not all, are constant among the rows of each label."""
        order = labels.arg_sort().to_numpy()
        ranks = labels.rank("dense").fill_null(0).to_numpy()
        same_label = np.diff(ranks[order]) == 0
        others = self._others(name)
        constant = [values for values in others if (np.diff(values[order])[same_label] == 0).all()]
        return LEAST_UNIT_FEATURES <= len(constant) < len(others)

    def gives_away(self, name: str, labels: pl.Series) -> bool:
        """Whether some other feature varies much less among the rows of a label than among all."""
        rank = pl.col("rank")
        share_within = (rank - rank.mean().over("label")).var() / rank.var()
        by_chance = 1 - labels.n_unique() / len(labels)
        for values in self._others(name):
            rows = pl.DataFrame({"label": labels, "rank": pl.Series(values).rank()})
            if rows.select(share_within).item() < SHARE_WITHIN_UNITS * by_chance:
                return True
        return False

    def _others(self, name: str) -> list[np.ndarray]:
        return [values for other, values in self._varied.items() if other != name]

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
