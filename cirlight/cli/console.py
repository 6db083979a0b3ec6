"""What a command prints: notes, one-line warnings and errors, and progress."""

import logging
import os
import re
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from types import FrameType
from typing import Any, NoReturn, TextIO, cast

from tqdm import tqdm

from cirlight.errors import COMMAND_LINE, CirlightWarning, InputError

USAGE_STATUS = 2  # the exit status for a bad flag, as in argparse
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)

# Lightning's warnings and log lines that tell a user of this program nothing.
_IGNORED_WARNINGS = (
    ".*LeafSpec",
    "The number of training batches",
    "Checkpoint directory .* exists and is not empty",
    "The dirpath has changed from",
    "You're resuming from a checkpoint that ended",
    "Experiment logs directory .* exists",
    "The `srun` command is available",
)
_IGNORED_LOG_LINES = (
    "💡 Tip",
    "[GT]PU available",
    "Seed set to",
    "`Trainer.fit` stopped",
    "Restor(ing|ed all) states",
    "`weights_only` was not set",
    "Found current_model_state",
)
_LOG_LINE_START = 60  # those patterns are looked for in this many first characters
_LIGHTNING_LOGGERS = (
    "lightning.pytorch.utilities.rank_zero",
    "lightning.fabric.utilities.rank_zero",
    "lightning.fabric.utilities.seed",
)

# Seconds between two drawings of a bar. A log file keeps every one of them.
_TERMINAL_REDRAW = 0.1
_LOG_FILE_REDRAW = 5
# A table of up to this many rows is done before a bar could tell anything.
_ROWS_WITHOUT_BAR = 50_000


@contextmanager
def reporting() -> Iterator[None]:
    """Around a command: a mistake or an interruption ends it in a line, with no traceback."""
    with _command_line_wording(), _printed_notes(), _quiet_lightning(), _exit_on_signals():
        try:
            with _printed_warnings(), _surviving_closed_pipes():
                yield
        except (InputError, OSError) as error:
            fail(str(error))
        except MemoryError:
            fail("Out of memory. Fit on fewer rows or columns, or lower --model.hidden_size.")


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """The texts of cirlight's warnings within the block. They are still shown."""
    texts: list[str] = []
    show = warnings.showwarning

    def record(message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if category is CirlightWarning:
            texts.append(str(message))
        show(message, category, *args, **kwargs)

    warnings.showwarning = record
    try:
        yield texts
    finally:
        warnings.showwarning = show


def fail(message: str, status: int = 1) -> NoReturn:
    """Exit with a one-line error. Each machine says it once: the cause may be its alone."""
    if os.environ.get("LOCAL_RANK", "0") == "0":
        one_line = " ".join(message.split())
        _print(f"Error: {one_line}", sys.stderr)
    sys.exit(status)


def exit_for_signal(number: int) -> NoReturn:
    """Exit with the status that shells give a process which this signal ended."""
    sys.exit(128 + number)


def say(text: str, error: bool = False) -> None:
    """Print from the first process alone."""
    utilities = sys.modules.get("lightning.pytorch.utilities")  # a run without it has one process
    if utilities is None or getattr(utilities.rank_zero_only, "rank", 0) == 0:
        _print(text, sys.stderr if error else sys.stdout)


def bar(
    total: int, title: str, unit: str, shown: bool, initial: int = 0, unit_scale: bool = False
) -> tqdm:
    return tqdm(
        total=total,
        desc=title,
        unit=unit,
        disable=not shown,
        initial=initial,
        unit_scale=unit_scale,
        mininterval=_TERMINAL_REDRAW if sys.stderr.isatty() else _LOG_FILE_REDRAW,
        dynamic_ncols=True,
    )


def row_bar(rows: int, title: str, shown: bool) -> tqdm:
    return bar(rows, title, "row", shown and rows > _ROWS_WITHOUT_BAR, unit_scale=True)


def _print(text: str, stream: TextIO) -> None:
    """Above any bar, and with escapes for the letters that the terminal lacks."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    printable = text.encode(encoding, "backslashreplace").decode(encoding)
    tqdm.write(printable, file=stream)
    stream.flush()


@contextmanager
def _command_line_wording() -> Iterator[None]:
    """Messages name settings by their flags, here and in the processes that this one starts."""
    os.environ[COMMAND_LINE] = "1"
    try:
        yield
    finally:
        os.environ.pop(COMMAND_LINE, None)


class _NotePrinter(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


@contextmanager
def _printed_notes() -> Iterator[None]:
    """Notes go to standard output."""
    logger = logging.getLogger("cirlight")
    handlers = logger.handlers
    propagate = logger.propagate
    logger.handlers = [_NotePrinter()]
    logger.propagate = False
    try:
        yield
    finally:
        logger.handlers = handlers
        logger.propagate = propagate


@contextmanager
def _printed_warnings() -> Iterator[None]:
    """Each distinct warning goes to standard error once, without its file and line."""
    seen: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            say(f"Warning: {message}", error=True)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "|".join(_IGNORED_WARNINGS))
        warnings.simplefilter("always", CirlightWarning)
        warnings.showwarning = show
        yield


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    def is_worth_saying(record: logging.LogRecord) -> bool:
        start = str(record.msg)[:_LOG_LINE_START]
        return not any(re.search(pattern, start) for pattern in _IGNORED_LOG_LINES)

    loggers = [logging.getLogger(name) for name in _LIGHTNING_LOGGERS]
    for logger in loggers:
        logger.addFilter(is_worth_saying)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(is_worth_saying)


@contextmanager
def _exit_on_signals() -> Iterator[None]:
    def stop(number: int, frame: FrameType | None) -> NoReturn:
        os.write(2, b"\nInterrupted. No output was replaced.\n")  # 2 is standard error
        exit_for_signal(number)

    handlers = {number: signal.signal(number, stop) for number in STOP_SIGNALS}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


@contextmanager
def _surviving_closed_pipes() -> Iterator[None]:
    """The output's reader may leave early, as `head` does. The command still does its work."""
    out = cast(TextIO, _PipeSafeStream(sys.stdout))
    err = cast(TextIO, _PipeSafeStream(sys.stderr))
    with redirect_stdout(out), redirect_stderr(err):
        yield


class _PipeSafeStream:
    """A stream that goes on to the null device once its pipe has broken."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream

    def __getattr__(self, name: str) -> object:
        return getattr(self.stream, name)

    def write(self, text: str) -> int:
        try:
            self.stream.write(text)
        except BrokenPipeError:
            self._discard_from_now_on()
        return len(text)

    def flush(self) -> None:
        try:
            self.stream.flush()
        except BrokenPipeError:
            self._discard_from_now_on()

    def _discard_from_now_on(self) -> None:
        with open(os.devnull, "w") as null_device:
            os.dup2(null_device.fileno(), self.stream.fileno())
