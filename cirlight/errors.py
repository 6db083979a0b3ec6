"""What cirlight raises and warns with."""


class InputError(ValueError):
    """A mistake in a file, an array or a setting. The message names the cause and the remedy."""


class CirlightWarning(UserWarning):
    """The result was produced, but with a caveat that the user should read."""
