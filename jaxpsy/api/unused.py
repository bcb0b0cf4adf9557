"""Options that the rest of a call leaves with nothing to do.

Each function takes the options by the names that its message should use, with None or False for
one that is at its default.
"""

from collections.abc import Mapping

from jaxpsy.api.notes import Notes, listing
from jaxpsy.errors import InputError


def refuse_unused(reason: str, options: Mapping[str, object]) -> None:
    """For options without which the result wouldn't be what was asked for."""
    if text := _sentence(reason, options):
        raise InputError(text)


def warn_unused(notes: Notes, reason: str, options: Mapping[str, object]) -> None:
    """For options without which the result is right all the same."""
    if text := _sentence(reason, options):
        notes.warn(text)


def _sentence(reason: str, options: Mapping[str, object]) -> str:
    given = [name for name, value in options.items() if value is not None and value is not False]
    if not given:
        return ""
    verb, them = ("has", "it") if len(given) == 1 else ("have", "them")
    return f"{listing(given, 20)} {verb} no effect, since {reason}. Leave {them} out."
