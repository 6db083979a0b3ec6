"""The table model: raw features → network → edges → head → intervals."""

import copy
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import polars as pl
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from cirlight.common import shell
from cirlight.common.batch import Batch, RowInfo, by_target, join_targets
from cirlight.common.stats import centre_and_scale
from cirlight.common.tensors import from_tensor, moved, substate, to_tensor
from cirlight.conformal.head import ConformalHead
from cirlight.conformal.inputs import each_row
from cirlight.conformal.joint import JointScale
from cirlight.data.fingerprint import Fingerprint
from cirlight.data.labelled import Rows
from cirlight.data.reader import Reader, read_features
from cirlight.data.schema import Schema
from cirlight.errors import InputError
from cirlight.model import following
from cirlight.model.base import FittedModel
from cirlight.model.checks import RowChecks
from cirlight.model.description import Description
from cirlight.model.precision import full_precision
from cirlight.model.prediction import IntervalRequest, Map, PredictedBlock, Prediction, Query
from cirlight.model.ranges import Ranges
from cirlight.model.target import TargetRange, check_within
from cirlight.model.target_heads import (
    MoreHeads,
    TargetHeads,
    calibrate_targets,
    several_targets_refusal,
)
from cirlight.model.updates import SeenTables
from cirlight.nn.protocol import ColumnKinds, Network, OneTarget, Recipe

# Rows per forward pass. Fixed, so that results do not depend on the hardware.
BLOCK_ROWS = 4096
# A block is padded to a multiple of this. A matrix product of fewer rows takes another path through
# the maths library and rounds otherwise, so a row's edges would depend on the rows beside it.
ROW_MULTIPLE = 16
# Rows that a process predicts at a time. It bounds the memory, however narrow the table is.
PART_ROWS = 16_384
# A relative target is kept within this, which float32 can hold.
LARGEST_TARGET = 1e30


