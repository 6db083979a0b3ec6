"""What a command prints: notes, one-line warnings and errors, and progress."""

import logging
import math
import os
import re
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn, TextIO

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from tqdm import tqdm

from cirlight.errors import CirlightWarning, InputError

# Lightning's remarks that tell a user of this program nothing, each by its first words.
_WARNINGS = (
    ".*LeafSpec|The number of training batches|Checkpoint directory .* exists and is not empty|"
    "The dirpath has changed from|You're resuming from a checkpoint that ended|"
    "Experiment logs directory .* exists"
)
_REMARKS = (
    "💡 Tip|[GT]PU available|Seed set to|`Trainer.fit` stopped|Restor(ing|ed all) states|"
    "`weights_only` was not set|Found current_model_state"
)
_LOGGERS = ("pytorch.utilities.rank_zero", "fabric.utilities.rank_zero", "fabric.utilities.seed")


@contextmanager
def reporting() -> Iterator[None]:
    """Around a command: a mistake or an interruption ends it in a line, with no traceback."""
    log, printer = logging.getLogger("cirlight"), _Printer()
    before = log.handlers, log.propagate
    log.handlers, log.propagate = [printer], False
    for name in _LOGGERS:
        logging.getLogger(f"lightning.{name}").addFilter(_worth_saying)
    terminate = signal.signal(signal.SIGTERM, _stop)
    interrupt = signal.signal(signal.SIGINT, _stop)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _WARNINGS)
            warnings.simplefilter("always", CirlightWarning)
            warnings.showwarning = printer.warn
            yield
    except (InputError, MisconfigurationException, OSError) as error:
        fail(str(error))
    except MemoryError:
        fail("Out of memory. Fit on fewer rows or columns, or lower --model.hidden_size.")
    finally:
        log.handlers, log.propagate = before
        signal.signal(signal.SIGTERM, terminate)
        signal.signal(signal.SIGINT, interrupt)
        for name in _LOGGERS:
            logging.getLogger(f"lightning.{name}").removeFilter(_worth_saying)


def fail(message: str, status: int = 1) -> NoReturn:
    """Each machine says it once: the cause may be that machine's alone."""
    if os.environ.get("LOCAL_RANK", "0") == "0":
        _print(f"Error: {' '.join(message.split())}", sys.stderr)
    sys.exit(status)


def say(text: str, error: bool = False) -> None:
    """Print from the first process alone."""
    if getattr(rank_zero_only, "rank", 0) == 0:
        _print(text, sys.stderr if error else sys.stdout)


def _print(text: str, stream: TextIO) -> None:
    """Above any bar, and in whatever letters the terminal has."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    tqdm.write(text.encode(encoding, "backslashreplace").decode(encoding), file=stream)
    stream.flush()


def progress(trainer: Trainer, total: int, worth_it: bool = True, **settings: Any) -> tqdm:
    """A bar on the first process. In a log file it moves only every few seconds."""
    shown = worth_it and trainer.is_global_zero and trainer.progress_bar_callback is not None
    pause = 0.1 if sys.stderr.isatty() else 5
    return tqdm(total=total, disable=not shown, mininterval=pause, dynamic_ncols=True, **settings)


class EpochBar(ProgressBar):
    """One bar for the whole fit, with the validation loss."""

    _bar: tqdm | None = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        steps = trainer.estimated_stepping_batches
        total = int(steps) if 0 < steps < math.inf else 0
        self._bar = progress(
            trainer, total, desc="Training", unit="step", initial=trainer.global_step
        )

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if self._bar is not None:
            self._bar.update(trainer.global_step - self._bar.n)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._bar is not None and (loss := trainer.callback_metrics.get("val_loss")) is not None:
            self._bar.set_postfix_str(
                f"epoch {trainer.current_epoch + 1}, val_loss {loss:.4g}", False
            )

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._bar is not None and trainer.should_stop:
            self._bar.set_description("Done, with no more to gain", False)
        self.disable()

    def on_exception(self, *_: Any, **__: Any) -> None:
        self.disable()

    def disable(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    def enable(self) -> None:
        """The bar opens when training starts."""


class _Printer(logging.Handler):
    """Notes go to standard output, and each distinct warning once to standard error."""

    def __init__(self) -> None:
        super().__init__()
        self._warned: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())

    def warn(self, message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in self._warned:
            self._warned.add(str(message))
            say(f"Warning: {message}", error=True)


def _worth_saying(record: logging.LogRecord) -> bool:
    return not re.search(_REMARKS, str(record.msg)[:60])


def _stop(number: int, _: Any) -> NoReturn:
    os.write(2, b"\nInterrupted. No output was replaced.\n")
    sys.exit(128 + number)
