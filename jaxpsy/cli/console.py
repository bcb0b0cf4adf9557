"""Keeps messages printable on a console or pipe whose encoding isn't Unicode."""

import codecs
import io
import sys
import unicodedata
import warnings
from typing import Any

import typer

from jaxpsy.errors import MarkedTextWarning

_HANDLER = "jaxpsy.spell_out"
_SPELLINGS = {
    "−": "-", "–": "-", "—": "--", "…": "...", "×": "x", "·": "*", "±": "+/-", "²": "^2",
    "≤": "<=", "≥": ">=", "≈": "~", "→": "->", "∞": "inf", "‘": "'", "’": "'", "“": '"', "”": '"',
}  # fmt: skip
_GREEK = "GREEK SMALL LETTER "


def prepare_console() -> None:
    """Spell out what the streams can't encode, and print the warnings that no result holds.

    Tables and pages aren't affected: they go to standard output as UTF-8 bytes. Call this
    inside `warnings.catch_warnings`, after the other filters.
    """
    codecs.register_error(_HANDLER, _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if category is MarkedTextWarning:
            typer.echo(f"Note: {message}", err=True)
        else:
            usual(message, category, *place, **more)

    warnings.simplefilter("always", MarkedTextWarning)
    warnings.showwarning = show


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(character: str) -> str:
    """θ as theta. A letter of a name becomes an escape, so that different names stay different."""
    name = unicodedata.name(character, "")
    if name.startswith(_GREEK) and " " not in (letter := name.removeprefix(_GREEK)):
        return letter.lower()
    return _SPELLINGS.get(character) or character.encode("ascii", "backslashreplace").decode()