class IntervalModel(FittedModel):
    """A schema, a network, and for each target its range and a conformal head.

    `x` is always an (n, columns) matrix of raw features, and edges are (n, T + 1). With several
    targets, they are axis 1 of the edges, of `y` and of all that is predicted.

    Attributes:
        recipe: How the network is built and trained.
        head: Turns the first target's edges into intervals. Its settings are those of all heads.
        baseline: A second head, which gives CQR's intervals from the same edges for the report.
        more_heads: Those that several targets need.
        seen: The tables that `update` has taken in.
        findings: What the end of the fit found: the held-out figures, and which columns matter.
        source: What messages call the model's checkpoint.
    """

    network: Network

    def __init__(self, recipe: Recipe, head: ConformalHead) -> None:
        super().__init__()
        self.recipe = recipe
        self.head = head
        self.baseline = ConformalHead(method="cqr")
        self.baseline.configure(head.alpha, "cqr", 1.0, head.confidence)
        self.more_heads = MoreHeads()
        self.seen = SeenTables()
        self.findings: dict[str, Any] = {}
        self.source = "FILE"
        self._description: Description | None = None

    @property
    def table_model(self) -> "IntervalModel":
        return self

    @property
    def learners(self) -> list["IntervalModel"]:
        """The models that hold a network each: this one, or its folds."""
        return [self]

    @property
    def voters(self) -> list["IntervalModel"]:
        """The models whose heads give the bounds: this one, or its folds."""
        return [self]

    @property
    def calibrated(self) -> bool:
        return all(voter.head.calibrated for voter in self.voters)

    @property
    def built(self) -> bool:
        return self._description is not None

    @property
    def description(self) -> Description:
        if self._description is None:
            raise InputError("The model is not trained. Fit it, or use load_from_checkpoint.")
        return self._description

    def configure(self, alpha: float, method: str, confidence: float | None) -> None:
        if self.head.calibrated:
            self.head.calibration.check_confidence(confidence)
        self.head.configure(alpha, method, self.head.rate, confidence)
        self.baseline.configure(alpha, "cqr", 1.0, confidence)
        if self.built:
            self._share_settings()

    # The targets

    @property
    def targets(self) -> list[TargetHeads]:
        more = self.more_heads
        alone = [self.head, *more.own]
        baselines = [self.baseline, *more.baselines]
        return list(
            map(TargetHeads, self.description.targets, alone, baselines, more.joint or alone)
        )

    def by_target(self) -> list["IntervalModel"]:
        if not self.schema.other_targets:
            return [self]
        return [self.of_target(position) for position in range(len(self.targets))]

    def of_target(self, position: int) -> "IntervalModel":
        """A model of one of several targets, which shares this one's weights and heads."""
        view = IntervalModel(self.recipe, self.targets[position].own)
        view.network = OneTarget(self.network, position)
        return self._narrowed(view, position)

    def _narrowed(self, view: "IntervalModel", position: int) -> "IntervalModel":
        view.baseline = self.targets[position].baseline
        view.findings = self.findings.get("targets", {}).get(self.schema.target_names[position], {})
        IntervalModel._describe(view, self.description.of_target(position))
        return view

    def _share_settings(self) -> None:
        head = self.head
        if head.method == "cir_set" and self.schema.other_targets:
            raise several_targets_refusal("cir_set")
        for target in self.targets:
            for other in (target.own, target.joint):
                other.configure(head.alpha, head.method, head.rate, head.confidence)
            target.baseline.configure(head.alpha, "cqr", 1.0, head.confidence)

    # From features to edges

    def forward(self, x: Tensor, dropout: float | None = 0) -> Tensor:
        """The edges of one batch. With `dropout` None, the network has its own."""
        batch = self.schema.batch(x)
        return self.absolute(self.network(batch, dropout), batch.info)

    def relative(self, batch: Batch) -> Batch:
        """With the targets as the network learns them: (y - offset) / scale, if rows have those."""
        offset, scale = batch.info.offset, batch.info.scale
        if offset is None or scale is None:
            return batch
        y = (batch.targets.to(offset.device) - offset[:, None]) / scale[:, None]
        return batch._replace(y=y.clamp(-LARGEST_TARGET, LARGEST_TARGET).float())

    def absolute(self, network_edges: Tensor, info: RowInfo) -> Tensor:
        """From the network's (n, targets, T + 1) edges to those that the head sees."""
        pairs = zip(self.description.targets, network_edges.unbind(1), strict=True)
        return join_targets([target.from_network(edges, info) for target, edges in pairs])

    def edges(self, x: Tensor) -> Tensor:
        """The edges that scores and intervals are made from, for any number of rows."""
        return torch.cat([self._block_edges(x[rows]) for rows in _blocks(len(x))])

    def _block_edges(self, x: Tensor) -> Tensor:
        dtype = torch.float64 if self.schema.float64 else torch.float32
        device = self.network.device
        block = moved(x.to(dtype), device)
        padding = -len(x) % ROW_MULTIPLE
        if padding:
            block = torch.cat([block, block.new_zeros(padding, block.shape[1])])
        with full_precision(device):
            return self(block)[: len(x)]

    # From edges to intervals

    def predict(
        self,
        x: Tensor,
        requests: Sequence[IntervalRequest] = (),
        sets: bool = False,
        above: Sequence[Any] = (),
    ) -> Prediction:
        """What a `Query` with these fields asks for. It warns of nothing."""
        self.check_calibrated()
        info = self.schema.batch(x).info
        values = [each_row(value, "above", len(x)) for value in above]
        predictors = [
            target.predictor(requests, sets, values, info, self.head.confidence)
            for target in self.targets
        ]

        def predict_block(rows: slice) -> Prediction:
            edges = by_target(self._block_edges(x[rows]), ndim=2)
            parts = [
                predict(target_edges, rows)
                for predict, target_edges in zip(predictors, edges, strict=True)
            ]
            return Prediction.joined(parts, join_targets)

        return Prediction.joined([predict_block(rows) for rows in _blocks(len(x))])

    def answer(self, x: Tensor, query: Query) -> Prediction:
        return query.answer(self.predict(x, query.all_requests, query.sets, query.above))

    # From rows to intervals

    def read(self, rows: Any) -> Tensor:
        return read_features(rows, self.schema)

    def predict_rows(self, rows: Any, query: Query) -> PredictedBlock:
        self.check_lead(query.lead)
        x = self.read(rows)
        return PredictedBlock(x, _NO_COLUMNS, self.answer(x, query))

    def predict_blocks(
        self, reader: Reader, query: Query, keep: Sequence[str], share: Map = map
    ) -> Iterator[PredictedBlock]:
        self.check_lead(query.lead)

        def predict_part(part: _Part) -> Prediction:
            return self.answer(part.x, query).apply(Tensor.cpu)

        # Every process reads every part, so only the predictions travel between them.
        waiting: deque[_Part] = deque()

        def parts() -> Iterator[_Part]:
            for part in _parts(reader, keep):
                waiting.append(part)
                yield part

        for prediction in share(predict_part, parts()):
            part = waiting.popleft()
            yield PredictedBlock(part.x, part.kept, prediction)

    def checks(self) -> RowChecks:
        self.check_calibrated()
        targets = [target for voter in self.voters for target in voter.targets]
        heads = [target.own for target in targets]
        joint_heads = [target.joint for target in targets]
        return RowChecks(self.schema, heads, self.description.ranges, joint_heads)

    def check_calibrated(self) -> None:
        if self.description and not self.calibrated:
            raise InputError(
                "The model is not calibrated, so it has no intervals. Fit with the CIRCalibration "
                f"callback, or run: {shell.calibrate_command(self.source, 'TABLE')}"
            )

    def check_lead(self, lead: int | None) -> int:
        if lead is not None:
            raise InputError("A lead needs a model that was fitted with --data.time. Drop --lead.")
        return 1

    def check_requests(self, requests: Iterable[IntervalRequest]) -> None:
        """Refuse, before any work, what the model cannot give."""
        self.check_calibrated()
        for request in requests:
            for voter in self.voters:
                voter.targets[0].head_for(request)

    def check_probabilities(self) -> None:
        if self.schema.other_targets:
            raise several_targets_refusal("The chance of exceeding a value")
        # They come from the sides' scores, which an old head lacks.
        self.check_requests([IntervalRequest(self.head.alpha, "upper")])

    def exportable(self) -> "IntervalModel":
        return self.require_calibration()

    # Training

    def build(
        self, schema: Schema, targets: list[TargetRange], training: Rows, table: Fingerprint | None
    ) -> None:
        """Make an untrained network, with its encodings fitted on the training rows of `table`."""
        self._build_network(schema, training)
        fingerprints = () if table is None else (table,)
        ranges = _ranges(schema, training, table)
        first, *others = targets
        widths = [centre_and_scale(y)[1] for y in by_target(training.y)] if others else []
        scales = tuple(map(JointScale, widths))
        self._describe(Description(schema, first, fingerprints, ranges, tuple(others), scales))
        self._share_settings()

    def _build_network(self, schema: Schema, training: Rows) -> None:
        batch = schema.batch(*training)
        self.network = self.recipe.build(self.relative(batch), _column_kinds(schema))

    def planned_epochs(self, rows: int, batches: int) -> int:
        return self.recipe.planned_epochs(rows, batches)

    def optimizer(
        self, parameters: Iterable[nn.Parameter], learning_rate: float, fused: bool
    ) -> Optimizer:
        """The optimiser of `parameters`, which are the model's and any that train with it."""
        return self.recipe.optimizer(self.network, parameters, learning_rate, fused)

    def training_loss(self, batch: Batch, dropout: float | None) -> Tensor:
        """The batch's targets are `relative` ones."""
        return self.network.training_loss(batch, dropout)

    def remember(self, training: Rows, table: Fingerprint | None) -> None:
        """Keep in mind that the network goes on to train on these rows of `table`."""
        fingerprints = self.description.fingerprints
        if table is not None:
            earlier = [known for known in fingerprints if known != table]
            fingerprints = (*earlier, table)
        ranges = _ranges(self.schema, training, table)
        self._describe(replace(self.description, fingerprints=fingerprints, ranges=ranges))

    def forget_calibration(self) -> None:
        """Drop all that belongs to the present weights."""
        self.reset_heads()
        self.seen = SeenTables()
        self.findings = {}

    def reset_heads(self) -> None:
        more = self.more_heads
        for head in (self.head, self.baseline, *more.own, *more.baselines, *more.joint):
            head.reset()

    def compare_targets_by(self, scales: Sequence[JointScale]) -> None:
        """It counts from the next calibration."""
        self._describe(replace(self.description, scales=tuple(scales)))

    def calibrate(self, rows: Rows) -> None:
        """Calibrate all heads on rows that the network has not seen."""
        check_within(self.description.targets, rows.y)
        self.calibrate_edges(self.edges(rows.x), rows.y, self.schema.batch(rows.x).info)

    def calibrate_edges(self, edges: Tensor, y: Tensor, info: RowInfo) -> None:
        self._share_settings()
        calibrate_targets(self.targets, self.description, edges, y, info)

    # Updates

    def update(self, reader: Reader) -> None:
        if self.schema.other_targets:
            raise several_targets_refusal("update")
        following.update(self, reader)

    def sharing_weights(self) -> "IntervalModel":
        """A copy whose heads can move without moving this one's."""
        other = IntervalModel(self.recipe, copy.copy(self.head))
        other.baseline.adopt(self.baseline.calibration)
        other.network = self.network
        IntervalModel._describe(other, self.description)
        return other

    # The state

    def stored_tensors(self) -> dict[str, Tensor]:
        if not self.built:
            return {}
        tensors = {"description": self.description.tensor}
        if self.seen.tables:
            tensors["seen"] = to_tensor(self.seen)
        if self.findings:
            tensors["findings"] = to_tensor(self.findings)
        return tensors

    def restore_tensors(self, state: dict[str, Tensor]) -> None:
        """Also build the network that the state describes, so that torch can then fill it."""
        description = state.pop("description", None)
        if description is None:
            return
        if not self.built or not self.description.tensor.equal(description.cpu()):
            self._describe(Description.from_tensor(description))
        self.findings = from_tensor(state.pop("findings")) if "findings" in state else {}
        self.seen = SeenTables()
        if "seen" in state:
            self.seen = SeenTables.from_list(from_tensor(state.pop("seen")))
        self._fit_network_to(substate(state, "network."), description.device)

    def _fit_network_to(self, state: dict[str, Tensor], device: torch.device) -> None:
        if hasattr(self, "network"):
            if _shapes(self.network.state_dict()) == _shapes(state):
                return  # an optimiser may hold its parameters
            device = self.network.device
        self.network = self.recipe.network_for(state).to(device)

    def _describe(self, description: Description) -> None:
        self._description = description
        if len(self.more_heads.own) != len(description.other_targets):
            self.more_heads = MoreHeads(len(description.targets))
        for target in self.targets:
            for head in (target.own, target.baseline, target.joint):
                head.never_negative = target.range.never_negative
                head.rounding = target.range.rounding
                head.follows_targets = description.schema.time is not None
        self.head.prior_rows = description.schema.prior_rows


