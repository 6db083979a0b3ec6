"""The DataModule: one table in, batches for each stage out."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from cirlight.data.batches import Batches, ShuffledBatches, default_batch_size
from cirlight.data.dialect import Dialect
from cirlight.data.held_out import NO_GUARANTEE, calibration_rows, streamed_rows
from cirlight.data.inference import Roles
from cirlight.data.origin import Origin, Repeats
from cirlight.data.reader import Reader
from cirlight.data.schema import Schema
from cirlight.data.splits import Split, check_size
from cirlight.data.synthetic import synthetic
from cirlight.data.training import TrainingTable
from cirlight.errors import InputError, note


class TabularDataModule(LightningDataModule):
    """A table, split into training, validation, calibration and test rows.

    Batches are (x, y), where x holds the raw features: categories as codes, dates as days and
    NaN for a gap. A table that was not split by a fit is tested, predicted or calibrated on whole,
    and read as the model's own schema says.

    Args:
        path: A CSV, Parquet or .xlsx file; from Python, also a frame. Without it, synthetic data.
        target: The column to predict. With no header, columns are 0, 1, …, and -1 is the last.
        ignore: Columns to leave out.
        categorical: Columns whose numbers are labels.
        calibration_size: A count or a fraction. By default a tenth; a fifth of a small table.
        validation_size: A count or a fraction. By default a tenth.
        test_size: A count or a fraction. By default a tenth; 0 holds no test rows out.
        calibration_path: A file of calibration rows, in place of a share of the table.
        batch_size: Rows per training step, over all processes; 0 for all rows.
        seed: The seed of the split. By default that of `seed_everything`, or 0.
        rows: The size of the synthetic table.
        symmetry: The probability that a synthetic target's sign is flipped.
        encoding: The file's text encoding, such as cp1252.
        separator: The character between cells, or 'tab'.
        decimal: The decimal mark, '.' or ','.
        header: Whether the file names its columns.
        day_first: Whether 03/04/2024 is in April.
        sheet: The sheet of a workbook.
    """

    _calibration_stage = "calibrate"

    def __init__(
        self,
        path: Any = None,
        target: str | int | None = None,
        *,
        ignore: Sequence[str | int] | str = (),
        categorical: Sequence[str | int] | str = (),
        calibration_size: int | float | None = None,
        validation_size: int | float | None = None,
        test_size: int | float | None = None,
        calibration_path: Any = None,
        batch_size: int | None = None,
        seed: int | None = None,
        rows: int = 10_000,
        symmetry: float = 0.0,
        encoding: str | None = None,
        separator: str | None = None,
        decimal: str | None = None,
        header: bool | None = None,
        day_first: bool | None = None,
        sheet: str | None = None,
    ) -> None:
        super().__init__()
        check_size(calibration_size, "calibration_size")
        check_size(validation_size, "validation_size", may_be_empty=False)
        check_size(test_size, "test_size")
        if batch_size is not None and batch_size < 0:
            raise InputError(
                f"batch_size must be a number of rows, or 0 for all, got {batch_size}."
            )
        if calibration_path is not None and calibration_size:
            raise InputError("Give calibration_path or calibration_size, not both.")
        if path is None and target not in (None, "y"):
            raise InputError(f"The target is {target!r}, but there is no table. Give --data.path.")
        if path is not None and (rows, symmetry) != (10_000, 0):
            raise InputError("rows and symmetry shape the synthetic data. Drop them, or the path.")
        self.path, self.target, self.calibration_path = path, target, calibration_path
        self._roles = Roles("y" if path is None else target, as_list(ignore), as_list(categorical))
        held = calibration_size if calibration_path is None else 0
        self._sizes = validation_size, held, test_size
        self._batch_size, self._seed, self._synthetic = batch_size, seed, (rows, symmetry)
        self._dialect = Dialect(encoding, separator, decimal, header, day_first, sheet)
        self._fit: TrainingTable | None = None
        self._model: Any = None

    def setup(self, stage: str | None = None) -> None:
        """Read and split the table for a fit. Other stages read it when they ask for batches."""
        if stage not in ("fit", None):
            return
        roles = self._roles._replace(group_by=self._of_model("_group_by"))
        fit, schema = self._fit, self._of_model("_schema")
        seed = own = self._chosen_seed() if fit is None else fit.origin.split.seed
        if self.trainer is not None:
            # With seeds of their own, one process would train on another's calibration rows.
            seed = self.trainer.strategy.broadcast(own)
        if fit is None or (fit.roles, own) != (roles, seed) or schema not in (None, fit.schema):
            self._split(seed, roles, schema)

    def train_dataloader(self) -> ShuffledBatches:
        fit, trainer = self._fitted(), self.trainer
        x, y = fit.learning("training")
        size = default_batch_size(len(y)) if self._batch_size is None else self._batch_size
        rank, world = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        return ShuffledBatches(x, y, size or len(y), fit.origin.split.seed, rank, world)

    def val_dataloader(self) -> Batches:
        return Batches(*self._fitted().learning("validation"))

    def calibration_dataloader(self) -> Batches:
        """The fit's calibration rows, or else the whole table. Targets keep all their digits."""
        if fit := self._own_split():
            if len(fit.sets["calibration"][1]) == 0:
                raise InputError(
                    "There are no calibration rows. Raise --data.calibration_size, or give "
                    "--data.calibration_path."
                )
            return Batches(*fit.sets["calibration"])
        return Batches(*calibration_rows(self._reader(True, fresh=False), self._origin()))

    def test_dataloader(self) -> Any:
        """The fit's test rows, or else the whole table, read a block at a time."""
        if fit := self._own_split():
            return Batches(*fit.sets["test"])
        return streamed_rows(self._reader(labelled=True), self._origin())

    def predict_dataloader(self) -> Iterator[Tensor]:
        """The features of the whole table, read a block at a time."""
        reader = self._reader(labelled=False)
        for block in reader.table.blocks():
            yield reader.features(block)
        reader.finish()

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        """Test targets stay where they are: not every device has float64."""
        if self.trainer is not None and self.trainer.testing:
            return batch[0].to(device), batch[1]
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

    def state_dict(self) -> dict[str, Any]:
        origin = self._fit and self._fit.origin
        return {"split": asdict(origin.split), "digest": origin.digest} if origin else {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """A resumed fit must keep its split, or it would calibrate on rows that it trained on."""
        if self._fit is None or not state_dict:
            return
        if self._seed is None and self._fit.origin.split.seed != state_dict["split"]["seed"]:
            self._split(state_dict["split"]["seed"], self._fit.roles, None)
        if self.state_dict() != state_dict:
            raise InputError(
                "The checkpoint was trained on another table, or another split of it. Resume with "
                "the --data settings of the first run."
            )

    def _split(self, seed: int, roles: Roles, schema: Schema | None) -> None:
        def split_of(rows: int) -> Split:
            return Split.of(rows, seed, *self._sizes)

        fit = TrainingTable.read(self._source(seed), self._dialect, roles, split_of, schema)
        if self.calibration_path is not None:
            reader = Reader(self.calibration_path, fit.schema, True, self._dialect)
            fit.sets["calibration"] = calibration_rows(reader, fit.origin)
        if (earlier := self._origin()) is not None:
            Repeats(earlier).add(*fit.sets["calibration"]).warn("the calibration set", NO_GUARANTEE)
        self._fit = fit
        note(fit.describe())

    def _reader(self, labelled: bool, fresh: bool = True) -> Reader:
        """A reader of the whole table. `fresh` synthetic rows are not those of the fit."""
        origin, schema, seed = self._origin(), self._schema(), self._chosen_seed()
        if self.path is None and schema.source != ["x", "y"]:
            raise InputError("The model was trained on your own table. Give one with --data.path.")
        if origin is not None:
            seed = seed + (origin.split.seed == seed) if fresh else origin.split.seed
        return Reader(self._source(seed), self._roles.fitting(schema), labelled, self._dialect)

    def _source(self, seed: int) -> Any:
        return synthetic(*self._synthetic, seed) if self.path is None else self.path

    def _chosen_seed(self) -> int:
        return int(os.environ.get("PL_GLOBAL_SEED", 0)) if self._seed is None else self._seed

    def _fitted(self) -> TrainingTable:
        if self._fit is None:
            self.setup("fit")
        assert self._fit is not None
        return self._fit

    def _own_split(self) -> TrainingTable | None:
        """This table's split, unless it serves a model that was trained on another."""
        schema = self._trained_schema()
        if schema is None:
            return self._fitted()
        return self._fit if self._fit is not None and self._fit.schema == schema else None

    def _trained_schema(self) -> Schema | None:
        """The model's schema. A network of the user's own has none, but its fit's table has."""
        fitted = getattr(getattr(self.trainer, "datamodule", None), "_fit", None)
        return self._of_model("_schema") or (fitted.schema if fitted else None)

    def _serving(self, model: Any) -> "TabularDataModule":
        """Read for `model`, with no Trainer between them."""
        self._model = model
        return self

    def _of_model(self, name: str) -> Any:
        return getattr(self.trainer.lightning_module if self.trainer else self._model, name, None)

    def _origin(self) -> Origin | None:
        return self._of_model("_origin")

    def _schema(self) -> Schema:
        return self._trained_schema() or self._fitted().schema


def as_list(names: Sequence[str | int] | str | int) -> list[str | int]:
    return [names] if isinstance(names, str | int) else list(names)
