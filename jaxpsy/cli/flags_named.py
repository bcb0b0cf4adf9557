"""Messages give each argument's flag in brackets. A command leaves out those that it lacks."""

import re
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

from typer.core import TyperCommand

from jaxpsy.errors import InputError

# Brackets that say whose flag it is, as in "(--cuts of jaxpsy scale)", hold for every command.
BRACKETED = re.compile(r"\s+\((--[\w-]+)(?![^()]*jaxpsy)[^()]*\)")
# `jaxpsy convert` has these, and saves a bank that needs none of them.
_OF_BANKS = ("--D", "--model", "--columns", "--attributes", "--lowest-code", "--steps")

_own: ContextVar[Collection[str] | None] = ContextVar("flags", default=None)


class Command(TyperCommand):
    """While it runs, errors and `fitted` texts name only its own flags in brackets."""

    def invoke(self, ctx: Any) -> Any:
        with _only({flag for one in self.params for flag in (*one.opts, *one.secondary_opts)}):
            return super().invoke(ctx)


def without_flags(flags: Collection[str]) -> AbstractContextManager[None]:
    """For a step that some of the command's flags don't bear on."""
    return _only(set(_own.get() or ()).difference(flags))


@contextmanager
def _only(flags: Collection[str]) -> Iterator[None]:
    token = _own.set(flags)
    try:
        yield
    except InputError as error:
        raise InputError(fitted(str(error))) from None
    finally:
        _own.reset(token)


def fitted(text: str) -> str:
    """A message or a summary, for the command that is running."""
    if (flags := _own.get()) is None:
        return text

    def bracket(found: re.Match[str]) -> str:
        if found[1] in flags:
            return found[0]
        return f"{found[0][:-1]} of jaxpsy convert)" if found[1] in _OF_BANKS else ""

    return BRACKETED.sub(bracket, text)
