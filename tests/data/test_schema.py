"""A schema names the parts of a batch, and comes back from JSON as it was."""

import json
from dataclasses import asdict, replace
from math import nan

import pytest
import torch

from cirlight import InputError
from cirlight.common.batch import NO_GROUP, NO_INFO
from cirlight.data.schema import UNSEEN, Column, Schema

TOWN = Column("town", "category", ["Köln", "York"])


def schema_of(*features, **settings):
    return Schema(list(features), Column("y"), [c.name for c in features], **settings)


def test_plain_features_are_passed_on_as_they_are():
    schema = Schema.of_numbers(3, float64=False)
    x = torch.randn(5, 3)
    batch = schema.batch(x)
    assert batch.features is x
    assert batch.y is None
    assert batch.info is NO_INFO
    assert schema.group_labels == []
    assert not schema.has_computed_columns


@pytest.mark.parametrize("shape", [(5,), (5, 1), (0,)])
def test_targets_gain_an_axis(shape):
    y = torch.randn(shape)
    batch = Schema.of_numbers(3, float64=False).batch(torch.randn(len(y), 3), y)
    assert batch.y.shape == (len(y), 1)
    assert batch.y.flatten().equal(y.flatten())


@pytest.mark.parametrize("shape", [(4,), (5, 2), (1, 5)])
def test_targets_of_another_shape_are_refused(shape):
    with pytest.raises(InputError, match=r"y must have shape \(5, 1\)"):
        Schema.of_numbers(3, float64=False).batch(torch.randn(5, 3), torch.randn(shape))


@pytest.mark.parametrize(("unseen_is_group", "unseen"), [(False, NO_GROUP), (True, 3)])
def test_groups_are_labelled_and_named(unseen_is_group, unseen):
    schema = schema_of(TOWN, group=0, unseen_is_group=unseen_is_group)
    codes = torch.tensor([0, 1, nan, UNSEEN, 2])
    labels = schema.batch(codes[:, None]).info.group.tolist()
    assert labels == [0, 1, 2, unseen, unseen]
    assert schema.group_labels == sorted(set(labels))
    names = [schema.group_name(label) for label in labels]
    assert names == ["Köln", "York", "(gap)", "(unseen)", "(unseen)"]


def test_each_kind_of_column_has_its_field():
    kinds = ("number", "unit", "weight", "lag", "lead", "offset", "scale")
    schema = schema_of(*(Column(kind, kind) for kind in kinds))
    rows = [[0, 2**47 + 1, 0.5, 0, 1, 10, 2], [0, nan, 1.5, 0, 3, 20, 4]]
    info = schema.batch(torch.tensor(rows, dtype=torch.float64)).info
    assert info.group is None
    assert info.unit.dtype == info.lead.dtype == torch.int64
    assert info.unit.tolist() == [2**47 + 1, 0]
    assert info.weight.tolist() == [0.5, 1.5]
    assert info.lead.tolist() == [1, 3]
    assert info.offset.tolist() == [10, 20]
    assert info.scale.tolist() == [2, 4]
    assert schema.has_computed_columns
    assert [schema.names[i] for i in schema.inputs] == ["number", "lag", "lead"]


def test_a_batch_reads_no_values():
    schema = schema_of(TOWN, Column("who", "unit"), Column("(lead)", "lead"), group=0)
    batch = schema.batch(torch.empty(7, 3, device="meta"), torch.empty(7, device="meta"))
    assert batch.info.group.shape == (7,)


def test_hidden_and_withheld_features_are_no_inputs():
    schema = schema_of(Column("area"), TOWN, Column("day", "date"), group=1, time=2)
    assert schema.inputs == [0, 1, 2]
    assert replace(schema, hidden=True, withheld=[2]).inputs == [0]


def test_a_schema_comes_back_from_json():
    schema = schema_of(TOWN, Column("day", "date", zone="UTC"), time=1, series=[0])
    assert Schema.from_dict(json.loads(json.dumps(asdict(schema)))) == schema
