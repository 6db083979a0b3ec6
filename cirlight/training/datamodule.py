"""The DataModule: one table in, batches for each stage out."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from cirlight.common.team import Team
from cirlight.common.tensors import device_for, moved
from cirlight.conformal.head import check_weighable
from cirlight.data import held_out
from cirlight.data.fingerprint import Fingerprint
from cirlight.data.labelled import Rows, concatenate
from cirlight.data.loading import read_split_table
from cirlight.data.reader import Reader
from cirlight.data.roles import Roles
from cirlight.data.schema import Schema
from cirlight.data.split_table import SplitTable, encode, open_for_fit
from cirlight.data.splits import Split, SplitConfig, check_size, checked_folds
from cirlight.data.synthetic import synthetic
from cirlight.errors import InputError, note
from cirlight.io.dialect import Dialect
from cirlight.model.base import FittedModel
from cirlight.model.interval_model import BLOCK_ROWS
from cirlight.nn.schedule import default_batch_size
from cirlight.timeseries import examples
from cirlight.timeseries.history import History
from cirlight.timeseries.model import TimeSeriesModel
from cirlight.timeseries.series_table import SeriesTable, check_time_settings, fit_spec
from cirlight.timeseries.spec import SeriesSpec
from cirlight.timeseries.timeline import Timeline
from cirlight.training.batches import (
    Batches,
    BatchOfEachFold,
    CachedBatches,
    FoldBatches,
    ShuffledBatches,
)
from cirlight.training.processes import team_of

SYNTHETIC_ROWS = 10_000
SYNTHETIC_COLUMNS = ["x", "y"]


class Trained(NamedTuple):
    """What a DataModule is told of the trained model that it serves.

    Attributes:
        schema: How the model reads columns.
        fingerprints: The tables that it was trained on.
        spec, history: With a time column, its steps and what the model has been shown.
    """

    schema: Schema
    fingerprints: Sequence[Fingerprint]
    spec: SeriesSpec | None = None
    history: History = History()

    @classmethod
    def of(cls, model: FittedModel) -> "Trained":
        trained = cls(model.schema, model.table_model.description.fingerprints)
        if isinstance(model, TimeSeriesModel):
            return trained._replace(spec=model.spec, history=model.history)
        return trained


class TabularDataModule(LightningDataModule):
    """A table, split into training, validation, calibration and test rows.

    Batches are (x, y), where x holds the raw features: categories as codes, dates as days and
    NaN for a missing value. y is (n,), or with several targets (n, targets), with NaN where a row
    lacks one. For a model that was trained on another table, every row is used to test, predict
    or calibrate.

    Args:
        path: A file, or a folder or a pattern of files; for Parquet also a URL; from Python, also
            a frame. Without it, synthetic data.
        target: The column to predict, or a list of several. With no header, columns are 0, 1, …,
            and -1 is the last.
        ignore: Columns to leave out.
        categorical: Columns whose numbers are labels.
        unit: A column that says whose rows belong together, such as a patient's or a shop's. The
            guarantee is then for new units.
        weight: A column that says how much each row counts.
        time: A column of dates or numbers. The oldest rows train, and the latest test.
        horizon: How many steps ahead to forecast, from the target's own past.
        series: With a horizon, the column or columns that tell several series apart.
        past_only: With a horizon, columns that are known up to the last target, and not ahead.
        missing: Further words or numbers that mean "no value".
        folds: For a small table: so many models, such as 5, each calibrated on its own part of the
            rows and trained on the others. The intervals are narrower, and the promise is weaker.
        calibration_size: A count or a fraction. By default a tenth; a fifth of a small table.
        validation_size: A count or a fraction. By default a tenth.
        test_size: A count or a fraction. By default a tenth, or none with folds; 0 holds no test
            rows out.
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
        target: str | int | Sequence[str | int] | None = None,
        *,
        ignore: Sequence[str | int] | str = (),
        categorical: Sequence[str | int] | str = (),
        unit: str | int | None = None,
        weight: str | int | None = None,
        time: str | int | None = None,
        horizon: int | None = None,
        series: Sequence[str | int] | str | int | None = None,
        past_only: Sequence[str | int] | str = (),
        missing: Sequence[str | int | float] | str | int | float = (),
        folds: int | None = None,
        calibration_size: int | float | None = None,
        validation_size: int | float | None = None,
        test_size: int | float | None = None,
        calibration_path: Any = None,
        batch_size: int | None = None,
        seed: int | None = None,
        rows: int = SYNTHETIC_ROWS,
        symmetry: float = 0.0,
        encoding: str | None = None,
        separator: str | None = None,
        decimal: str | None = None,
        header: bool | None = None,
        day_first: bool | None = None,
        sheet: str | None = None,
    ) -> None:
        super().__init__()
        self.path = path
        self.target = _checked_target(target)
        self.calibration_path = calibration_path
        self._sizes = {
            "calibration": check_size(calibration_size, "calibration_size"),
            "validation": check_size(validation_size, "validation_size", may_be_empty=False),
            "test": check_size(test_size, "test_size"),
        }
        self._roles = Roles(
            target="y" if path is None else self.target,
            ignore=as_list(ignore),
            categorical=as_list(categorical),
            unit=unit,
            time=time,
            series=[] if series is None else as_list(series),
            past_only=as_list(past_only),
            weight=weight,
        )
        check_time_settings(self._roles, horizon, calibration_path)
        self.folds = checked_folds(
            folds, time=time, calibration_size=calibration_size, calibration_path=calibration_path
        )
        self._horizon = None if horizon is None else int(horizon)
        self._batch_size = None if batch_size is None else int(batch_size)
        self._seed = None if seed is None else int(seed)
        self._synthetic_rows = rows
        self._symmetry = symmetry
        missing_words = tuple(str(word) for word in as_list(missing))
        self.dialect = Dialect(
            encoding, separator, decimal, header, day_first, sheet, missing_words
        )
        self._check_settings()

        # From the training rows to the batch size, where the user gave none. A model may set it.
        self.batch_rule: Callable[[int], int] = default_batch_size
        self._trained: Trained | None = None
        # The table once it is read, and the roles that it was read with.
        self._table: SplitTable | None = None
        self._table_roles: Roles | None = None
        # The split's seed that the processes of a fit agree on.
        self._agreed_seed: int | None = None

    def _check_settings(self) -> None:
        if self._roles.weight is not None:
            check_weighable(None, self._roles.unit)
        if self._batch_size is not None and self._batch_size < 0:
            raise InputError(
                f"batch_size must be a number of rows, or 0 for all, got {self._batch_size}."
            )
        if self.calibration_path is not None and self._sizes["calibration"]:
            raise InputError("Give calibration_path or calibration_size, not both.")
        if self.path is None and self.target not in (None, "y"):
            raise InputError(
                f"The target is {self.target!r}, but there is no table. Give --data.path."
            )
        if self.path is not None and (self._synthetic_rows != SYNTHETIC_ROWS or self._symmetry):
            raise InputError("rows and symmetry shape the synthetic data. Drop them, or the path.")

    # Whom it serves

    def serve(self, model: FittedModel, group_by: str | None = None) -> None:
        """Read as this model does. For one that is not built yet, make a schema."""
        self.hand_over(Trained.of(model) if model.table_model.built else None, group_by)

    def hand_over(self, trained: Trained | None, group_by: str | None = None) -> None:
        self._trained = trained
        self._roles = self._roles._replace(group_by=group_by)

    @property
    def schema(self) -> Schema:
        return self.table.schema if self._trained is None else self._trained.schema

    @property
    def fingerprints(self) -> Sequence[Fingerprint]:
        """Those of the tables that the model is trained on."""
        return [self.table.fingerprint] if self._trained is None else self._trained.fingerprints

    @property
    def _trained_on(self) -> Sequence[Fingerprint]:
        """Those that it was trained on before it met this DataModule."""
        return () if self._trained is None else self._trained.fingerprints

    def _is_training_table(self) -> bool:
        """Whether this DataModule's split is that of the model which it serves."""
        if self._trained is None:
            return True
        return self._table is not None and self._table.fingerprint in self._trained_on

    # The table and its split

    def setup(self, stage: str | None = None) -> None:
        """Under a Trainer the table is read on first use, once the model has handed its schema."""
        if stage not in ("fit", None):
            return
        if self.trainer is None:
            _ = self.table
            return
        seed = self._default_seed() if self._table is None else self._table.fingerprint.split.seed
        # With seeds of their own, one process would train on another's calibration rows.
        self._agreed_seed = self.trainer.strategy.broadcast(seed)
        cache = None if self._table is None else self._table.cache
        if cache is not None and len(cache.rows_by_process) != self.trainer.world_size:
            self._table = None  # it holds the share of another run
        self.hand_over(None)

    @property
    def table(self) -> SplitTable:
        """The table, read and split."""
        if self._table is None or self._is_stale(self._table):
            seed = self._default_seed() if self._agreed_seed is None else self._agreed_seed
            self._table = self._read(seed)
            self._table_roles = self._roles
        return self._table

    def _is_stale(self, table: SplitTable) -> bool:
        other_roles = self._table_roles != self._roles
        other_seed = self._agreed_seed not in (None, table.fingerprint.split.seed)
        other_schema = self._trained is not None and self._trained.schema != table.schema
        return other_roles or other_seed or other_schema

    def _read(self, seed: int) -> SplitTable:
        source, roles = self._source(seed), self._roles
        config = SplitConfig(seed, **self._sizes, folds=self.folds)
        if self.folds:
            config = config._replace(test=config.test or 0)
        if self.calibration_path is not None:
            config = config._replace(calibration=0)
        schema = None if self._trained is None else self._checked_schema()
        spec = None if self._trained is None else self._trained.spec
        horizon = self._horizon if spec is None else spec.horizon

        table: SplitTable
        if horizon is None:
            table = read_split_table(
                source, self.dialect, roles, config, schema, self._trained_on, self._team()
            )
            if table.schema.time is not None:
                table = SeriesTable.in_time_order(table)
        else:  # lag features need whole series, so the table is never streamed
            opened = open_for_fit(source, self.dialect, roles, schema)
            encoded = encode(opened, roles, config, schema, self._trained_on, keep_unlabelled=True)
            if spec is None:
                from_text_file = opened.dialect.separator is not None
                encoded, spec = fit_spec(encoded, horizon, from_text_file)
            table = SeriesTable.with_horizon(encoded, spec)

        if self.calibration_path is not None:
            reader = Reader(self.calibration_path, table.schema, True, self.dialect)
            table.sets["calibration"] = held_out.calibration_rows(reader, [table.fingerprint])
        note(table.describe())
        return table

    def _checked_schema(self) -> Schema:
        """The schema, unless this DataModule's settings contradict the model's."""
        schema = self._roles.fitting(self.schema)
        if self._trained is not None and self._horizon is not None:
            spec = self._trained.spec
            if spec is None or spec.horizon != self._horizon:
                raise InputError("The model has another horizon. Drop --data.horizon, or fit anew.")
        return schema

    def _team(self) -> Team:
        """Only a fit shares the reading."""
        if self.trainer is None:
            return Team(shows_progress=sys.stderr.isatty())
        team = team_of(self.trainer)
        is_fitting = self.trainer.state.fn == "fit" and not self.trainer.state.stopped
        return team if is_fitting else Team(shows_progress=team.shows_progress)

    def _source(self, seed: int) -> Any:
        if self.path is None:
            return synthetic(self._synthetic_rows, self._symmetry, seed)
        return self.path

    def _default_seed(self) -> int:
        return int(os.environ.get("PL_GLOBAL_SEED", 0)) if self._seed is None else self._seed

    # Batches

    def train_dataloader(self) -> ShuffledBatches:
        table = self.table
        split = table.fingerprint.split
        rank = 0 if self.trainer is None else self.trainer.global_rank
        world_size = 1 if self.trainer is None else self.trainer.world_size
        rows = table.learning(table.sets["training"])
        if table.folds:
            training = [table.learning(sets["training"]) for sets in table.folds]
            size = self.batch_size_for(max(len(fold_rows.y) for fold_rows in training))
            return FoldBatches(rows, training, size, split.seed, rank, world_size)
        if table.cache is None:
            size = self.batch_size_for(len(rows.y))
            return ShuffledBatches(rows, size, split.seed, rank, world_size)
        if self._batch_size == 0:
            raise InputError("The table is too large to be one batch. Give --data.batch_size 4096.")
        return CachedBatches(rows, table.cache, self.batch_size_for(split.training), split.seed)

    def batch_size_for(self, rows: int) -> int:
        """The rows in a training batch, if there are so many in all."""
        return self.batch_rule(rows) if self._batch_size is None else self._batch_size or rows

    def val_dataloader(self) -> Batches | BatchOfEachFold:
        table = self.table
        if table.folds:
            return BatchOfEachFold([table.learning(sets["validation"]) for sets in table.folds])
        return Batches(*table.learning(table.sets["validation"]))

    def calibration_dataloader(self) -> Batches:
        """The fit's calibration rows, or else the whole table. Targets keep all their digits."""
        if not self._is_training_table():
            if self.schema.time is not None:
                timeline = self.timeline(labelled=True)
                new_rows = examples.rows_to_calibrate(timeline, self._trained_on)
                return Batches(*examples.calibration_examples(timeline, new_rows))
            reader = self.reader(labelled=True, fresh=False)
            return Batches(*held_out.calibration_rows(reader, self._trained_on))
        if self.folds:
            raise InputError(
                "With folds, each fold calibrates a network of its own, which only a CIRRegressor "
                "that is fitted on them has. Drop --data.folds."
            )
        rows = self.table.sets["calibration"]
        if len(rows.y) == 0:
            raise InputError(
                "There are no calibration rows. Raise --data.calibration_size, or give "
                "--data.calibration_path."
            )
        return Batches(*self._checked_for_calibration(rows))

    def calibration_folds(self) -> list[Rows]:
        """The rows that calibrate each fold's model."""
        folds = [sets["calibration"] for sets in self.table.folds]
        self._checked_for_calibration(concatenate(folds))
        return folds

    def _checked_for_calibration(self, rows: Rows) -> Rows:
        earlier = [other for other in self._trained_on if other != self.table.fingerprint]
        return held_out.checked_for_calibration(rows, earlier, "the calibration set")

    def test_dataloader(self) -> Iterable[tuple[Tensor, Tensor]]:
        """The rows that the fit held out, or else the whole table, read a block at a time."""
        if self._is_training_table():
            return Batches(*self.table.sets["test"])
        if self.schema.time is not None:
            return Batches(*examples.examples_of(*self.rows_to_backtest()))
        splits = [table.split for table in self._trained_on]
        held_out_some = any(split.test and split.rows == self._synthetic_rows for split in splits)
        reader = self.reader(labelled=True, fresh=not held_out_some)
        blocks = held_out.rows_to_test(reader, self._trained_on, whole=False)
        return (batch for block in blocks for batch in Batches(*block))

    def predict_dataloader(self) -> Iterator[Tensor]:
        """The features of the whole table, read a block at a time."""
        if self.schema.time is not None:
            return iter(self.timeline(labelled=False).features().split(BLOCK_ROWS))
        return (x for _, x in self.reader(labelled=False).feature_blocks())

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        """What needs float64 stays on the CPU if the device has none."""
        if isinstance(batch, tuple | list):
            # Targets that are relative to the features would be read back to where those are.
            if self.schema.has_computed_columns:
                device = device_for(batch[0].dtype, device)
            return tuple(self.transfer_batch_to_device(b, device, dataloader_idx) for b in batch)
        if isinstance(batch, Tensor):
            return moved(batch, device)
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

    # The whole table, for a trained model

    def reader(self, labelled: bool, fresh: bool = True) -> Reader:
        """A reader of the whole table. `fresh` synthetic rows are not those of the fit."""
        if self.path is None and self.schema.source != SYNTHETIC_COLUMNS:
            raise InputError("The model was trained on your own table. Give one with --data.path.")
        seed = self._default_seed()
        if self._trained_on:
            seed_of_fit = self._trained_on[-1].split.seed
            if not fresh:
                seed = seed_of_fit
            elif seed == seed_of_fit:
                seed += 1
        return Reader(self._source(seed), self._checked_schema(), labelled, self.dialect)

    def timeline(self, labelled: bool) -> Timeline:
        """With a time column: the whole table, after what the model has been shown."""
        if self._trained is None or self._trained.spec is None:
            return Timeline.read(
                self.reader(labelled), self._series_table().timeline.spec, History()
            )
        return Timeline.read(self.reader(labelled), self._trained.spec, self._trained.history)

    def rows_to_backtest(self) -> tuple[Timeline, np.ndarray]:
        """With a time column: the rows to test in time order, and their timeline."""
        if not self._is_training_table():
            return examples.rows_to_test(self.timeline(labelled=True), self._trained_on)
        table = self._series_table()
        return table.timeline, table.timeline.in_order(table.parts.test.numpy())

    def _series_table(self) -> SeriesTable:
        assert isinstance(self.table, SeriesTable)
        return self.table

    # The state

    def state_dict(self) -> dict[str, Any]:
        if self._table is None:
            return {}
        fingerprint = self._table.fingerprint
        return {"split": asdict(fingerprint.split), "digest": fingerprint.digest}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """A resumed fit must keep its split, or it would calibrate on rows that it trained on."""
        if not state_dict or self.trainer is None or self.trainer.state.fn != "fit":
            return
        split = Split(**state_dict["split"])
        if self._seed is None:
            self._agreed_seed = split.seed
        if self._table is not None and self._table.fingerprint.split != split:
            self._table = None  # it was split before the model could say how
        fingerprint = self.table.fingerprint
        if fingerprint.split != split or fingerprint.digest != state_dict["digest"]:
            raise InputError(
                "The checkpoint was trained on another table, or another split of it. Resume with "
                "the --data settings of the first run."
            )

    def __getstate__(self) -> dict[str, Any]:
        """A cache is an open file, so a copy in another process reads the table again."""
        if self._table is not None and self._table.cache is not None:
            return vars(self) | {"_table": None}
        return dict(vars(self))


def as_list(values: Any) -> list[Any]:
    """A list, from one name or number or from several."""
    if isinstance(values, np.ndarray) and values.ndim == 0:
        values = values[()]
    return [values] if isinstance(values, str | int | float | np.generic) else list(values)


def _checked_target(target: Any) -> list[str | int] | str | int | None:
    """One name or position, or a list of several."""
    if isinstance(target, str) or not hasattr(target, "__len__"):
        return target
    kinds = (str, int) if isinstance(target, list | tuple) else str  # an array of numbers is data
    names = list(target) if getattr(target, "ndim", 1) == 1 else []
    if not names or not all(isinstance(name, kinds) for name in names):
        raise InputError(
            "target must be the name of a column, or a list of names. Put its values in the table."
        )
    return names[0] if len(names) == 1 else names
