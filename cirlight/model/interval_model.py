"""The fitted model: the only path from rows to intervals."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cirlight.common import shell
from cirlight.common.tensors import Stored, from_tensor, moved, to_tensor
from cirlight.conformal.head import ConformalHead, typed_alpha
from cirlight.conformal.inputs import each_row
from cirlight.conformal.scores import Threshold
from cirlight.conformal.tails import median
from cirlight.data.fingerprint import Fingerprint
from cirlight.data.reader import Reader, is_matrix, read_features
from cirlight.data.schema import Schema
from cirlight.errors import InputError
from cirlight.model.checks import RowChecks, groups_of
from cirlight.model.ranges import Ranges
from cirlight.model.target import TargetRange
from cirlight.nn.encoding import ColumnKinds
from cirlight.nn.ensemble import Ensemble
from cirlight.nn.mlp import Network, Shape, network_for, new_network
from cirlight.nn.tuning import settle
from cirlight.timeseries.backtest import Asked, Walk, check_lead
from cirlight.timeseries.history import History
from cirlight.timeseries.timeline import Timeline

# Rows per forward pass. Fixed, so that results do not depend on the hardware.
BLOCK_ROWS = 4096
# A matrix product of fewer rows takes another path through the maths library, and rounds otherwise.
_LEAST_ROWS = 16


@dataclass(frozen=True)
class Description:
    """All that a model knows besides its weights and scores.

    Attributes:
        schema: The table's columns.
        target: The values that the target can take.
        fingerprints: One for each table that the weights were trained on.
        ranges: Where the features of the latest training rows lay.
    """

    schema: Schema
    target: TargetRange
    fingerprints: tuple[Fingerprint, ...] = ()
    ranges: Ranges | None = None

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Description":
        tables = tuple(map(Fingerprint.from_dict, stored["fingerprints"]))
        schema = Schema.from_dict(stored["schema"])
        if known := stored.get("ranges"):
            ranges = Ranges(**known)
        else:
            ranges = Ranges.guessed(schema, tables[-1].split.training if tables else 1)
        return cls(schema, TargetRange(**stored["target"]), tables, ranges)

    @cached_property
    def tensor(self) -> Tensor:
        return to_tensor(asdict(self))


class Prediction(NamedTuple):
    """The medians, and the bounds that each head gave at its alpha."""

    median: Tensor
    bounds: list[Tensor]


class IntervalModel(Stored):
    """A schema, a network, the target's range and a head. Its `state_dict` holds them all.

    `baseline` is a second head, which gives CQR's intervals from the same edges for the report.
    Predicting changes nothing in the model, and the train mode makes no difference to it.
    """

    network: Network

    def __init__(self, shape: Shape, head: ConformalHead) -> None:
        super().__init__()
        self.shape, self.head, self.baseline = shape, head, ConformalHead(method="cqr")
        self.configure(head.alpha, head.method, head.confidence)
        self.source, self.history = "FILE", History()
        self.findings: dict[str, Any] = {}  # the held-out figures, and which columns matter
        self.head.gets_edges = self.baseline.gets_edges = True
        self._description: Description | None = None

    @property
    def built(self) -> bool:
        return self._description is not None

    @property
    def description(self) -> Description:
        if self._description is None:
            raise InputError("The model is not trained. Fit it, or use load_from_checkpoint.")
        return self._description

    @property
    def schema(self) -> Schema:
        return self.description.schema

    def build(self, schema: Schema, target: TargetRange, x: Tensor, y: Tensor) -> None:
        """Make an untrained network, with its encodings fitted on these training rows."""
        used = {i: schema.features[i] for i in schema.inputs}
        kinds = ColumnKinds(
            [i for i, column in used.items() if column.kind not in ("date", "category")],
            [i for i, column in used.items() if column.kind == "date"],
            {i: len(column.categories) for i, column in used.items() if column.kind == "category"},
        )
        self._describe(Description(schema, target))
        self.network = new_network(self.shape, x, self.relative(x, y), kinds)

    def settle(self, x: Tensor, y: Tensor) -> None:
        """Fit the network's blend and its correction of hard rows, on validation rows."""
        assert isinstance(self.network, Ensemble)
        if (weights := self.schema.weights_of(x)) is not None:  # as often as they count
            reached = (weights / weights.max()).double().cumsum(0)
            wanted = (torch.arange(len(y)) + 0.5) * (reached[-1] / len(y))
            rows = torch.searchsorted(reached, wanted).clamp(max=len(y) - 1)
            x, y = x[rows], y[rows]
        head = ConformalHead()
        head.gets_edges, there = True, moved(x, self.network.device)

        def missed(edges: Tensor) -> Tensor:
            edges = self.absolute(there, edges).cpu()
            lower, upper = head.calibrate(edges, y).interval(edges).T
            return (y < lower) | (y > upper)

        with full_precision(self.network.device):
            settle(self.network, there, self.relative(x, y), missed)

    def remember(self, x: Tensor, table: Fingerprint | None) -> None:
        """Keep in mind that the weights are trained on these rows, and on their table."""
        tables = self.description.fingerprints
        if table is not None:
            tables = (*(known for known in tables if known != table), table)
        ranges = Ranges.of(self.schema, x.detach(), copies=bool(table and table.split.sides))
        self._describe(replace(self.description, fingerprints=tables, ranges=ranges))

    def configure(self, alpha: float, method: str, confidence: float | None) -> None:
        self.head.configure(alpha, method, self.head.rate, confidence)
        self.baseline.configure(alpha, "cqr", 1.0, confidence)

    def forward(self, x: Tensor, dropout: float | None = 0) -> Tensor:
        """The edges for a matrix of raw features, as the head sees them."""
        return self.absolute(x, self.network(x, dropout))

    def relative(self, x: Tensor, y: Tensor) -> Tensor:
        """The targets as the network learns them. With a horizon, they are relative to the past."""
        if (at := self.schema.position("level")) is None:
            return y
        return ((y.reshape(-1).to(x.device) - x[:, at]) / x[:, at + 1]).clamp(-1e30, 1e30).float()

    def absolute(self, x: Tensor, edges: Tensor) -> Tensor:
        """From the network's edges to those that the head sees."""
        if (at := self.schema.position("level")) is not None:
            edges = torch.addcmul(x[:, at, None], edges.to(x.device).double(), x[:, at + 1, None])
            edges = edges if self.description.target.float64 else edges.float()
        return self.description.target.shape(edges)

    def edges(self, x: Tensor) -> Tensor:
        """The edges that scores and intervals are made from, for any number of rows."""
        return torch.cat([edges for _, edges in self._blocks(x)])

    def bounds(
        self, head: ConformalHead, edges: Tensor, threshold: Threshold | None, sets: bool
    ) -> Tensor:
        return self.description.target.finish(head.calibration.apply(edges, threshold, sets))

    def predict(self, x: Tensor, asked: Asked, sets: bool = False) -> Prediction:
        """The (n, 2) bounds or (n, pieces, 2) `sets` of each head and alpha, with no warning."""
        groups = groups_of(self.require_calibration().schema, x)
        weights = self.schema.weights_of(x)
        limits = [h.calibration.threshold(a, h.confidence, groups, weights) for h, a in asked]
        blocks = [
            [median(edges)]
            + [
                self.bounds(head, edges, threshold and threshold.of(rows, edges), sets)
                for (head, _), threshold in zip(asked, limits, strict=True)
            ]
            for rows, edges in self._blocks(x)
        ]
        medians, *bounds = (torch.cat(parts) for parts in zip(*blocks, strict=True))
        return Prediction(medians, bounds)

    def walk(
        self,
        timeline: Timeline,
        asked: Asked,
        lead: int | None = None,
        sets: bool = False,
        rows: np.ndarray | None = None,
    ) -> tuple[Tensor, Prediction]:
        """The features and the prediction of each of these rows, by default of all."""
        rows = np.arange(len(timeline.y)) if rows is None else rows
        order = np.lexsort((timeline.series[rows], timeline.steps[rows]))
        walk = Walk(self.require_calibration(), timeline, asked, check_lead(self, lead), sets)
        parts = list(zip(*(stretch[1:4] for stretch in walk.through(rows[order])), strict=True))
        back = torch.from_numpy(order.argsort())
        x, medians, *bounds = (
            torch.cat(p)[back] for p in (*parts[:2], *zip(*parts[2], strict=True))
        )
        return x, Prediction(medians, bounds)

    def read(self, rows: Any) -> Tensor:
        """The raw features of anything that holds rows; with a horizon, at lead 1."""
        if self.schema.past is None or is_matrix(rows, self.schema):
            return read_features(rows, self.schema)
        return Timeline.read(Reader(rows, self.schema, False), self.history).features()

    def probabilities(self, x: Tensor, above: Sequence[Any]) -> list[Tensor]:
        """For each of `above`, a number or one for each row, the (n,) chances of exceeding it."""
        self.check_probabilities()
        values, fitted = [each_row(v, "above", len(x)) for v in above], self.head.calibration
        groups, weights = groups_of(self.schema, x), self.schema.weights_of(x)
        given = [
            [None if part is None else part[rows] for part in (groups, weights)]
            for rows in _slices(len(x))
        ]
        blocks = [
            [fitted.probability(edges, each[rows], *own) for each in values]
            for (rows, edges), own in zip(self._blocks(x), given, strict=True)
        ]
        return [torch.cat(parts) for parts in zip(*blocks, strict=True)]

    def check_probabilities(self) -> None:
        self.require_calibration().head.of_side("upper")
        if self.schema.time is not None:
            raise InputError(
                "Probabilities cannot be combined with a time column, where only the intervals "
                "follow a shift. Ask for one side instead."
            )

    def intervals(
        self, rows: Any, alpha: float | None, sets: bool, lead: int | None, side: str | None = None
    ) -> Tensor:
        """Read anything that holds rows, predict, and warn of what should not be trusted."""
        schema, head = self.require_calibration().schema, self.head.of_side(side)
        asked = [(head, head.alpha if alpha is None else typed_alpha(alpha))]
        if schema.time is None or (schema.past and is_matrix(rows, schema) and lead is None):
            check_lead(self, lead)
            prediction = self.predict(x := read_features(rows, schema), asked, sets)
        else:
            timeline = Timeline.read(Reader(rows, schema, False), self.history)
            timeline.warn_of_overlap("their intervals flatter it")
            x, prediction = self.walk(timeline, asked, lead, sets)
        self.checks().add(x).warn([asked[0][1]])
        return prediction.bounds[0]

    def sharing_weights(self) -> "IntervalModel":
        """A copy whose heads and history can change without changing this one's."""
        other = IntervalModel(self.shape, copy.copy(self.head))
        other.baseline.adopt(self.baseline.calibration)
        other.network, other.history = self.network, self.history
        IntervalModel._describe(other, self.description)
        return other

    def checks(self) -> RowChecks:
        return RowChecks(self.require_calibration().schema, self.head, self.description.ranges)

    def require_calibration(self) -> "IntervalModel":
        if self.description and not self.head.calibrated:
            raise InputError(
                "The model is not calibrated, so it has no intervals. Fit with the CIRCalibration "
                f"callback, or run: {shell.calibrate_command(self.source, 'TABLE')}"
            )
        return self

    def stored_tensors(self) -> dict[str, Tensor]:
        history = self.history.tensors if self.history.names or self.history.files else {}
        tensors = {f"history.{name}": tensor for name, tensor in history.items()}
        tensors |= {"findings": to_tensor(self.findings)} if self.findings else {}
        return {"description": self.description.tensor, **tensors} if self.built else {}

    def restore_tensors(self, state: dict[str, Tensor]) -> None:
        """Build the network that the state describes, so that torch can then fill it."""
        if (stored := state.pop("description", None)) is None:
            return
        if not self.built or not self.description.tensor.equal(stored.cpu()):
            self._describe(Description.from_dict(from_tensor(stored)))
        self.findings = from_tensor(state.pop("findings")) if "findings" in state else {}
        past = {k[8:]: state.pop(k) for k in list(state) if k.startswith("history.")}
        self.history = History.from_tensors(past) if past else History()
        own = {k.removeprefix("network."): v for k, v in state.items() if k.startswith("network.")}
        old = self.network.state_dict() if hasattr(self, "network") else {}
        # An optimiser may hold the parameters, so they stay if the state fits them.
        if {k: v.shape for k, v in old.items()} != {k: v.shape for k, v in own.items()}:
            device = next(self.parameters(), stored).device
            with torch.random.fork_rng(devices=[]):
                self.network = network_for(self.shape, own).to(device)

    def _describe(self, description: Description) -> None:
        self._description, schema = description, description.schema
        for head in (self.head, self.baseline):
            head.never_negative = description.target.never_negative
            head.leads = schema.past.horizon if schema.past else int(schema.time is not None)

    def _blocks(self, x: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """Runs of rows with their edges, which do not depend on the rows beside them."""
        dtype = torch.float64 if self.schema.float64 else torch.float32
        device = next(self.parameters()).device
        for rows in _slices(len(x)):
            block = moved(x[rows].to(dtype), device)
            if spare := -len(block) % _LEAST_ROWS:
                block = torch.cat([block, block.new_zeros(spare, block.shape[1])])
            with full_precision(device):
                edges = self(block)
            yield rows, edges[: len(block) - spare]


def _slices(rows: int) -> list[slice]:
    return [slice(first, first + BLOCK_ROWS) for first in range(0, max(1, rows), BLOCK_ROWS)]


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """No gradients and no mixed precision: how scores and intervals are both made."""
    with torch.no_grad(), torch.autocast(device.type, enabled=False):
        yield
