"""The LightningCLI: its flags, and the checks that come before any work."""

import shlex
import sys
from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from cirlight import __version__, checkpoint
from cirlight.calibration import CIRCalibration
from cirlight.cli import commands, console
from cirlight.cli.arguments import Parser, restore_names
from cirlight.cli.interruption import Interruption
from cirlight.cli.output import SUFFIXES, check_suffix
from cirlight.conformal.head import METHODS, typed_alpha
from cirlight.data.module import TabularDataModule, as_list
from cirlight.errors import InputError
from cirlight.files import check_output
from cirlight.module import CIRRegressor
from cirlight.processes import run_everywhere

COMMANDS = {
    "fit": "Train on a table, calibrate, and write a checkpoint.",
    "predict": "Write an interval for each row of a table.",
    "test": "Report how good the intervals are on a table with the target.",
    "calibrate": "Calibrate a checkpoint again, on rows that it was not trained on.",
    "export": "Write the calibrated model as ONNX or as a torch.export program.",
}
# These --data flags can take effect only in a fit.
_SPLITTING = {"calibration_path", "batch_size"} | {
    f"{name}_size" for name in ("calibration", "validation", "test")
}
# These act only at the end of a fit, so a resumed fit may change them.
_AT_THE_END = ("alpha", "method", "rate", "confidence", "patience")


def run(args: Sequence[str] | None) -> None:
    with console.reporting():
        CirlightCLI(list(sys.argv[1:] if args is None else args))


