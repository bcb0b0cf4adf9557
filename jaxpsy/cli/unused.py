"""Refuses flags that the rest of a command line leaves with nothing to do."""

from collections.abc import Mapping

from jaxpsy.errors import InputError


def refuse(reason: str, flags: Mapping[str, object]) -> None:
    """Raise if any flag has a value. Pass None or False for one that is at its default."""
    given = [flag for flag, value in flags.items() if value is not None and value is not False]
    if given:
        raise InputError(
            f"{', '.join(given)} would have no effect, since {reason}. "
            f"Leave {'it' if len(given) == 1 else 'them'} out."
        )


def reading_flags(options: Mapping[str, object]) -> dict[str, bool]:
    """A `Reader`'s options, for `refuse`."""
    return {
        f"--{'no-' * (value is False)}{name.replace('_', '-')}": True
        for name, value in options.items()
    }