class _Part(NamedTuple):
    x: Tensor
    kept: pl.DataFrame


_NO_COLUMNS = pl.DataFrame()


def _parts(reader: Reader, keep: Sequence[str]) -> Iterator[_Part]:
    for block, x in reader.feature_blocks():
        kept = pl.DataFrame([block.frame[name] for name in keep])
        for first in range(0, len(x), PART_ROWS):
            yield _Part(x[first : first + PART_ROWS], kept.slice(first, PART_ROWS))


def _blocks(rows: int) -> list[slice]:
    """No rows still make one block, so that the results have their shapes."""
    return [slice(first, first + BLOCK_ROWS) for first in range(0, max(1, rows), BLOCK_ROWS)]


def _column_kinds(schema: Schema) -> ColumnKinds:
    numbers, dates, categories = [], [], {}
    for position in schema.inputs:
        column = schema.features[position]
        if column.kind == "category":
            categories[position] = len(column.categories)
        elif column.kind == "date":
            dates.append(position)
        else:
            numbers.append(position)
    values_recur = schema.time is None and schema.position("unit") is None
    return ColumnKinds(numbers, dates, categories, values_recur)


def _ranges(schema: Schema, training: Rows, table: Fingerprint | None) -> Ranges:
    may_have_copies = table is not None and bool(table.split.sides)
    return Ranges.of(schema, training.x.detach(), may_have_copies)


def _shapes(state: dict[str, Tensor]) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in state.items()}
