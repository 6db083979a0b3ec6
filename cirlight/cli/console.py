"""What a command prints: notes, one-line warnings and errors, and progress."""

import logging
import os
import re
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, NoReturn, TextIO, cast

from tqdm import tqdm

from cirlight.errors import COMMAND_LINE, CirlightWarning, InputError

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
    os.environ[COMMAND_LINE] = "1"
    out, err = (cast(TextIO, _Outlet(stream)) for stream in (sys.stdout, sys.stderr))
    try:
        with warnings.catch_warnings(), redirect_stdout(out), redirect_stderr(err):
            warnings.filterwarnings("ignore", _WARNINGS)
            warnings.simplefilter("always", CirlightWarning)
            warnings.showwarning = printer.warn
            yield
    except (InputError, OSError) as error:
        fail(str(error))
    except MemoryError:
        fail("Out of memory. Fit on fewer rows or columns, or lower --model.hidden_size.")
    finally:
        log.handlers, log.propagate = before
        os.environ.pop(COMMAND_LINE, None)
        signal.signal(signal.SIGTERM, terminate)
        signal.signal(signal.SIGINT, interrupt)
        for name in _LOGGERS:
            logging.getLogger(f"lightning.{name}").removeFilter(_worth_saying)


@contextmanager
def overheard() -> Iterator[list[str]]:
    """The warnings that are shown within the block."""
    said, show = list[str](), warnings.showwarning

    def keep(message: Any, category: Any, *args: Any, **kwargs: Any) -> None:
        said.extend([str(message)] * (category is CirlightWarning))
        show(message, category, *args, **kwargs)

    warnings.showwarning = keep
    try:
        yield said
    finally:
        warnings.showwarning = show


def fail(message: str, status: int = 1) -> NoReturn:
    """Each machine says it once: the cause may be that machine's alone."""
    if os.environ.get("LOCAL_RANK", "0") == "0":
        _print(f"Error: {' '.join(message.split())}", sys.stderr)
    sys.exit(status)


def say(text: str, error: bool = False) -> None:
    """Print from the first process alone."""
    utilities = sys.modules.get("lightning.pytorch.utilities")  # a run without it has one process
    if utilities is None or getattr(utilities.rank_zero_only, "rank", 0) == 0:
        _print(text, sys.stderr if error else sys.stdout)


def _print(text: str, stream: TextIO) -> None:
    """Above any bar, and in whatever letters the terminal has."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    tqdm.write(text.encode(encoding, "backslashreplace").decode(encoding), file=stream)
    stream.flush()


def bar(total: int, shown: bool, **settings: Any) -> tqdm:
    """In a log file it moves only every few seconds."""
    pause = 0.1 if sys.stderr.isatty() else 5
    return tqdm(total=total, disable=not shown, mininterval=pause, dynamic_ncols=True, **settings)


def row_bar(rows: int, title: str, shown: bool) -> tqdm:
    """A file of a few blocks is done before a bar could tell anything."""
    return bar(rows, shown and rows > 50_000, desc=title, unit="row", unit_scale=True)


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


class _Outlet:
    """A stream whose reader may leave early, as `head` does. The command still does its work."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)

    def write(self, text: str) -> int:
        with self._discarding():
            self.stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._discarding():
            self.stream.flush()

    @contextmanager
    def _discarding(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            with open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self.stream.fileno())


def _worth_saying(record: logging.LogRecord) -> bool:
    return not re.search(_REMARKS, str(record.msg)[:60])


def _stop(number: int, _: Any) -> NoReturn:
    os.write(2, b"\nInterrupted. No output was replaced.\n")
    sys.exit(128 + number)
