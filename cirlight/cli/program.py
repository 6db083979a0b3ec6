"""The LightningCLI: from the arguments to a model, a table and a Trainer for the command."""

import atexit
from collections.abc import Sequence
from typing import Any, cast

from jsonargparse import Namespace
from jsonargparse.typing import Path as ConfigPath
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from cirlight import __version__
from cirlight.cli import cluster, commands, console, fit, output, predicting
from cirlight.cli.interruption import Interruption
from cirlight.cli.names import checkpoint_as_typed
from cirlight.cli.options import COMMANDS, Flags
from cirlight.cli.parser import Parser
from cirlight.cli.progress import FitProgressBar
from cirlight.cli.records import DeviceNote, SaveConfig
from cirlight.common.files import check_output
from cirlight.common.writing import Snapshot
from cirlight.errors import InputError
from cirlight.training.calibration import CIRCalibration
from cirlight.training.datamodule import TabularDataModule, as_list
from cirlight.training.processes import disconnect, is_lost_connection
from cirlight.training.regressor import CIRRegressor

# These --data flags can take effect only in a fit, so the other commands do not have them.
_FIT_ONLY_DATA_FLAGS = (
    "unit",
    "weight",
    "time",
    "horizon",
    "series",
    "past_only",
    "folds",
    "calibration_size",
    "validation_size",
    "test_size",
    "calibration_path",
    "batch_size",
)
# The --data flags that name tables, with their lines in --help-all.
_TABLE_FLAGS = {
    "path": "A file, a folder, a pattern, or a URL of Parquet. Without it, synthetic data.",
    "calibration_path": "A file of calibration rows, in place of a share of the table.",
}
_TARGET_HELP = "The column to predict, or several as [a,b]. With no header, -1 is the last."
_TABLE_KEYS = [f"data.{name}" for name in _TABLE_FLAGS]


