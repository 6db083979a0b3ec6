"""The LightningCLI: its flags, and the checks that come before any work."""

import atexit
import os
import sys
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any, Literal

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from cirlight import __version__, checkpoint
from cirlight.cli import commands, console
from cirlight.cli.arguments import Parser
from cirlight.cli.help import COMMANDS
from cirlight.cli.interruption import Interruption
from cirlight.cli.names import restore_names
from cirlight.cli.output import SUFFIXES, check_suffix
from cirlight.cli.prediction import Request
from cirlight.cli.progress import EpochBar
from cirlight.common import shell
from cirlight.common.files import check_output
from cirlight.conformal.families import METHODS
from cirlight.conformal.head import typed_alpha
from cirlight.errors import InputError
from cirlight.timeseries.forecasting import other_columns
from cirlight.training.calibration import CIRCalibration
from cirlight.training.datamodule import TabularDataModule, as_list
from cirlight.training.processes import disconnect, run_everywhere
from cirlight.training.regressor import CIRRegressor

# These --data flags can take effect only in a fit.
_SPLITTING = {"calibration_path", "unit", "weight", "time", "horizon", "series", "batch_size"} | {
    f"{name}_size" for name in ("calibration", "validation", "test")
}
_NO_DATA = ("export", "inspect")
# These act only at the end of a fit, so a resumed fit may change them.
_AT_THE_END = ("alpha", "method", "rate", "confidence", "patience")


