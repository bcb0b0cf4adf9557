"""Messages give each argument's flag in brackets. A command leaves out those that it lacks."""

import re
from collections.abc import Collection
from contextvars import ContextVar
from typing import Any

from typer.core import TyperCommand

from jaxpsy.errors import InputError

# Brackets that say whose flag it is, as in "(--cuts of jaxpsy scale)", hold for every command.
BRACKETED = re.compile(r"\s+\((--[\w-]+)(?![^()]*jaxpsy)[^()]*\)")

_own: ContextVar[Collection[str] | None] = ContextVar("flags", default=None)


class Command(TyperCommand):
    """While it runs, errors and `fitted` texts name only its own flags in brackets."""

    def invoke(self, ctx: Any) -> Any:
        token = _own.set({flag for one in self.params for flag in (*one.opts, *one.secondary_opts)})
        try:
            return super().invoke(ctx)
        except InputError as error:
            raise InputError(fitted(str(error))) from None
        finally:
            _own.reset(token)


def fitted(text: str) -> str:
    """A message or a summary, for the command that is running."""
    if (flags := _own.get()) is None:
        return text
    return BRACKETED.sub(lambda found: found[0] if found[1] in flags else "", text)
