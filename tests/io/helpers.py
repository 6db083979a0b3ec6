"""A small table, and ways to read it as a fit and as a prediction do, without any training."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch

from cirlight import TabularDataModule
from cirlight.data.reader import Reader
from cirlight.io.cells import to_category
from cirlight.io.dialect import Dialect
from tests.support import homes

HOMES = homes(120).drop("id")
# The positions of its features.
AREA, AGE, GARDEN, TOWN, ZONE, SOLD = range(6)


class Fitted(NamedTuple):
    """What a fit makes of a table: its schema, and its training rows."""

    schema: object
    x: torch.Tensor
    y: torch.Tensor

    @property
    def kinds(self):
        return [(column.kind, _labels(column)) for column in self.schema.features]


def fitted(source, target="price", **settings):
    if source is HOMES and target == "price" and not settings:
        return _fitted_homes()
    return _fit(source, target, **settings)


def read(source, like=HOMES, target="price", **dialect):
    """The features, as a model that was trained on `like` reads them."""
    schema = _fitted_homes().schema if like is HOMES else TabularDataModule(like, target).schema
    return _features(source, schema, **dialect)


def assert_same(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=0, atol=0, equal_nan=True)


def assert_same_rows(actual, expected):
    """Two results of `fitted` have the same training rows."""
    assert_same(actual.x, expected.x)
    assert_same(actual.y, expected.y)


def assert_reads_as(source, frame=HOMES):
    """Both a fit and a prediction read `source` as they read `frame`."""
    actual = fitted(source)
    expected = fitted(frame)
    assert actual.kinds == expected.kinds
    assert_same_rows(actual, expected)
    assert_same(_features(source, expected.schema), _features(frame, expected.schema))


def written(content, name="table.csv"):
    """The name of a new file with this text or these bytes."""
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return name


def _labels(column):
    return to_category(column.codes.categories).to_list()


def _fit(source, target, **settings):
    data = TabularDataModule(source, target, **settings)
    batches = data.train_dataloader()
    return Fitted(data.schema, batches.x, batches.y)


@cache
def _fitted_homes():
    return _fit(HOMES, "price")


def _features(source, schema, **dialect):
    reader = Reader(source, schema, False, Dialect(**dialect))
    return torch.cat([x for _, x in reader.feature_blocks()])