class CirlightCLI(LightningCLI):
    """Making one parses the arguments and builds the objects. `run_command` then does the work.

    The commands are not Lightning's own subcommands, which are methods of the Trainer. Lightning
    sees only the parser and the config of the command at hand, as if there were no others.
    """

    def __init__(self, arguments: list[str]) -> None:
        self._arguments = arguments
        self._output_before: Snapshot | None = None
        super().__init__(
            CIRRegressor,
            TabularDataModule,
            save_config_callback=SaveConfig,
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

    def run_command(self) -> None:
        flags = self._flags()
        try:
            if self.command == "fit":
                self._fit(flags)
            else:
                job = commands.Job(self.model, self.datamodule, flags, self._output_before)
                trainer = self.trainer if COMMANDS[self.command].reads_table else None
                commands.run(self.command, job, trainer)
        except MisconfigurationException as error:
            raise InputError(str(error)) from error
        except RuntimeError as error:
            if not is_lost_connection(error):
                raise
            raise InputError(self._after_losing_a_process()) from error
        atexit.register(disconnect)

    def _after_losing_a_process(self) -> str:
        remedy = "Run the command again."
        if self.command == "fit":
            remedy = fit.how_to_resume(self.trainer)
        return f"Another process of this run has stopped, or cannot be reached. {remedy}"

    def _flags(self) -> Flags:
        flags = {}
        for option in COMMANDS[self.command].declared_options:
            value = self.config[option.name]
            flags[option.name] = as_list(value) if isinstance(option.default, list) else value
        return flags

    def _fit(self, flags: Flags) -> None:
        fast_dev_run = bool(self.config.trainer.fast_dev_run)
        fit.run(self.trainer, self.model, self.datamodule, flags, fast_dev_run)
        if self._interruption.received:  # it came too late to stop the fit
            console.exit_for_signal(self._interruption.received)

    # LightningCLI's first step: declare the flags.

    def setup_parser(self, add_subcommands: bool, main_kwargs: dict[str, Any], *_: object) -> None:
        self.parser = self.init_parser(**main_kwargs)
        self._command_parsers: dict[str, Parser] = {}
        subcommands = self.parser.add_subcommands()
        # A config file that comes first may name any command.
        starts_with_config = "".join(self._arguments).startswith(("-c", "--c"))
        for name, command in COMMANDS.items():
            parser = cast(
                Parser, self.init_parser(description=command.summary, arguments=self._arguments)
            )
            # Reading the Trainer's signature is slow, so only the command at hand gets its flags.
            if name in self._arguments or starts_with_config:
                self._add_flags(name, parser)
            subcommands.add_subcommand(name, parser, help=command.summary)
            self._command_parsers[name] = parser

    def _add_flags(self, name: str, parser: Parser) -> None:
        command = COMMANDS[name]
        for option in command.declared_options:
            parser.add_option(option)
        if not command.reads_table:
            return
        self.add_default_arguments_to_parser(parser)  # --seed_everything
        parser.add_lightning_class_args(Trainer, "trainer")
        defaults = {f"trainer.{key}": value for key, value in self.trainer_defaults.items()}
        parser.set_defaults(defaults)
        if name == "fit":
            parser.add_lightning_class_args(CIRRegressor, "model")
        _add_data_flags(parser, skipped=() if name == "fit" else _FIT_ONLY_DATA_FLAGS)

    # Its second step: read them.

    def parse_arguments(self, parser: LightningArgumentParser, args: object) -> None:
        self._parse(parser)
        if self.command == "fit" and self.config.ckpt_path is not None:
            self._parse_to_resume(parser, self.config.ckpt_path)
        self.config.seed_everything = self.config.get("seed_everything", False)

    def _parse(self, main_parser: LightningArgumentParser) -> None:
        config = main_parser.parse_args(self._arguments)
        self.command: str = config.subcommand
        parser = self._command_parsers[self.command]
        self.parser = parser
        self.config = parser.with_typed_names(config[self.command])
        if self.command == "fit":  # a fit's own config says `ckpt_path: null`, and would start anew
            self.config.ckpt_path = checkpoint_as_typed(self._arguments) or self.config.ckpt_path
        self._config_files = _config_files(config)

    def _parse_to_resume(self, main_parser: LightningArgumentParser, path: str) -> None:
        """Parse again, with the checkpoint's settings as the defaults."""
        stored = fit.settings_to_resume(path)
        self.parser.set_defaults({f"model.{key}": value for key, value in stored.items()})
        self._parse(main_parser)
        for key, value in fit.open_settings(self.config.model, stored).items():
            self.config.model[key] = value
        fit.check_unchanged(self.config.model, stored, path)

    # Its third step: build the objects.

    def instantiate_classes(self) -> None:
        for key in _TABLE_KEYS:
            if self.config.get(key) is not None:
                self.config[key] = str(self.config[key])
        try:
            self.config_init = self.parser.instantiate(self.config)
            self.datamodule = TabularDataModule(**dict(self.config.get("data") or {}))
            self._check_output()
            if self.command == "update":
                self._output_before = Snapshot.of(self.config.output)
            if self.command == "fit":
                self.model = self.config_init.model
            else:
                self.model = commands.load(self.command, self.config.ckpt_path)
                self.datamodule.serve(self.model.model)
            if COMMANDS[self.command].reads_table:
                self.trainer = self._build_trainer()
        except (ValueError, MisconfigurationException) as error:  # the Trainer's refusals too
            raise InputError(str(error)) from error

    def _check_output(self) -> None:
        """Refuse, before any work, an output that is misnamed or would replace an input."""
        path = self.config.output
        if path is None:
            return
        if self.command == "predict":
            predicting.check_output(path, self._inputs())
            return
        output.check_suffix(path, COMMANDS[self.command])
        check_output(path, self._inputs())

    def _inputs(self) -> list[object]:
        """What the command reads, and so must not replace."""
        inputs = [*(self.config.get(key) for key in _TABLE_KEYS), *self._config_files]
        if self.command != "update":  # a model may be updated in place
            inputs.append(self.config.ckpt_path)
        return inputs

    def _build_trainer(self) -> Trainer:
        settings = self.config_init.trainer
        given = settings["callbacks"] or []
        callbacks: list[Callback] = list(given) if isinstance(given, list) else [given]
        has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
        if settings["enable_progress_bar"] is not False and not has_bar:
            callbacks.append(FitProgressBar())
        callbacks.append(DeviceNote())
        if self.command == "fit":
            self._add_fit_callbacks(callbacks)
        else:
            # Only a fit makes a log folder, unless `test` is given a logger.
            self.save_config_callback = None
            settings["enable_checkpointing"] = False
            if self.command != "test" or not settings["logger"]:
                settings["logger"] = False
        return self.instantiate_trainer(callbacks=callbacks, plugins=cluster.plugins(settings))

    def _add_fit_callbacks(self, callbacks: list[Callback]) -> None:
        if any(isinstance(callback, CIRCalibration) for callback in callbacks):
            raise InputError("fit adds CIRCalibration itself. Take it out of the callbacks.")
        table = self.config.data.calibration_path or self.config.data.path
        dialect_flags = commands.dialect_flags(self.datamodule.dialect)
        self._interruption = Interruption(self._arguments, table, dialect_flags)
        callbacks.append(self._interruption)
        callbacks.append(CIRCalibration(output=self.config.output))
        self.save_config_kwargs = {"inputs": self._inputs()}


def _add_data_flags(parser: Parser, skipped: Sequence[str]) -> None:
    """In Python a table may be anything, and the parser would read such a value as YAML."""
    parser.add_class_arguments(TabularDataModule, "data", skip={*skipped, *_TABLE_FLAGS, "target"})
    parser.add_argument("--data.target", type=_as_given, help=_TARGET_HELP)
    for name, help in _TABLE_FLAGS.items():
        if name not in skipped:
            parser.add_argument(f"--data.{name}", type=str | int | None, help=help)


def _as_given(target: object) -> object:
    """Only the table can tell whether the text "[a,b]" is a list or the name of a column."""
    return target


def _config_files(config: Namespace) -> list[str]:
    """The files of --config, before or after the command, and of a part such as --trainer."""
    files = []
    for value in config.values():
        items = value if isinstance(value, list) else [value]
        files += [item.absolute for item in items if isinstance(item, ConfigPath)]
    return files
