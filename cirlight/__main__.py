"""`cirlight` and `python -m cirlight`."""

import gc
import os
import sys
from collections.abc import Sequence


def main(args: Sequence[str] | None = None) -> None:
    """Run one command, and exit with a non-zero status if it fails."""
    # Idle threads that spin for long make small steps several times slower on a busy machine.
    os.environ.setdefault("GOMP_SPINCOUNT", "3000")
    # torch and Lightning make a million objects that never die. Not sweeping them, while they
    # load and at exit, saves a good part of a short command.
    fresh = "lightning" not in sys.modules
    try:
        if fresh:
            gc.disable()
        from cirlight.cli.program import run
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        if fresh:
            gc.freeze()
            gc.enable()
    run(args)


if __name__ == "__main__":
    main()
