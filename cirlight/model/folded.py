"""A model in folds: ordinary models that each calibrate on their own part of a small table."""

from collections.abc import Iterable, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from cirlight.common.batch import Batch, by_target, join_targets
from cirlight.conformal.head import ConformalHead
from cirlight.conformal.votes import median_bounds, median_values
from cirlight.data.labelled import Rows
from cirlight.data.reader import Reader
from cirlight.data.schema import Schema
from cirlight.errors import InputError
from cirlight.model.interval_model import IntervalModel
from cirlight.model.prediction import IntervalRequest, Prediction
from cirlight.nn.protocol import Network, Recipe

# Each fold's network takes this share of a single one's steps. The median makes up for the rest.
SHARE_OF_PLAN = 0.5


class FoldedModel(IntervalModel):
    """A row's bounds are the median of the folds' bounds, with the promise of `most_missed`.

    Its own edges are the mean of the folds'. Once its own head is calibrated on those, with rows
    that no fold has seen, it is an ordinary model with the full promise.

    Attributes:
        folds: Each has its own network, target's range and heads, and knows only its own rows.
    """

    def __init__(self, recipe: Recipe, head: ConformalHead, count: int) -> None:
        super().__init__(recipe, head)
        self.folds = nn.ModuleList(IntervalModel(recipe, ConformalHead()) for _ in range(count))
        self.configure_folds()
        self.register_load_state_dict_post_hook(FoldedModel._take_settings_of_folds)

    @property
    def learners(self) -> list[IntervalModel]:
        return cast(list[IntervalModel], list(self.folds))

    @property
    def voters(self) -> list[IntervalModel]:
        return [self] if self.head.calibrated else self.learners

    @property
    def network(self) -> Network:  # type: ignore[override]
        """The first fold's. The others are like it, and on the same device."""
        return self.learners[0].network

    def configure(self, alpha: float, method: str, confidence: float | None) -> None:
        super().configure(alpha, method, confidence)
        self.configure_folds()

    def configure_folds(self) -> None:
        """Give the folds' heads the settings of this model's, which is the one that users set."""
        head = self.head
        for fold in self.learners:
            fold.head.rate = head.rate
            fold.configure(head.alpha, head.method, None)

    def of_target(self, position: int) -> IntervalModel:
        view = FoldedModel(self.recipe, self.targets[position].own, count=0)
        view.folds.extend(fold.of_target(position) for fold in self.learners)
        return self._narrowed(view, position)

    # Predicting

    def forward(self, x: Tensor, dropout: float | None = 0) -> Tensor:
        first, *others = (fold(x, dropout) for fold in self.learners)
        # One sum after the other rounds all columns alike, so the edges stay in order.
        means = by_target(sum(others, first) / len(self.folds), ndim=2)
        pairs = zip(self.description.targets, means, strict=True)
        return join_targets([target.shape(edges) for target, edges in pairs])

    def predict(
        self,
        x: Tensor,
        requests: Sequence[IntervalRequest] = (),
        sets: bool = False,
        above: Sequence[Any] = (),
    ) -> Prediction:
        if self.head.calibrated:
            return super().predict(x, requests, sets, above)
        self.check_calibrated()
        votes = [fold.predict(x, requests, sets, above) for fold in self.learners]
        bounds = zip(*(vote.bounds for vote in votes), strict=True)
        probabilities = zip(*(vote.probabilities for vote in votes), strict=True)
        return Prediction(
            median_values([vote.median for vote in votes]),
            [median_bounds(of_request) for of_request in bounds],
            [median_values(of_value) for of_value in probabilities],
        )

    def check_calibrated(self) -> None:
        super().check_calibrated()
        if not self.head.calibrated and self.head.confidence is not None:
            raise refusal("confidence")

    def update(self, reader: Reader) -> None:
        if not self.require_calibration().head.calibrated:
            raise refusal("update")
        super().update(reader)

    # Training

    def planned_epochs(self, rows: int, batches: int) -> int:
        return max(1, round(SHARE_OF_PLAN * super().planned_epochs(rows, batches)))

    def optimizer(
        self, parameters: Iterable[nn.Parameter], learning_rate: float, fused: bool
    ) -> Optimizer:
        """The first fold's, whose groups take in those of the others."""
        first, *others = self.learners
        of_others = {parameter for fold in others for parameter in fold.parameters()}
        remaining = [parameter for parameter in parameters if parameter not in of_others]
        optimizer = first.optimizer(remaining, learning_rate, fused)
        for fold in others:
            its_own = fold.optimizer(fold.parameters(), learning_rate, fused)
            for group, more in zip(optimizer.param_groups, its_own.param_groups, strict=True):
                group["params"] += more["params"]
        return optimizer

    def training_loss(self, batch: Batch, dropout: float | None) -> Tensor:
        """The batch has an equal part for each fold in turn."""
        size = len(batch.features) // len(self.folds)
        losses = [
            fold.training_loss(batch.select(slice(place * size, (place + 1) * size)), dropout)
            for place, fold in enumerate(self.learners)
        ]
        return torch.stack(losses).mean()

    def forget_calibration(self) -> None:
        super().forget_calibration()
        self.forget_votes()

    def forget_votes(self) -> None:
        """Drop the folds' own scores."""
        for fold in self.learners:
            fold.forget_calibration()

    # The folds build and restore their own networks.

    def _build_network(self, schema: Schema, training: Rows) -> None:
        pass

    def _fit_network_to(self, state: dict[str, Tensor], device: torch.device) -> None:
        pass

    def _take_settings_of_folds(self, *_: object) -> None:
        """After loading: a head's settings come with its scores, and only the folds' have any."""
        head = self.voters[0].head
        if head.calibrated:
            self.head.rate = head.rate
            self.configure(head.alpha, head.method, self.head.confidence)


def refusal(feature: str) -> InputError:
    """The error for a feature that needs a single threshold."""
    return InputError(
        f"{feature} cannot be combined with folds, whose bounds are the median of several models'. "
        "Fit without --data.folds, or first run cirlight calibrate on new rows."
    )
