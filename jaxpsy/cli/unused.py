"""Flags that the rest of a command line leaves with nothing to do."""

from collections.abc import Mapping

from jaxpsy.cli import common


def refuse(reason: str, flags: Mapping[str, object]) -> None:
    """Raise if any flag has a value. Pass None or False for one that is at its default."""
    from jaxpsy.api.unused import refuse_unused

    refuse_unused(reason, flags)


def note(reason: str, flags: Mapping[str, object]) -> None:
    """Only say so, for flags without which the result is right all the same."""
    from jaxpsy.api.notes import Unheard
    from jaxpsy.api.unused import warn_unused

    warn_unused(notes := Unheard(), reason, flags)
    common.print_notes(notes)


def reading_flags(options: Mapping[str, object]) -> dict[str, bool]:
    """A `Reader`'s options, as flags that were given."""
    return {
        f"--{'no-' * (value is False)}{name.replace('_', '-')}": True
        for name, value in options.items()
    }
