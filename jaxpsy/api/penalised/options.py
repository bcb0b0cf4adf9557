"""The options of a penalised or stochastic fit, checked once."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

from jaxpsy.api.notes import Notes, choose
from jaxpsy.api.unused import warn_unused
from jaxpsy.errors import InputError

_SGD_ONLY = ("epochs", "batch_size", "learning_rate", "tolerance")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments that `jaxpsy.logistic` documents."""

    penalty: float = 0.0
    l1_ratio: float = 0.0
    solver: str = "auto"
    seed: int = 0
    epochs: int | None = None
    batch_size: int | None = None
    learning_rate: float | None = None
    tolerance: float | None = None

    def __post_init__(self) -> None:
        self._require("penalty", Real, 0, math.inf, "a number of 0 or more")
        self._require("l1_ratio", Real, 0, 1, "between 0 (ridge) and 1 (lasso)")
        self._require("seed", Integral, 0, math.inf, "a whole number of 0 or more")
        given = [name for name in _SGD_ONLY if getattr(self, name) is not None]
        for name in given:
            if name in ("epochs", "batch_size"):
                self._require(name, Integral, 1, 2**31 - 1, "a whole number of 1 or more")
            else:
                self._require(name, Real, math.ulp(0), math.inf, "a number above 0")
        solver = choose("solver", self.solver, ("auto", "newton", "sgd"))
        if given and solver == "newton":
            raise InputError(f"{given[0]} applies only to SGD. Leave it out, or set solver='sgd'.")
        object.__setattr__(self, "solver", "sgd" if given else solver)

    def warn_of_unused(self, solver: str, holdout: object, notes: Notes) -> None:
        """`solver` is the one that ran."""
        if self.penalty == 0:
            warn_unused(
                notes, "there is no penalty", {"l1_ratio= (--l1-ratio)": self.l1_ratio != 0}
            )
        if solver != "sgd" and not (isinstance(holdout, Real) and holdout):
            reason = "this fit neither shuffles rows nor holds any out"
            warn_unused(notes, reason, {"seed= (--seed)": self.seed != 0})

    def _require(self, name: str, kind: type, low: float, high: float, wanted: str) -> None:
        value = getattr(self, name)
        number = isinstance(value, kind) and not isinstance(value, bool)
        if not (number and low <= value <= high and math.isfinite(value)):
            raise InputError(f"{name} is {value!r}, and must be {wanted}.")
