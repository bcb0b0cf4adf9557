"""What a call tells its user beside the numbers, and the phrases that messages share."""

import difflib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from jaxpsy.errors import DataWarning, InputError, warn


class Notes(list[str]):
    """Sentences that end up in a result's `notes`. `append` records one quietly."""

    def warn(self, text: str, category: type[Warning] = DataWarning) -> None:
        """Record a sentence, and raise it as a warning from the user's own line."""
        self.append(text)
        warn(text, category)


class Unheard(Notes):
    """For a look at some of the rows, where what is to be said of them all comes later."""

    def warn(self, text: str, category: type[Warning] = DataWarning) -> None:
        self.append(text)


def listing(names: Iterable[object], most: int = 10) -> str:
    """Names for a message: "a, b, c and 4 more"."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """A number with its noun: "1 item", "2,000 items"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, with a leading space; or nothing."""
    by_folded = {str(option).casefold(): option for option in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    return f" Did you mean '{by_folded[nearest[0]]}'?" if nearest else ""


def choose(argument: str, value: object, options: Sequence[str]) -> str:
    """The option that `value` names, whatever its letter case and stray spaces."""
    for option in options:
        if str(value).strip().casefold() == option.casefold():
            return option
    raise InputError(
        f"Unknown {argument} {value!r}. Choose from {', '.join(options)}."
        + suggestion(value, options)
    )


@contextmanager
def placed(place: str) -> Iterator[None]:
    """Start the message of any InputError with its place."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


@contextmanager
def refusing(failure: type[Exception]) -> Iterator[None]:
    """Make an InputError of something that the array layers can't do."""
    try:
        yield
    except failure as error:
        raise InputError(str(error)) from None
