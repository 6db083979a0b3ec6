"""The DataModule: one table in, batches for each stage out."""

import os
import secrets
import sys
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from cirlight.common import limits
from cirlight.common.tensors import moved
from cirlight.conformal.head import check_weighable
from cirlight.conformal.inputs import ONE_TARGET
from cirlight.data import held_out
from cirlight.data.cache import Sharing
from cirlight.data.fingerprint import Fingerprint
from cirlight.data.inference import Roles
from cirlight.data.reader import Reader
from cirlight.data.schema import Schema
from cirlight.data.split_table import SplitTable
from cirlight.data.splits import Split, SplitConfig, check_size
from cirlight.data.synthetic import synthetic
from cirlight.errors import InputError, note
from cirlight.io.dialect import Dialect
from cirlight.model.interval_model import BLOCK_ROWS
from cirlight.timeseries import ordered
from cirlight.timeseries.history import History
from cirlight.timeseries.timeline import Timeline
from cirlight.training.batches import Batches, ShuffledBatches, default_batch_size


class TabularDataModule(LightningDataModule):
    """A table, split into training, validation, calibration and test rows.

    Batches are (x, y), where x holds the raw features: categories as codes, dates as days and
    NaN for a missing value. For a model that was trained on another table, every row is used to
    test, predict or calibrate.

    Args:
        path: A file, or a folder or a pattern of files; from Python, also a frame. Without it,
            synthetic data.
        target: The column to predict. With no header, columns are 0, 1, …, and -1 is the last.
        ignore: Columns to leave out.
        categorical: Columns whose numbers are labels.
        unit: A column that says whose rows belong together, such as a patient's or a shop's. The
            guarantee is then for new units.
        weight: A column that says how much each row counts.
        time: A column of dates or numbers. The oldest rows train, and the latest test.
        horizon: How many steps ahead to forecast, from the target's own past.
        series: With a horizon, a column that tells several series apart.
        missing: Further words or numbers that mean "no value".
        calibration_size: A count or a fraction. By default a tenth; a fifth of a small table.
        validation_size: A count or a fraction. By default a tenth.
        test_size: A count or a fraction. By default a tenth; 0 holds no test rows out.
        calibration_path: A file of calibration rows, in place of a share of the table.
        batch_size: Rows per training step, over all processes; 0 for all rows.
        seed: The seed of the split. By default that of `seed_everything`, or 0.
        rows: The size of the synthetic table.
        symmetry: The probability that a synthetic target's sign is flipped.
        encoding: The file's text encoding, such as cp1252.
        separator: The character between cells, 'tab' or 'whitespace'.
        decimal: The decimal mark, '.' or ','.
        header: Whether the file names its columns.
        day_first: Whether 03/04/2024 is in April.
        sheet: The sheet of a workbook.

    Examples:
        >>> data = TabularDataModule("homes.csv", "price", ignore=["id"], test_size=0)
        >>> x, y = next(iter(data.calibration_dataloader()))
        >>> x.shape
        torch.Size([300, 6])
    """

    def __init__(
        self,
        path: Any = None,
        target: str | int | None = None,
        *,
        ignore: Sequence[str | int] | str = (),
        categorical: Sequence[str | int] | str = (),
        unit: str | int | None = None,
        weight: str | int | None = None,
        time: str | int | None = None,
        horizon: int | None = None,
        series: str | int | None = None,
        missing: Sequence[str | int | float] | str | int | float = (),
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
        calibration_size = check_size(calibration_size, "calibration_size")
        validation_size = check_size(validation_size, "validation_size", may_be_empty=False)
        test_size = check_size(test_size, "test_size")
        if isinstance(target, list | tuple) and len(target) == 1:
            [target] = target
        if hasattr(target, "__len__") and not isinstance(target, str):
            raise InputError(f"target must be the name of one column. {ONE_TARGET}")
        _check_time(
            time,
            horizon,
            series,
            {"unit": unit, "weight": weight, "calibration_path": calibration_path},
        )
        if weight is not None:
            check_weighable(None, unit)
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
        lists, horizon = (as_list(ignore), as_list(categorical)), horizon and int(horizon)
        self._roles = Roles(
            "y" if path is None else target, *lists, None, unit, time, series, horizon, weight
        )
        held = calibration_size if calibration_path is None else 0
        self._sizes = validation_size, held, test_size
        self._batch_size, self._seed, self._synthetic = batch_size, seed, (rows, symmetry)
        words = tuple(map(str, as_list(missing)))
        self.dialect = Dialect(encoding, separator, decimal, header, day_first, sheet, words)
        self._table: SplitTable | None = None
        self._agreed_seed: int | None = None
        self._token, self.batch_rule = "", default_batch_size
        self.use_schema(None)

    def use_schema(
        self,
        schema: Schema | None,
        fingerprints: Sequence[Fingerprint] = (),
        group_by: str | None = None,
        history: History | None = None,
    ) -> None:
        """Read as a trained model's `schema` says, minding the rows that it was trained on."""
        self._handed, self._trained_on = schema, tuple(fingerprints)
        self._roles, self._history = self._roles._replace(group_by=group_by), history or History()

    def setup(self, stage: str | None = None) -> None:
        """Under a Trainer the table is read on first use, once the model has handed its schema."""
        if stage not in ("fit", None):
            return
        seed = self._table.fingerprint.split.seed if self._table else self._own_seed()
        if self.trainer is None:
            _ = self.table
        else:
            # With seeds of their own, one process would train on another's calibration rows.
            self._agreed_seed = self.trainer.strategy.broadcast(seed)
            self._token = self.trainer.strategy.broadcast(secrets.token_hex(16))
            self.use_schema(None)

    @property
    def table(self) -> SplitTable:
        """The table, read and split."""
        known, seed = self._table, self._agreed_seed
        if (
            known is None
            or known.roles != self._roles
            or seed not in (None, known.fingerprint.split.seed)
            or (self._handed not in (None, known.schema))
        ):
            known = self._table = self._split(self._own_seed() if seed is None else seed)
        return known

    @property
    def schema(self) -> Schema:
        return self._handed or self.table.schema

    @property
    def fingerprints(self) -> Sequence[Fingerprint]:
        """Those of the tables that the model is trained on."""
        return self._trained_on if self._handed else [self.table.fingerprint]

    def train_dataloader(self) -> ShuffledBatches:
        table, trainer = self.table, self.trainer
        x, y = table.learning("training")
        rows = table.cache.rows if table.cache else len(y)
        size = self.batch_rule(rows) if self._batch_size is None else self._batch_size
        if size == 0 and table.cache:
            raise InputError("The table is too large to be one batch. Give --data.batch_size 4096.")
        rank, world = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        seed = table.fingerprint.split.seed
        return ShuffledBatches(x, y, size or rows, seed, rank, world, table.cache)

    def val_dataloader(self) -> Batches:
        return Batches(*self.table.learning("validation"))

    def calibration_dataloader(self) -> Batches:
        """The fit's calibration rows, or else the whole table. Targets keep all their digits."""
        if not self._is_training_table():
            reader = self.reader(labelled=True, fresh=False)
            if self.schema.time is not None:
                return Batches(*self.later_examples()[1])
            return Batches(*held_out.calibration_rows(reader, self._trained_on))
        rows = self.table.sets["calibration"]
        if len(rows[1]) == 0:
            raise InputError(
                "There are no calibration rows. Raise --data.calibration_size, or give "
                "--data.calibration_path."
            )
        earlier = [other for other in self._trained_on if other != self.table.fingerprint]
        return Batches(*held_out.checked_for_calibration(rows, earlier, "the calibration set"))

    def test_dataloader(self) -> Any:
        """The rows that the fit held out, or else the whole table, read a block at a time."""
        if self._is_training_table():
            return Batches(*self.table.sets["test"])
        if self.schema.time is not None:
            timeline, rows = self.timeline(test=True)
            return Batches(timeline.features(rows), torch.from_numpy(timeline.y[rows]))
        held = any(t.split.test and t.split.rows == self._synthetic[0] for t in self._trained_on)
        reader = self.reader(labelled=True, fresh=not held)
        blocks = held_out.rows_to_test(reader, self._trained_on, whole=False)
        return (batch for block in blocks for batch in Batches(*block))

    def predict_dataloader(self) -> Iterator[Tensor]:
        """The features of the whole table, read a block at a time."""
        if self.schema.time is not None:
            return iter(self.timeline(test=False)[0].features().split(BLOCK_ROWS))
        return (x for _, x in self.reader(labelled=False).feature_blocks())

    def timeline(self, test: bool) -> tuple[Timeline, np.ndarray]:
        """For a model with a time column: the table, and its rows to test or else to predict."""
        if test and self._is_training_table() and (own := self.table.timeline) is not None:
            return own, own.in_order(self.table.parts.test.numpy())
        found = Timeline.read(self.reader(labelled=test), self._history)
        if test:
            return ordered.rows_to_test(found, self._trained_on)
        return found, np.arange(len(found.y))

    def later_examples(self) -> tuple[History, tuple[Tensor, Tensor]]:
        """For a model with a time column: its history with this table, and rows to calibrate."""
        found = Timeline.read(self.reader(labelled=True), self._history)
        return found.remembered(), ordered.rows_to_calibrate(found, self._trained_on)

    def reader(self, labelled: bool, fresh: bool = True) -> Reader:
        """A reader of the whole table. `fresh` synthetic rows are not those of the fit."""
        schema, seed = self.schema, self._own_seed()
        if self.path is None and schema.source != ["x", "y"]:
            raise InputError("The model was trained on your own table. Give one with --data.path.")
        for split in [table.split for table in self._trained_on[-1:]]:
            seed = seed + (split.seed == seed) if fresh else split.seed
        return Reader(self._source(seed), self._roles.fitting(schema), labelled, self.dialect)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        """What needs float64 stays on the CPU if the device has none."""
        if isinstance(batch, tuple | list):
            return tuple(self.transfer_batch_to_device(b, device, dataloader_idx) for b in batch)
        if isinstance(batch, Tensor):
            return moved(batch, device)
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

    def state_dict(self) -> dict[str, Any]:
        known = self._table and self._table.fingerprint
        return {"split": asdict(known.split), "digest": known.digest} if known else {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """A resumed fit must keep its split, or it would calibrate on rows that it trained on."""
        if not state_dict or self.trainer is None or self.trainer.state.fn != "fit":
            return
        split = Split(**state_dict["split"])
        if self._seed is None:
            self._agreed_seed = split.seed
        if self._table and self._table.fingerprint.split != split:
            self._table = None  # it was split before the model could say how
        if (self.table.fingerprint.split, self.table.fingerprint.digest) != (
            split,
            state_dict["digest"],
        ):
            raise InputError(
                "The checkpoint was trained on another table, or another split of it. Resume with "
                "the --data settings of the first run."
            )

    def _split(self, seed: int) -> SplitTable:
        source, dialect, wish = self._source(seed), self.dialect, SplitConfig(seed, *self._sizes)
        table = SplitTable.read(
            source, dialect, self._roles, wish, self._handed, self._trained_on, self._sharing()
        )
        if self.calibration_path is not None:
            reader = Reader(self.calibration_path, table.schema, True, dialect)
            table.sets["calibration"] = held_out.calibration_rows(reader, [table.fingerprint])
        note(table.describe())
        return table

    def _sharing(self) -> Sharing:
        if (trainer := self.trainer) is None:
            return Sharing(progress=sys.stderr.isatty())
        shown = trainer.is_global_zero and trainer.progress_bar_callback is not None
        if trainer.world_size == 1 or trainer.state.fn != "fit":
            return Sharing(progress=shown)
        token, agree = (
            f"{self._token}-{trainer.node_rank}",
            trainer.strategy.reduce_boolean_decision,
        )
        return Sharing(token, trainer.local_rank == 0, agree, shown)

    def __getstate__(self) -> dict[str, Any]:
        """A cache is an open file, so a copy in another process reads the table again."""
        return vars(self) | ({"_table": None} if self._table and self._table.cache else {})

    def _is_training_table(self) -> bool:
        """Whether this DataModule's split is that of the model which it serves."""
        own = self._table and self._table.fingerprint
        return self._handed is None or own in self._trained_on

    def _source(self, seed: int) -> Any:
        return synthetic(*self._synthetic, seed) if self.path is None else self.path

    def _own_seed(self) -> int:
        return int(os.environ.get("PL_GLOBAL_SEED", 0)) if self._seed is None else self._seed


def _check_time(time: Any, horizon: Any, series: Any, others: dict[str, Any]) -> None:
    if horizon is not None and (horizon != int(horizon) or not 1 <= horizon <= limits.HORIZON):
        raise InputError(
            f"horizon must be a number of steps from 1 to {limits.HORIZON:,}, got {horizon}."
        )
    if horizon is not None and time is None:
        raise InputError("A horizon needs the column that orders the rows. Give --data.time.")
    if series is not None and horizon is None:
        raise InputError("series tells apart the series of a forecast. Give --data.horizon too.")
    for name in (name for name, value in others.items() if value is not None and time is not None):
        raise InputError(
            f"{name} cannot be combined with time, where the threshold follows the table's later "
            "rows. Drop one of them."
        )


def as_list(names: Any) -> list[Any]:
    return [names] if isinstance(names, str | int | float) else list(names)
