"""From format 2 (release 04e75fc) to format 3.

In format 2 the table model held the history, and its schema the frequency and the lag features.
The parameters have kept their order, so an optimiser's state needs no change.
"""

import math
from typing import Any

import torch
from torch import Tensor

from cirlight.common.tensors import from_tensor, substate, to_tensor
from cirlight.data.schema import Schema
from cirlight.legacy.format2_head import head_state_from_format_2
from cirlight.legacy.format2_network import network_state_from_format_2

Json = dict[str, Any]
State = dict[str, Tensor]

_KINDS = {"past": "lag", "level": "offset"}
# A file that kept only a column's greatest magnitude is given this many times that as its range,
# and tails of this weight.
_GUESSED_REACH = 1.5
_GUESSED_TAIL = 0.5


def upgrade_checkpoint(checkpoint: dict[str, Any]) -> None:
    """Only the DataModule's state differs, apart from the model's."""
    for stored in checkpoint.values():
        # It is stored under the name of the DataModule's class, which may be a subclass.
        if isinstance(stored, dict) and stored.keys() >= {"split", "digest"}:
            _upgrade_split(stored["split"])


def upgrade_state(state: State, prefix: str) -> None:
    """A CIRRegressor's state, in place."""
    prefix += "model."
    old = substate(state, prefix)
    if "description" not in old:
        return
    for name in old:
        del state[prefix + name]
    state.update(_under(prefix, _model_state(old)))


def _model_state(old: State) -> State:
    description = from_tensor(old["description"])
    spec = _take_spec(description["schema"])
    for table in description["fingerprints"]:
        _upgrade_split(table["split"])
    description["ranges"] = _ranges(description)

    table_model = {"description": to_tensor(description)}
    if "findings" in old:
        table_model["findings"] = old["findings"]
    table_model |= _under("network.", network_state_from_format_2(substate(old, "network.")))
    for name in ("head.", "baseline."):
        head = substate(old, name)
        if head and spec is not None and spec["features"] is not None:
            head = head_state_from_format_2(head, description["schema"]["group"] is not None)
        table_model |= _under(name, head)

    history = _history(substate(old, "history."))
    if spec is not None:
        in_time = {"spec": to_tensor(spec), **_under("history.", history)}
        return in_time | _under("table.", table_model)
    if history:  # with no time column, it held only the tables that `update` took in
        table_model["seen"] = to_tensor(from_tensor(history["about"])["seen"])
    return table_model


def _take_spec(schema: Json) -> Json | None:
    """Take what concerns time out of the schema. None if the model has no time column."""
    frequency = schema.pop("clock", None)
    lags = schema.pop("past", None)
    if frequency is None:
        return None
    schema["features"][schema["time"]]["zone"] = frequency["zone"]
    weekdays = [day for day, used in enumerate(frequency.pop("weekdays")) if used == "1"]
    frequency["calendar"] = {"cycle": "week", "length": 7, "slots": weekdays} if weekdays else None
    schema["series"] = []
    if lags is not None:
        series = lags.pop("series")
        schema["series"] = [] if series is None else [series]
        schema["unseen_is_group"] = True
        for column in schema["features"]:
            if column["kind"] == "level":
                column["name"] = "(offset)"
            column["kind"] = _KINDS.get(column["kind"], column["kind"])
    key_types = [""] * len(schema["series"])  # its keys come back as text
    return {"frequency": frequency, "kind": "LagFeatures", "features": lags, "key_types": key_types}


def _history(old: State) -> State:
    if not old:
        return {}
    names, (latest_time, last_step), tables = from_tensor(old["about"])
    about = {"names": names, "latest_time": latest_time, "seen": [tables, last_step]}
    no_covariates = torch.zeros(len(old["keys"]), 0, dtype=torch.float64)
    return old | {"covariates": no_covariates, "about": to_tensor(about | {"misses": []})}


def _upgrade_split(split: Json) -> None:
    if "wish" in split:
        split["config"] = split.pop("wish")


def _ranges(description: Json) -> Json:
    """A list for each field becomes an entry for each column, in the order of `ColumnRange`."""
    old = description.get("ranges")
    if not old:
        return _guessed_ranges(description)
    fields = (old[name] for name in ("centres", "limits", "tails", "unseen", "complete"))
    columns = [
        [centre, *limits, *tails, unseen, complete]
        for centre, limits, tails, unseen, complete in zip(*fields, strict=True)
    ]
    return {"rows": old["rows"], "columns": columns, "unit_rows": old.get("unit_rows", 1.0)}


def _guessed_ranges(description: Json) -> Json:
    """For a model that began in format 1."""
    schema = Schema.from_dict(description["schema"])
    rows = 1
    if description["fingerprints"]:
        split = description["fingerprints"][-1]["split"]
        rows = split["rows"] - split["validation"] - split["calibration"] - split["test"]
    columns = []
    for position in schema.inputs:
        column = schema.features[position]
        if column.kind == "category":
            count = len(column.categories)
            columns.append([0.0, 0, count - 1, [0.0, 1.0], [0.0, 1.0], count / rows, False])
        else:
            greatest = max(column.sizes, default=math.inf)
            limit = _GUESSED_REACH * greatest
            tail = [greatest, _GUESSED_TAIL]
            columns.append([0.0, -limit, limit, tail, tail, 0.0, False])
    return {"rows": rows, "columns": columns, "unit_rows": 1.0}


def _under(prefix: str, state: State) -> State:
    return {prefix + name: tensor for name, tensor in state.items()}
