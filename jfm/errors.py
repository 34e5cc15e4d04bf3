"""The error and the warning that jfm raises on purpose."""

import warnings


class InputError(ValueError):
    """Input that jfm cannot use. The message names the cause and the mend."""


class JfmWarning(UserWarning):
    """A result was produced, but something about it needs the user's attention."""


def warn(message: str) -> None:
    warnings.warn(message, JfmWarning, stacklevel=3)
