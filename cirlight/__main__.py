"""`cirlight` and `python -m cirlight`.

There are three ways through, and each imports only what it needs: help needs no torch, a plain
`predict` needs no Lightning, and everything else goes to the LightningCLI.
"""

import gc
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from cirlight import __version__
from cirlight.cli import help
from cirlight.cli.names import without_cmd_quotes
from cirlight.cli.options import COMMANDS

_USAGE_STATUS = 2  # as argparse exits when arguments are missing
_CTRL_C_STATUS = 130  # as shells report a process that Ctrl-C ended


def main(args: Sequence[str] | None = None) -> None:
    """Run one command, and exit with a non-zero status if it fails."""
    words = without_cmd_quotes(sys.argv[1:] if args is None else args)
    answer = _instant_answer(words)
    if answer is not None:
        print(answer)
        sys.exit(0 if words else _USAGE_STATUS)

    # Idle threads that spin for long make small steps several times slower on a busy machine.
    os.environ.setdefault("GOMP_SPINCOUNT", "3000")
    with _importing():
        from cirlight.cli import console, shortcut
    with console.reporting():
        if words[0] == "predict" and shortcut.try_predict(words[1:]):
            return
        with _importing():
            from cirlight.cli.program import CirlightCLI
        # Lightning's own --help lists every flag.
        words = ["--help" if word == "--help-all" else word for word in words]
        CirlightCLI(words).run_command()


def _instant_answer(words: list[str]) -> str | None:
    """The version or a screen of help, if that is what the words ask for."""
    if words == ["--version"]:
        return f"cirlight {__version__}"
    if words in ([], ["--help"], ["-h"]):
        return help.overview()
    if words[0] in COMMANDS and ("--help" in words or "-h" in words):
        return help.of_command(words[0])
    return None


@contextmanager
def _importing() -> Iterator[None]:
    """Keep the garbage collector off the million lasting objects that torch and Lightning make.

    Not sweeping them, while they load and at exit, saves a good part of a short command.
    """
    first_import = "lightning" not in sys.modules
    try:
        if first_import:
            gc.disable()
        yield
    except KeyboardInterrupt:
        sys.exit(_CTRL_C_STATUS)
    finally:
        if first_import:
            gc.freeze()
            gc.enable()


if __name__ == "__main__":
    main()
