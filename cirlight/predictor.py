"""The half of CIRRegressor that is stored, loaded and predicts."""

import os
from collections.abc import Iterator
from typing import IO, Any, Self

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from cirlight import checkpoint
from cirlight.blueprint import Blueprint, Network, stored_network
from cirlight.calibration import CIRCalibration, predicting
from cirlight.conformal.head import ConformalHead, unpad
from cirlight.conformal.inputs import as_tensor
from cirlight.data.batches import EVALUATION_ROWS
from cirlight.data.origin import Origin
from cirlight.data.reader import Reader
from cirlight.data.schema import Schema
from cirlight.errors import InputError

# A matrix product of fewer rows takes another path through the maths library, and rounds otherwise.
_LEAST_ROWS = 16
# Settings that need no new scores.
_LOOK_UPS = ("alpha", "confidence")


class Predictor(LightningModule):
    """A network, its blueprint and its heads.

    `head` gives the intervals. `yardstick` gives CQR's from the same edges, for the report.
    """

    network: Network
    # Calibration targets stay on the CPU: not every device has float64.
    _moves_its_batches = True

    def __init__(self, alpha: float, method: str, rate: float, confidence: float | None) -> None:
        super().__init__()
        self.head = ConformalHead(alpha, method, rate, confidence)
        self.yardstick = ConformalHead(method="cqr")
        self._configure(self.head.alpha, method, self.head.confidence)
        self._blueprint: Blueprint | None = None
        self._loaded_from = "FILE"

    def predict_interval(self, rows: Any, alpha: float | None = None) -> Tensor:
        """The (n, 2) lower and upper bounds; with `cir_set`, around each row's set.

        Args:
            rows: A pandas or polars frame, whose columns are matched by name; the path of a file;
                or an (n, features) array or tensor, in the order of the training table.
            alpha: Another miscoverage than the model's own.
        """
        return self._predict(rows, alpha, pieces=False)

    def predict_set(self, rows: Any, alpha: float | None = None) -> list[Tensor]:
        """Each row's disjoint intervals, as a (pieces, 2) tensor. Only `cir_set` gives several."""
        return unpad(self._predict(rows, alpha, pieces=True))

    def predict_quantiles(self, rows: Any) -> Tensor:
        """The (n, T + 1) edges, in the target's units. They are not calibrated."""
        return torch.cat([edges for _, edges in self._edges(self._matrix(rows))])

    def forward(self, x: Tensor) -> Tensor:
        """The edges for a matrix of raw features."""
        support = self._built().support
        return support.shape(self.network(x))

    def predict_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        return self._predict(batch if isinstance(batch, Tensor) else batch[0], None, False, True)

    def calibration_step(self, batch: tuple[Tensor, Tensor]) -> tuple[Tensor, ...]:
        x, y = batch
        self._built().support.check(y)
        groups = self._built().groups(x)
        edges = torch.cat([edges for _, edges in self._edges(x)])
        return (edges, y) if groups is None else (edges, y, groups)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | os.PathLike | IO[bytes],
        map_location: torch.device | str | None = None,
        *,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **settings: Any,
    ) -> Self:
        """The stored model, ready to predict. Nothing that the file names is imported or run.

        Args:
            checkpoint_path: A file that a fit wrote.
            map_location: The device to put it on; by default the CPU.
            strict: Lightning's. Loading is always strict.
            weights_only: Lightning's. Only tensors and primitives are ever read.
            settings: Another `alpha` or `confidence`.
        """
        if fixed := sorted(settings.keys() - _LOOK_UPS):
            raise InputError(
                f"{', '.join(fixed)} cannot change in a stored model; only alpha and confidence "
                "can. Run cirlight calibrate for another method, and fit for anything else."
            )
        stored = checkpoint.load(checkpoint_path)
        name = getattr(checkpoint_path, "name", "The file")
        model = cls._restore(stored, name if hasattr(checkpoint_path, "read") else checkpoint_path)
        head = model.head
        alpha, confidence = (settings.get(key, getattr(head, key)) for key in _LOOK_UPS)
        model._configure(alpha, head.method, confidence)
        return model.to(map_location) if isinstance(map_location, str | torch.device) else model

    def on_save_checkpoint(self, stored: dict[str, Any]) -> None:
        stored[checkpoint.FORMAT_KEY] = checkpoint.FORMAT_VERSION
        current = {key: getattr(self.head, key) for key in (*_LOOK_UPS, "method")}
        stored["hyper_parameters"] = {**self.hparams, **current}

    def on_load_checkpoint(self, stored: dict[str, Any]) -> None:
        checkpoint.check_format(stored, "The checkpoint")

    @classmethod
    def _restore(cls, stored: dict[str, Any], name: Any) -> Self:
        checkpoint.check_format(stored, name)
        try:
            settings = {k: v for k, v in stored["hyper_parameters"].items() if k[0] != "_"}
            # A run that was interrupted has its best weights in the callback's state.
            best = stored.get("callbacks", {}).get(CIRCalibration.__qualname__, {})
            with torch.random.fork_rng(devices=[]):
                model = cls(**settings)
                model.load_state_dict(best.get("weights", stored["state_dict"]))
            next(model.eval()._edges(torch.zeros(1, len(model._built().schema.features))))
        except Exception as error:  # any part of a foreign file can be of the wrong kind
            reason = f"{error}".strip().splitlines()[0][:200] if f"{error}".strip() else "no reason"
            raise InputError(
                f"{name} is damaged, or claims a model that it does not hold ({reason}). Copy it "
                "again, or fit anew."
            ) from error
        model._loaded_from = str(name)
        return model

    def _save_to_state_dict(self, destination: dict, prefix: str, keep_vars: bool) -> None:
        if self._blueprint is not None:
            destination[prefix + "blueprint"] = self._blueprint.tensor

    def _load_from_state_dict(self, state_dict: dict, prefix: str, *_: Any, **__: Any) -> None:
        """Build the network that the state describes, so that torch can then fill it."""
        stored = state_dict.get(prefix + "blueprint")
        if stored is None or (self._blueprint and self._blueprint.tensor.equal(stored.cpu())):
            return
        self._build(
            Blueprint.from_tensor(stored),
            stored_network(self.hparams, state_dict, prefix + "network."),
        )

    def _build(self, blueprint: Blueprint, network: Network) -> None:
        self._blueprint, self.network = blueprint, network.to(self.device).train(self.training)
        self.head._group_names = self.yardstick._group_names = blueprint.group_names

    def _configure(self, alpha: float, method: str, confidence: float | None) -> None:
        self.head._configure(alpha, method, self.head.rate, confidence)
        self.yardstick._configure(alpha, "cqr", 1.0, confidence)

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        if any(fn(torch.zeros(0, dtype=kind)).dtype != kind for kind in self._dtypes()):
            raise InputError(
                "The model must keep its precision: its threshold holds only for the numbers that "
                "it was calibrated with. To train faster, use --trainer.precision bf16-mixed."
            )
        return super()._apply(fn, recurse)

    def _dtypes(self) -> set[torch.dtype]:
        return {torch.float32, *(b.dtype for b in self.buffers() if b.is_floating_point())}

    # What TabularDataModule asks of the model that it serves.

    @property
    def _schema(self) -> Schema | None:
        return self._blueprint.schema if self._blueprint else None

    @property
    def _origin(self) -> Origin | None:
        return self._blueprint.origin if self._blueprint else None

    def _built(self) -> Blueprint:
        if self._blueprint is None:
            raise InputError("The model is not trained. Fit it, or use load_from_checkpoint.")
        return self._blueprint

    def _calibrated(self) -> Blueprint:
        blueprint = self._built()
        if not self.head.calibrated:
            raise InputError(
                "The model is not calibrated, so it has no intervals. Fit with the CIRCalibration "
                f"callback, or run: {checkpoint.calibrate_command(self._loaded_from, 'TABLE')}"
            )
        return blueprint

    def _predict(self, rows: Any, alpha: float | None, pieces: bool, coded: bool = False) -> Tensor:
        blueprint = self._calibrated()
        x = self._matrix(rows, coded)
        groups = blueprint.groups(x)
        threshold = self.head._threshold(alpha, None if groups is None else groups.to(self.device))
        parts = [
            self.head._apply_threshold(edges, threshold and threshold.of(at, edges.dtype), pieces)
            for at, edges in self._edges(x)
        ]
        return blueprint.support.finish(torch.cat(parts))

    def _edges(self, x: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """Runs of rows with their edges, which do not depend on the rows beside them."""
        dtype = torch.float64 if self._built().schema.wide else torch.float32
        for first in range(0, max(1, len(x)), EVALUATION_ROWS):
            at = slice(first, first + EVALUATION_ROWS)
            block = x[at].to(dtype).to(self.device)
            if spare := -len(block) % _LEAST_ROWS:
                block = torch.cat([block, block.new_zeros(spare, block.shape[1])])
            with predicting(self, self.device):
                edges = self(block)
            yield at, edges[: len(block) - spare]

    def _matrix(self, rows: Any, coded: bool = False) -> Tensor:
        """The raw features of anything that holds rows. `coded` rows are such a matrix already."""
        schema = self._built().schema
        numeric = isinstance(rows, np.ndarray) and rows.dtype.kind in "biuf"
        fits = (numeric or isinstance(rows, Tensor)) and rows.shape[1:] == (len(schema.features),)
        if fits and (coded or not any(column.numbered for column in schema.features)):
            return as_tensor(rows, "rows")
        reader = Reader(rows, schema, labelled=False)
        blocks = [reader.features(block) for block in reader.table.blocks()]
        reader.finish(need_rows=False)
        return torch.cat(blocks)