class CirlightCLI(LightningCLI):
    """Lightning sees only the flags of the command at hand, and does not run it."""

    def __init__(self, arguments: list[str]) -> None:
        self._arguments = arguments
        super().__init__(
            CIRRegressor,
            TabularDataModule,
            save_config_kwargs={"overwrite": True},
            trainer_defaults={
                "devices": 1,
                "num_sanity_val_steps": 0,
                "enable_model_summary": False,
            },
            seed_everything_default=0,
            parser_kwargs={
                "prog": "cirlight",
                "description": "Prediction intervals from a neural network.",
                "version": __version__,
            },
            parser_class=Parser,
            run=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def setup_parser(self, add_subcommands: bool, main_kwargs: dict[str, Any], *_: Any) -> None:
        self.parser = self.init_parser(**main_kwargs)
        self._parsers = {name: self.init_parser(description=s) for name, s in COMMANDS.items()}
        choices = self.parser.add_subcommands()
        for name, own in self._parsers.items():
            # Reading the Trainer's signature is slow, so only the command at hand gets its flags.
            if name in self._arguments or "".join(self._arguments).startswith(("-c", "--c")):
                self._add_flags(name, own)
            choices.add_subcommand(name, own, help=COMMANDS[name])

    def _add_flags(self, name: str, parser: LightningArgumentParser) -> None:
        add: Callable[..., Any] = parser.add_argument
        if name == "fit":
            add("--output", type=str | None, help="By default, calibrated.ckpt in the log folder.")
            add("--ckpt_path", type=str | None, help="A checkpoint to resume from.")
            self.add_default_arguments_to_parser(parser)
            self.add_core_arguments_to_parser(parser)
            return
        add("--ckpt_path", type=str, required=True, help="The checkpoint to load.")
        add(
            "--output",
            type=str | None,
            required=name not in ("test", "inspect"),
            help="The file to write.",
        )
        if name in ("predict", "forecast"):
            add(
                "--alpha",
                type=float | list[float] | None,
                help="Another share of misses, or a list.",
            )
            add("--side", type=Literal["upper", "lower"] | None, help="Write that bound alone.")
        elif name not in ("update", "inspect"):
            add("--alpha", type=float | None, help="Another share of misses.")
        if name in ("predict", "test"):
            add("--lead", type=int | None, help="For a backtest: hold targets back so many steps.")
        if name == "predict":
            add("--keep", type=list[str | int] | str, default=[], help="Columns to copy, as [a,b].")
            add(
                "--mark_unusual",
                type=bool,
                default=False,
                help="Mark rows unlike those trained on.",
            )
            add(
                "--above",
                type=list[float] | float,
                default=[],
                help="Add the chance of exceeding each.",
            )
        if name == "calibrate":
            add("--method", type=str | None, help=f"Another method: {', '.join(METHODS)}.")
        if name not in _NO_DATA:
            self.add_default_arguments_to_parser(parser)
            parser.add_class_arguments(TabularDataModule, "data", skip=set(_SPLITTING))
            parser.add_lightning_class_args(Trainer, "trainer")
            parser.set_defaults({f"trainer.{k}": v for k, v in self.trainer_defaults.items()})

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        self._parse(parser)
        if self.command == "fit" and self.config.ckpt_path is not None:
            self._resume(parser, self.config.ckpt_path)
        self.config.seed_everything = self.config.get("seed_everything", False)

    def _parse(self, parser: LightningArgumentParser) -> None:
        config = parser.parse_args(self._arguments)
        self.command = config.subcommand
        self.config, self.parser = config[self.command], self._parsers[self.command]
        restore_names(self.config, self._arguments)

    def _resume(self, parser: LightningArgumentParser, path: str) -> None:
        """A resumed fit takes its settings from the checkpoint, and refuses flags against them."""
        settings = dict(CIRRegressor.load_from_checkpoint(path).hparams)
        if "optimizer_states" not in checkpoint.load(path):
            raise InputError(
                f"{path} is a finished model, with no training state. Resume from interrupted.ckpt "
                "or from checkpoints/ in the run's log folder, or fit anew."
            )
        self.parser.set_defaults({f"model.{k}": v for k, v in settings.items()})
        self._parse(parser)
        for key, value in settings.items():
            given = self.config.model[key]
            if key not in _AT_THE_END and given != value and str(given) != value:
                raise InputError(
                    f"--model.{key} is {given}, but {path} was trained with {value}. Drop the flag "
                    "to resume, or drop --ckpt_path to fit anew."
                )

    def instantiate_classes(self) -> None:
        for key in ("data.path", "data.calibration_path"):
            if self.config.get(key) is not None:
                self.config[key] = str(self.config[key])
        try:
            self.config_init = self.parser.instantiate(self.config)
            # Built here, because jsonargparse would read the path as YAML again.
            self.datamodule = TabularDataModule(**dict(self.config.get("data") or {}))
            self._check_output()
            self.model = self.config_init.model if self.command == "fit" else self._stored_model()
            if self.command not in _NO_DATA:
                self.trainer = self._trainer()
        except (ValueError, MisconfigurationException) as error:  # the Trainer's refusals too
            raise InputError(str(error)) from error

    def _stored_model(self) -> CIRRegressor:
        module = CIRRegressor.load_from_checkpoint(path := self.config.ckpt_path)
        if self.command not in ("calibrate", "inspect"):
            module.model.require_calibration()
        elif best := checkpoint.load(path).get("callbacks", {}).get("CIRCalibration"):
            with checkpoint.damaged(path):  # a run that did not end keeps its best weights there
                module.load_state_dict(best["weights"])
        model = module.model
        self.datamodule.use_schema(
            model.schema, model.description.fingerprints, None, model.history
        )
        return module

    def _check_output(self) -> None:
        flags = self.config
        if flags.output is None:
            return
        formats = {"predict": SUFFIXES, "forecast": SUFFIXES, "export": (".onnx", ".pt2")}
        if suffixes := formats.get(self.command):
            check_suffix(flags.output, suffixes)
        elif flags.output.lower().endswith((*SUFFIXES, ".xlsx")):
            wanted = ".json" if self.command in ("test", "inspect") else ".ckpt"
            raise InputError(
                f"The output {flags.output} is named like a table. End it in {wanted}."
            )
        inputs = [flags.get(key) for key in ("ckpt_path", "data.path", "data.calibration_path")]
        inputs = inputs[self.command == "update" :]  # a model may be updated in place
        configs = [config.absolute for config in flags.get("config") or () if config]
        check_output(flags.output, [*inputs, *configs])

    def _trainer(self) -> Trainer:
        settings = self.config_init.trainer
        given = settings["callbacks"] or []
        theirs: list[Callback] = given if isinstance(given, list) else [given]
        own: list[Callback] = []
        if settings["enable_progress_bar"] is not False:
            own += [EpochBar()] * (not any(isinstance(c, ProgressBar) for c in theirs))
        if self.command == "fit":
            table = self.config.data.calibration_path or self.config.data.path
            self._interruption = Interruption(self._arguments, table, self._dialect_flags())
            own += [self._interruption, CIRCalibration(output=self.config.output)]
            if any(isinstance(callback, CIRCalibration) for callback in theirs):
                raise InputError("fit adds CIRCalibration itself. Take it out of the callbacks.")
        else:
            self.save_config_callback = None
            settings["enable_checkpointing"] = False
            settings["logger"] = (self.command == "test" and settings["logger"]) or False
        return self.instantiate_trainer(callbacks=[*theirs, *own])

    def _dialect_flags(self) -> list[str]:
        dialect = asdict(self.datamodule.dialect)
        dialect["missing"] = shell.listed(dialect["missing"]) if dialect["missing"] else None
        settled = {k: v for k, v in dialect.items() if v is not None}
        return [word for key, value in settled.items() for word in (f"--data.{key}", str(value))]

    def run_command(self) -> None:
        try:
            (self._fit if self.command == "fit" else self._use_model)()
        except MisconfigurationException as error:
            raise InputError(str(error)) from error
        atexit.register(disconnect)

    def _use_model(self) -> None:
        flags, model, data, output = self.config, self.model, self.datamodule, self.config.output
        if self.command == "inspect":
            commands.inspect(model, output)
            return
        if self.command in ("predict", "forecast"):
            given = {key: flags[key] for key in Request._fields if key in flags}
            given |= {key: as_list(given[key]) for key in ("keep", "above") if key in given}
            work = partial(getattr(commands, self.command), model, data, Request(**given))
            run_everywhere(self.trainer, work)
            return
        head, alpha = model.head, flags.get("alpha")
        alpha = None if alpha is None else typed_alpha(alpha)
        model.model.configure(
            alpha or head.alpha, flags.get("method") or head.method, head.confidence
        )
        if self.command == "export":
            from cirlight.model.export import export

            export(model.model, output)
        elif self.command == "test":
            remedy = shell.calibrate_command(flags.ckpt_path, data.path, self._dialect_flags())
            run_everywhere(
                self.trainer, partial(commands.test, model, data, output, remedy, flags.lead)
            )
        else:
            run_everywhere(
                self.trainer, partial(getattr(commands, self.command), model, data, output)
            )

    def _fit(self) -> None:
        trainer = self.trainer
        # Asking now fixes the run's version number, before any process is started.
        folder = getattr(trainer.logger, "log_dir", None) or trainer.default_root_dir
        path = self.config.output or os.path.join(folder, "calibrated.ckpt")
        if trainer.is_global_zero:
            check_output(os.path.join(os.path.dirname(folder), "run") if trainer.logger else path)
        trainer.fit(self.model, datamodule=self.datamodule, ckpt_path=self.config.ckpt_path)
        path = str(path).removeprefix(os.getcwd() + os.sep)
        table = [] if self.datamodule.path is None else ["--data.path", "new.csv"]
        words = ["predict", "--ckpt_path", path, *table, "--output", "intervals.csv"]
        lines = [f"Checkpoint:   {path}", f"Predict:      {shell.command(*words)}"]
        if self.model.model.schema.past is not None:
            future = ["--data.path", "future.csv"] * bool(other_columns(self.model.model))
            words = ["forecast", "--ckpt_path", path, *future, "--output", "forecast.csv"]
            lines.append(f"Forecast:     {shell.command(*words)}")
        if isinstance(trainer.logger, TensorBoardLogger):
            logs = os.path.dirname(folder).removeprefix(os.getcwd() + os.sep)
            lines.append(f"TensorBoard:  tensorboard --logdir {shell.quoted(logs)}")
        console.say(
            "fast_dev_run saves no model." if self.config.trainer.fast_dev_run else "\n".join(lines)
        )
        if self._interruption.received:
            sys.exit(128 + self._interruption.received)