class CirlightCLI(LightningCLI):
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
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        return {name: set() for name in COMMANDS}

    def _add_subcommands(self, parser: LightningArgumentParser, **kwargs: Any) -> None:
        self._subcommand_parsers = {}
        choices = parser.add_subcommands()
        for name, description in COMMANDS.items():
            own = self._subcommand_parsers[name] = self.init_parser(description=description)
            # Reading the Trainer's signature is slow, so only the command at hand gets its flags.
            if name in self._arguments or (self._arguments[:1] or [""])[0].startswith(
                ("-c", "--c")
            ):
                self._add_flags(name, own)
            choices.add_subcommand(name, own, help=description)

    def _add_flags(self, name: str, parser: LightningArgumentParser) -> None:
        add: Callable[..., Any] = parser.add_argument
        if name == "fit":
            add("--output", type=str | None, help="By default, calibrated.ckpt in the log folder.")
            add("--ckpt_path", type=str | None, help="A checkpoint to resume from.")
            self._add_arguments(parser)
            return
        add("--ckpt_path", type=str, required=True, help="The checkpoint to load.")
        add("--output", type=str | None, required=name != "test", help="The file to write.")
        if name == "predict":
            add("--alpha", type=float | list[float] | None, help="Another miscoverage, or a list.")
            add("--keep", type=list[str | int] | str, default=[], help="Columns to copy, as [a,b].")
        else:
            add("--alpha", type=float | None, help="Another miscoverage.")
        if name == "calibrate":
            add("--method", type=str | None, help=f"Another method: {', '.join(METHODS)}.")
        if name != "export":
            self.add_default_arguments_to_parser(parser)
            parser.add_class_arguments(TabularDataModule, "data", skip=set(_SPLITTING))
            parser.add_lightning_class_args(Trainer, "trainer")
            parser.set_defaults({f"trainer.{k}": v for k, v in self.trainer_defaults.items()})

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        if not self._arguments:
            parser.print_help()
            sys.exit(2)
        self.config = parser.parse_args(self._arguments)
        restore_names(self.config[self.config.subcommand], self._arguments)

    def _parse_ckpt_path(self) -> None:
        """A resumed fit takes its settings from the checkpoint, and refuses flags against them."""
        if self.config.subcommand != "fit" or (path := self.config.fit.ckpt_path) is None:
            return
        stored = checkpoint.load(path)
        settings = dict(CIRRegressor._restore(stored, path).hparams)
        if "optimizer_states" not in stored:
            raise InputError(
                f"{path} is a finished model, with no training state. Resume from interrupted.ckpt "
                "or from checkpoints/ in the run's log folder, or fit anew."
            )
        self._parser("fit").set_defaults({f"model.{k}": v for k, v in settings.items()})
        self.parse_arguments(self.parser, None)
        for key, value in settings.items():
            given = self.config.fit.model[key]
            if key not in _AT_THE_END and given != value and str(given) != value:
                raise InputError(
                    f"--model.{key} is {given}, but {path} was trained with {value}. Drop the flag "
                    "to resume, or drop --ckpt_path to fit anew."
                )

    def _set_seed(self) -> None:
        if self.subcommand != "export":
            super()._set_seed()

    def instantiate_classes(self) -> None:
        self._flags = self.config[str(self.subcommand)]
        for key in ("data.path", "data.calibration_path"):
            if self._flags.get(key) is not None:
                self._flags[key] = str(self._flags[key])
        try:
            self.config_init = self.parser.instantiate(self.config)
            # Built here, because jsonargparse would read the path as YAML again.
            self.datamodule = TabularDataModule(**dict(self._flags.get("data") or {}))
            self._check_output()
            if self.subcommand == "fit":
                self.model = self._get(self.config_init, "model")
            else:
                self.model = CIRRegressor.load_from_checkpoint(self._flags.ckpt_path)
            if self.subcommand != "export":
                self.trainer = self._trainer()
        except ValueError as error:  # the Trainer's refusals too
            raise InputError(str(error)) from error

    def _check_output(self) -> None:
        flags = self._flags
        self._output: Any = None
        if flags.output is None:
            return
        suffixes = {"predict": SUFFIXES, "export": (".onnx", ".pt2")}.get(str(self.subcommand))
        if suffixes:
            check_suffix(flags.output, suffixes)
        elif flags.output.lower().endswith((*SUFFIXES, ".xlsx")):
            wanted = ".json" if self.subcommand == "test" else ".ckpt"
            raise InputError(
                f"The output {flags.output} is named like a table. End it in {wanted}."
            )
        inputs = [flags.get(key) for key in ("ckpt_path", "data.path", "data.calibration_path")]
        configs = [config.absolute for config in flags.get("config") or () if config]
        self._output = check_output(flags.output, [*inputs, *configs])

    def _trainer(self) -> Trainer:
        settings = dict(self._get(self.config_init, "trainer"))
        given = settings["callbacks"] or []
        theirs: list[Callback] = given if isinstance(given, list) else [given]
        own: list[Callback] = []
        if settings["enable_progress_bar"] is not False:
            own += [console.EpochBar()] * (not any(isinstance(c, ProgressBar) for c in theirs))
        if self.subcommand == "fit":
            table = self._flags.data.calibration_path or self._flags.data.path
            self._interruption = Interruption(self._arguments, table, self._dialect_flags())
            own += [self._interruption, CIRCalibration(output=self._output)]
            if any(isinstance(callback, CIRCalibration) for callback in theirs):
                raise InputError("fit adds CIRCalibration itself. Take it out of the callbacks.")
        else:
            self.save_config_callback = None
            settings["enable_checkpointing"] = False
            if self.subcommand != "test":
                settings["logger"] = False
        return self._instantiate_trainer({**settings, "callbacks": list(theirs)}, own)

    def _dialect_flags(self) -> list[str]:
        settled = {k: v for k, v in asdict(self.datamodule._dialect).items() if v is not None}
        return [word for key, value in settled.items() for word in (f"--data.{key}", str(value))]

    def _run_subcommand(self, subcommand: str) -> None:
        if subcommand == "fit":
            self._fit()
            return
        flags, model, data, output = self._flags, self.model, self.datamodule, self._output
        alpha = flags.alpha
        if isinstance(alpha, list):
            alpha = list(dict.fromkeys(map(typed_alpha, alpha))) or None
        elif alpha is not None:
            alpha = typed_alpha(alpha)
        if subcommand != "calibrate":
            model._calibrated()
        if subcommand == "predict":
            work = partial(commands.predict, model, data, output, alpha, as_list(flags.keep))
            run_everywhere(self.trainer, work)
            return
        head = model.head
        model._configure(alpha or head.alpha, flags.get("method") or head.method, head.confidence)
        if subcommand == "export":
            from cirlight.export import export

            export(model, output)
        elif subcommand == "test":
            remedy = checkpoint.calibrate_command(flags.ckpt_path, data.path, self._dialect_flags())
            run_everywhere(self.trainer, partial(commands.test, model, data, output, remedy))
        else:
            run_everywhere(self.trainer, partial(commands.calibrate, model, data, output))

    def _fit(self) -> None:
        trainer = self.trainer
        # Asking now fixes the run's version number, before any process is started.
        folder = getattr(trainer.logger, "log_dir", None) or trainer.default_root_dir
        path = self._output or Path(folder, "calibrated.ckpt")
        if trainer.is_global_zero:
            check_output(Path(folder).parent / "run" if trainer.logger else path)
        trainer.fit(self.model, datamodule=self.datamodule, ckpt_path=self._flags.ckpt_path)
        table = [] if self.datamodule.path is None else ["--data.path", "new.csv"]
        words = ["--ckpt_path", _short(path), *table, "--output", "intervals.csv"]
        lines = [
            f"Checkpoint:   {_short(path)}",
            f"Predict:      {checkpoint.command('predict', *words)}",
        ]
        if type(trainer.logger).__name__ == "TensorBoardLogger":
            logs = shlex.quote(_short(Path(folder).parent))
            lines.append(f"TensorBoard:  tensorboard --logdir {logs}")
        console.say("\n".join(lines))
        if self._interruption.received:
            sys.exit(128 + self._interruption.received)


def _short(path: Path) -> str:
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)
