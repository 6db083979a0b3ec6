"""What cirlight raises, warns with and tells the user."""

import logging
import warnings


class InputError(ValueError):
    """A mistake in a file, an array or a setting. The message names the cause and the remedy."""


class CirlightWarning(UserWarning):
    """The result was produced, but with a caveat that the user should read."""


def warn(message: str) -> None:
    warnings.warn(message, CirlightWarning, stacklevel=2)


def note(message: str) -> None:
    """Say what was done, through the `cirlight` logger."""
    _log.info(message)


# Like Lightning, speak up by default unless the program has set up logging of its own.
_log = logging.getLogger("cirlight")
_log.setLevel(logging.INFO)
if not logging.getLogger().hasHandlers():
    _log.addHandler(logging.StreamHandler())
    _log.propagate = False
