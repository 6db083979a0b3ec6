"""`cirlight` and `python -m cirlight`. Each way imports only what it needs."""

import gc
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from cirlight import __version__
from cirlight.cli import help
from cirlight.cli.names import without_cmd_quotes


def main(args: Sequence[str] | None = None) -> None:
    """Run one command, and exit with a non-zero status if it fails."""
    words = without_cmd_quotes(sys.argv[1:] if args is None else args)
    _answer_at_once(words)
    # Idle threads that spin for long make small steps several times slower on a busy machine.
    os.environ.setdefault("GOMP_SPINCOUNT", "3000")
    with _importing():
        from cirlight.cli import console, shortcut
    with console.reporting():
        if words[0] == "predict" and shortcut.predicted(words[1:]):
            return
        with _importing():
            from cirlight.cli.program import CirlightCLI
        CirlightCLI(["--help" if word == "--help-all" else word for word in words]).run_command()


def _answer_at_once(words: list[str]) -> None:
    if words == ["--version"]:
        print(f"cirlight {__version__}")
    elif words in ([], ["--help"], ["-h"]):
        print(help.overview())
    elif words[0] in help.COMMANDS and {"--help", "-h"} & {*words}:
        print(help.of_command(words[0]))
    else:
        return
    sys.exit(0 if words else 2)


@contextmanager
def _importing() -> Iterator[None]:
    """torch and Lightning make a million objects that never die.

    Not sweeping them, while they load and at exit, saves a good part of a short command.
    """
    fresh = "lightning" not in sys.modules
    try:
        if fresh:
            gc.disable()
        yield
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        if fresh:
            gc.freeze()
            gc.enable()


if __name__ == "__main__":
    main()
