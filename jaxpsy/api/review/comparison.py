"""`jp.compare`: several models of the same answers."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from jaxpsy.api.bank.items import model_name
from jaxpsy.api.calibration import Calibration
from jaxpsy.api.notes import Notes, counted, listing
from jaxpsy.api.results import Description, Result
from jaxpsy.api.review.nesting import Nesting, nesting
from jaxpsy.deferred import pd
from jaxpsy.errors import ConvergenceWarning, InputError

_ROUNDING = 0.01


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Comparison(Result):
    """Information criteria and likelihood-ratio tests.

    Attributes:
        notes: Everything that was reported on the way, such as why a test is missing.
    """

    notes: tuple[str, ...]
    _table: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """One row a fit. Its chi_square, df and p test it and the model in `against`."""
        return self._table.copy()

    def _describe(self) -> Description:
        table = self._table
        facts = {
            f"Lowest {name.upper()}": table["model"][table[name].idxmin()]
            for name in ("aic", "bic")
        }
        return Description(f"Comparison of {len(table)} models", facts, {"": table}, self.notes)


def compare(*fits: Calibration, **named: Calibration) -> Comparison:
    """Each fit's log-likelihood, AIC and BIC, and a likelihood-ratio test where fits are nested.

    A fit is tested against the nearest earlier one that it contains or is contained in. Keywords
    name the rows, as in `jp.compare(short=one, long=other)`.

    Returns:
        A `Comparison`, whose `to_frame()` has a row a fit.

    Raises:
        InputError: The fits are of different answers.
    """
    every, notes = [*fits, *named.values()], Notes()
    if len(every) < 2 or not all(isinstance(fit, Calibration) for fit in every):
        raise InputError(
            "compare takes two or more results of jp.calibrate, as in jp.compare(one, other). "
            "A bank doesn't keep its likelihood."
        )
    names = [*map(_name, fits), *named]
    names = [name + f" ({k + 1})" * (Counter(names)[name] > 1) for k, name in enumerate(names)]
    rows = []
    for k, (name, fit) in enumerate(zip(names, every, strict=True)):
        _require_same_data(every[0], fit, f"'{names[0]}' and '{name}'")
        if not fit.converged:
            notes.warn(
                f"'{name}' didn't converge, so its likelihood is too low.", ConvergenceWarning
            )
        if "loglik" in fit.approximate:
            notes.append(f"The log-likelihood of '{name}' is approximate.")
        test = _test(name, fit, dict(zip(names[:k], every, strict=False)), notes)
        rows.append((name, fit.n_parameters, fit.loglik, fit.aic, fit.bic, *test))
    columns = ["model", "parameters", "loglik", "aic", "bic", "chi_square", "df", "p", "against"]
    return Comparison(notes=tuple(dict.fromkeys(notes)), _table=pd.DataFrame(rows, columns=columns))


def _name(fit: Calibration) -> str:
    bank = fit.bank
    parts = ["/".join(dict.fromkeys(model_name(item.model) for item in bank))]
    parts += [counted(len(bank.traits), "trait")] * (len(bank.traits) > 1)
    return ", ".join(
        parts + ([] if bank.groups is None else [counted(len(bank.groups.populations), "group")])
    )


def _require_same_data(one: Calibration, other: Calibration, pair: str) -> None:
    assert one._origin is not None and other._origin is not None
    if apart := set(one.bank.names) ^ set(other.bank.names):
        cause = f"only one of them has {listing(sorted(apart))}"
    elif not np.isclose(one.n_people, other.n_people, rtol=1e-9):
        cause = f"they have {one.n_people:,.10g} and {other.n_people:,.10g} people"
    elif not one._origin.matches(other._origin.checksum, one.n_people):
        cause = "their answers, weights or scoring differ"
    else:
        return
    raise InputError(
        f"The fits {pair} are of different data: {cause}. Their likelihoods can't be compared, so "
        "calibrate both on the same responses."
    )


def _test(
    name: str, fit: Calibration, earlier: dict[str, Calibration], notes: Notes
) -> tuple[float, float, float, str]:
    none = np.nan, np.nan, np.nan, ""
    if any("survey" in one.approximate for one in (fit, *earlier.values())):
        notes.warn("With a survey's design there is no test, and AIC and BIC aren't valid either.")
        return none
    for other in reversed(earlier):
        small, large = sorted((earlier[other], fit), key=lambda one: one.n_parameters)
        df, pair = large.n_parameters - small.n_parameters, f"'{other}' and '{name}'"
        if not df or (kind := nesting(small, large)) is Nesting.NONE:
            continue
        if (statistic := 2 * (large.loglik - small.loglik)) < -_ROUNDING:
            notes.append(f"There is no test of {pair}, since the larger model fits worse.")
            return none
        if kind is Nesting.EDGE:
            notes.append(f"Of {pair}, the smaller lies on the edge of the larger, so p is rough.")
        if any(any(one._origin.priors) for one in (small, large) if one._origin):
            notes.append(
                f"Priors keep the fits of {pair} off their highest likelihoods, so p is rough."
            )
        return max(statistic, 0), df, chdtrc(df, max(statistic, 0)), other
    if earlier:
        notes.append(f"'{name}' and the models before it aren't nested, so go by AIC and BIC.")
    return none
