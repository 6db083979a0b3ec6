"""Which spellings are one label, and a warning wherever that is a guess.

In plain text, York and york are one label. Where the user or the file declares them, they are two.
"""

from collections import defaultdict

import polars as pl

from cirlight.data.column_cells import first_true
from cirlight.data.schema import Column
from cirlight.errors import InputError, listed, warn
from cirlight.io import cells
from cirlight.io.table import Block, Table

# A warning shows this many spellings.
SHOWN_SPELLINGS = 3


class LabelParser:
    """Encodes categories, and watches how a table spells the declared ones."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._columns: dict[str, Column] = {}
        self._spellings: dict[str, set[str]] = defaultdict(set)

    def parse(self, block: Block, name: str, column: Column, raw: pl.Series) -> pl.Series:
        """The codes of the `raw` cells of the table's column `name`."""
        if column.declared and cells.is_text(raw):
            self._columns[name] = column
            self._spellings[name].update(raw.unique().drop_nulls())
        elif column.declared:
            self._refuse_lost_spellings(block, name, column, raw)
        return column.encode(raw)

    def finish(self) -> None:
        """Warn, once for the whole table, of spellings that do not say which label they are."""
        for name, column in self._columns.items():
            spellings = {spelling.strip() for spelling in self._spellings[name]}
            if not all(map(column.spells, spellings)):
                _warn_of_doubts(name, column, pl.Series(sorted(spellings)))
        self._columns.clear()
        self._spellings.clear()

    def _refuse_lost_spellings(
        self, block: Block, name: str, column: Column, raw: pl.Series
    ) -> None:
        """As a number, 3.1 could have been the label 3.1 or the label 3.10."""
        row = first_true(column.fits_several(raw))
        if row is not None:
            raise InputError(
                f"{self._table.locate(block, name, row)} could be several of the model's "
                "categories, which differ only in their spelling. Give that column as text."
            )


def categories_of(raw: pl.Series, declared: bool, by_file: bool) -> list[str]:
    """The labels of these cells in a fixed order, each as it is first spelt.

    Args:
        raw: The cells of the training rows.
        declared: Whether each spelling is a label.
        by_file: Whether the file says so, which then has its own mark for a missing value.
    """
    raw = raw.unique(maintain_order=True)
    pairs = pl.DataFrame({"key": cells.to_key(raw), "spelt": cells.to_text(raw).str.strip_chars()})
    is_missing = cells.to_category(raw).is_null()
    if not declared:
        pairs = pairs.filter(~is_missing).unique("key", keep="first")
    elif not by_file and _is_one_mark(pairs["key"].filter(is_missing)):
        pairs = pairs.filter(~is_missing)
    return pairs.filter(pl.col("spelt") != "").unique().sort("key", "spelt")["spelt"].to_list()


def spelling_matters(raw: pl.Series) -> bool:
    """Whether `cells.to_category` would merge some of the labels, or take one for missing."""
    spelt = cells.to_spelling(raw.unique()).drop_nulls().unique()
    return cells.to_category(spelt).drop_nulls().n_unique() < len(spelt)


def warn_of_merged(column: Column, raw: pl.Series) -> None:
    """Warn if a training table's labels, which were not declared, are fewer than they look."""
    if column.declared or not cells.is_text(raw):
        return
    if column.kind in ("category", "unit"):
        _warn_of_spellings(column.name, raw)
    if column.kind == "category":
        _warn_of_labels_as_missing(column.name, raw)


def _warn_of_spellings(name: str, raw: pl.Series) -> None:
    spelt = cells.tidy(cells.to_text(raw.unique())).drop_nulls().unique().sort()
    merged = _first_merged(spelt, cells.to_category(spelt))
    if merged:
        warn(
            f"In {name!r}, labels such as {listed(merged, SHOWN_SPELLINGS)} count as one. If they "
            "differ, add the column to --data.categorical. If not, spell them alike."
        )


def _warn_of_labels_as_missing(name: str, raw: pl.Series) -> None:
    """Warn if a word such as None, which may be a label, is merged with other missing values."""
    distinct = raw.unique()
    keys = cells.to_key(distinct).filter(cells.to_category(distinct).is_null()).fill_null("")
    may_be_label = cells.to_key(distinct).is_in(cells.MISSING_OR_LABEL).fill_null(False)
    if may_be_label.any() and keys.n_unique() > 1:
        words = cells.to_spelling(distinct.filter(may_be_label)).unique().sort().to_list()
        warn(
            f"In {name!r}, cells with {listed(words, SHOWN_SPELLINGS)} count as missing values, "
            "like others there. If they are labels, add the column to --data.categorical. If not, "
            "name them in --data.missing."
        )


def _is_one_mark(keys: pl.Series) -> bool:
    """Whether missing values have one spelling, like NA. It is merged with nothing, and as a
    missing value it still matches once pandas has read it as NaN.
    """
    return keys.n_unique() == 1 and not keys.is_in(cells.MISSING_OR_LABEL).any()


def _warn_of_doubts(name: str, column: Column, spelt: pl.Series) -> None:
    """`spelt` are the distinct spellings in a table's column of declared labels."""
    is_known = pl.Series([column.spells(spelling) for spelling in spelt])
    unclear = spelt.filter(~is_known & column.fits_several(spelt)).to_list()
    if unclear:
        warn(
            f"In {name!r}, {listed(unclear, SHOWN_SPELLINGS)} could be several of the training "
            "rows' categories, which differ only in their spelling. Such cells count as unseen. "
            "Spell them as the training rows do."
        )
    merged = _first_merged(spelt, column.labels(spelt))
    if merged:
        warn(
            f"In {name!r}, labels such as {listed(merged, SHOWN_SPELLINGS)} count as one, since "
            "the training rows have only one of them. If they differ, fit on more rows of each. "
            "If not, spell them alike."
        )


def _first_merged(spelt: pl.Series, labels: pl.Series) -> list[str]:
    """The spellings of the first label that has several, if one has."""
    shared = labels.filter(labels.is_duplicated()).drop_nulls()
    return spelt.filter(labels == shared[0]).to_list() if len(shared) else []
