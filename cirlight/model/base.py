"""What every fitted model offers, whether its rows are independent or in time order."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from cirlight.common.tensors import Stored
from cirlight.conformal.head import ConformalHead, typed_alpha
from cirlight.data.reader import Reader
from cirlight.data.schema import Schema
from cirlight.errors import InputError
from cirlight.model.checks import RowChecks
from cirlight.model.prediction import IntervalRequest, Map, PredictedBlock, Prediction, Query
from cirlight.model.quantile_levels import checked_levels

if TYPE_CHECKING:
    from cirlight.model.interval_model import IntervalModel


class FittedModel(Stored, ABC):
    """An `IntervalModel`, or a `TimeSeriesModel` around one.

    Which of the two is settled when the model is built or loaded, and callers need not ask.
    Its `state_dict` is the whole model. Predicting changes nothing in it, and the train mode makes
    no difference. `rows` is anything that holds rows: a frame, an array, a file's path.
    """

    head: ConformalHead

    @property
    @abstractmethod
    def table_model(self) -> "IntervalModel":
        """The model that turns raw features into intervals."""

    @property
    def schema(self) -> Schema:
        return self.table_model.description.schema

    @property
    def horizon(self) -> int | None:
        """How many steps ahead the model forecasts, if it does."""
        return None

    def by_target(self) -> Sequence["FittedModel"]:
        """A model of each target alone, to report on. With one target, it is this model."""
        return [self]

    def request(
        self, alpha: float, side: str | None = None, joint: bool = False
    ) -> IntervalRequest:
        """The intervals of one target are joint as they are."""
        return IntervalRequest(alpha, side, joint=bool(joint and self.schema.other_targets))

    def intervals(
        self,
        rows: Any,
        alpha: float | None = None,
        *,
        side: str | None = None,
        sets: bool = False,
        lead: int | None = None,
        joint: bool = False,
    ) -> Tensor:
        """The (n, 2) bounds or (n, pieces, 2) sets, with a warning if they cannot be trusted."""
        alpha = self.head.alpha if alpha is None else typed_alpha(alpha)
        query = Query([self.request(alpha, side, joint)], sets=sets, lead=lead)
        return self.checked_answer(rows, query).bounds[0]

    def quantiles(self, rows: Any, levels: Any) -> Tensor:
        """The (n, levels) calibrated quantiles, with a warning if they cannot be trusted."""
        query = Query(levels=checked_levels(levels))
        if not query.levels:
            raise InputError("levels is empty. Give some, such as [0.1, 0.5, 0.9].")
        return torch.stack(list(self.checked_answer(rows, query).quantiles), -1)

    def checked_answer(self, rows: Any, query: Query) -> Prediction:
        self.table_model.check_requests(query.all_requests)
        predicted = self.predict_rows(rows, query)
        checks = self.checks()
        checks.add(predicted.x)
        checks.warn(query.alphas, query.joint_alphas)
        return predicted.prediction

    def checked_features(self, rows: Any) -> Tensor:
        """`read`, with a warning about rows that are unlike the training rows."""
        checks = self.checks()
        x = self.read(rows)
        checks.add(x)
        checks.warn_of_rows()
        return x

    def as_tested(self) -> "FittedModel":
        """The model that the held-out rows of its training table are new to."""
        return self

    def require_calibration(self) -> Self:
        self.table_model.check_calibrated()
        return self

    @abstractmethod
    def read(self, rows: Any) -> Tensor:
        """The (n, columns) raw features."""

    @abstractmethod
    def predict_rows(self, rows: Any, query: Query) -> PredictedBlock:
        """Read all the rows, and predict. The bounds are on the model's device."""

    @abstractmethod
    def predict_blocks(
        self, reader: Reader, query: Query, keep: Sequence[str], share: Map = map
    ) -> Iterator[PredictedBlock]:
        """A table of any length, in its order and on the CPU, with the columns named in `keep`."""

    @abstractmethod
    def update(self, reader: Reader) -> None:
        """Take in the targets of these rows. If anything fails, the model stays as it was."""

    @abstractmethod
    def checks(self) -> RowChecks:
        """A fresh collector of the warnings about some rows."""

    @abstractmethod
    def check_lead(self, lead: int | None) -> int:
        """`lead` as a number of steps, or an error if the model cannot predict at it."""

    @abstractmethod
    def check_probabilities(self) -> None:
        """Refuse if the model cannot give the chance of exceeding a value."""

    @abstractmethod
    def exportable(self) -> "IntervalModel":
        """The model whose graph gives the same intervals, or an error if there is none."""
