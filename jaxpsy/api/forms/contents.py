"""What a form holds. Its files and its scoring are functions of this."""

from __future__ import annotations

from dataclasses import dataclass

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.forms.marking import Marking
from jaxpsy.deferred import pd

BLANKS = ("wrong", "not_given")
METHODS = ("TCC", "WLE", "EAP")
COLUMNS = ("raw", "theta", "scaled", "csem", "level")


@dataclass(frozen=True, repr=False, eq=False)
class FormContents:
    """The fields of a `Form`, which documents them."""

    bank: Bank
    names: tuple[str, ...]
    blanks: str
    least_answered: int
    method: str
    pattern: bool
    name: str | None
    notes: tuple[str, ...]
    _markings: tuple[Marking, ...]
    _table: pd.DataFrame

    @property
    def table(self) -> pd.DataFrame:
        """A new frame with a row for each raw score: raw, theta, scaled, csem and level."""
        return self._table.copy()

    @property
    def scored(self) -> tuple[str, ...]:
        """The items that count."""
        return self.bank.names

    @property
    def pattern_method(self) -> str:
        """What scores single answers. The test curve can't, and WLE is as free of a prior."""
        return "EAP" if self.method == "EAP" else "WLE"
