"""The error and the warnings that jaxpsy raises."""

import sys
import warnings

__all__ = ["ConvergenceWarning", "DataWarning", "InputError"]


class InputError(ValueError):
    """Input that can't be used. The message names the place, the cause and the remedy."""


class DataWarning(UserWarning):
    """Something in the data was set aside, or deserves a look."""


class ConvergenceWarning(UserWarning):
    """A fit stopped before it converged, or an estimate ran to a limit."""


class MarkedTextWarning(DataWarning):
    """Text in a delimited file was marked, so that a spreadsheet won't run it as a formula."""


def warn(text: str, category: type[Warning] = DataWarning) -> None:
    """Raise a warning from the user's own line."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jaxpsy."):
        level, frame = level + 1, frame.f_back
    warnings.warn(text, category, stacklevel=level)
