"""`jp.compare`: several models of the same answers."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtrc

from jaxpsy.api.bank.items import model_name
from jaxpsy.api.calibration import Calibration
from jaxpsy.api.calibration.origin import checksum, phases
from jaxpsy.api.notes import Notes, counted, listing
from jaxpsy.api.results import Description, Result
from jaxpsy.api.review.nesting import Nesting, nesting
from jaxpsy.core.irt.people import People
from jaxpsy.deferred import pd
from jaxpsy.errors import ConvergenceWarning, InputError

if TYPE_CHECKING:
    from jaxpsy.api.estimation.result import Estimate

    Fit = Calibration | Estimate

_ROUNDING = 0.01


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Comparison(Result):
    """Information criteria and likelihood-ratio tests.

    Attributes:
        notes: Everything that was reported on the way, such as why a test is missing.
    """

    notes: tuple[str, ...]
    _table: pd.DataFrame
    _surveyed: bool = False

    def to_frame(self) -> pd.DataFrame:
        """One row a fit. Its chi_square, df and p test it and the model in `against`."""
        return self._table.copy()

    def _describe(self) -> Description:
        table = self._table
        facts = {
            f"Lowest {name.upper()}": table["model"][table[name].idxmin()]
            for name in ("aic", "bic")
            if not self._surveyed
        }
        return Description(f"Comparison of {len(table)} models", facts, {"": table}, self.notes)


def compare(*fits: Fit, **named: Fit) -> Comparison:
    """Each fit's log-likelihood, AIC and BIC, and a likelihood-ratio test where fits are nested.

    The fits are results of `jp.calibrate` or `jp.estimate`. A fit is tested against the nearest
    earlier one that it contains or is contained in. Whether your own models are nested can't be
    seen, so their test assumes it, with a note. Keywords name the rows, as in
    `jp.compare(short=one, long=other)`.

    Returns:
        A `Comparison`, whose `to_frame()` has a row a fit.

    Raises:
        InputError: The fits are of different answers.
    """
    every = [*fits, *named.values()]
    notes = Notes()
    if len(every) < 2 or not all(map(_is_fit, every)):
        raise InputError(
            "compare takes two or more results of jp.calibrate or jp.estimate, as in "
            "jp.compare(one, other). A bank doesn't keep its likelihood."
        )
    names = [*map(_name, fits), *named]
    names = [name + f" ({k + 1})" * (Counter(names)[name] > 1) for k, name in enumerate(names)]
    rows = []
    for k, (name, fit) in enumerate(zip(names, every, strict=True)):
        if k:
            _require_same_data(every[0], fit, f"'{names[0]}' and '{name}'", notes)
        if not fit.converged:
            notes.warn(
                f"'{name}' didn't converge, so its likelihood is too low.", ConvergenceWarning
            )
        if "loglik" in fit.approximate:
            notes.append(f"The log-likelihood of '{name}' is approximate.")
        test = _test(name, fit, dict(zip(names[:k], every, strict=False)), notes)
        rows.append((name, fit.n_parameters, fit.loglik, fit.aic, fit.bic, *test))
    columns = ["model", "parameters", "loglik", "aic", "bic", "chi_square", "df", "p", "against"]
    return Comparison(
        notes=tuple(dict.fromkeys(notes)),
        _table=pd.DataFrame(rows, columns=columns),
        _surveyed=any("survey" in fit.approximate for fit in every),
    )


def _is_fit(fit: object) -> bool:
    if isinstance(fit, Calibration):
        return True
    from jaxpsy.api.estimation.result import Estimate

    return isinstance(fit, Estimate)


def _name(fit: Fit) -> str:
    if not isinstance(fit, Calibration):
        return fit.name
    bank = fit.bank
    parts = ["/".join(dict.fromkeys(model_name(item.model) for item in bank))]
    parts += [counted(len(bank.traits), "trait")] * (len(bank.traits) > 1)
    return ", ".join(
        parts + ([] if bank.groups is None else [counted(len(bank.groups.populations), "group")])
    )


def _require_same_data(one: Fit, other: Fit, pair: str, notes: Notes) -> None:
    banks = [fit.bank for fit in (one, other) if isinstance(fit, Calibration)]
    if len(banks) == 2 and (apart := set(banks[0].names) ^ set(banks[1].names)):
        cause = f"only one of them has {listing(sorted(apart))}"
    elif not np.isclose(one.n_people, other.n_people, rtol=1e-9):
        cause = f"they have {one.n_people:,.10g} and {other.n_people:,.10g} people"
    elif (same := _same_answers(one, other)) is False:
        cause = "their answers, weights or scoring differ"
    else:
        if same is None:
            notes.warn(
                f"The fits {pair} were given different columns. They can be compared only if both "
                "explain the same answers, and the other columns are predictors."
            )
        return
    raise InputError(
        f"The fits {pair} are of different data: {cause}. Their likelihoods can't be compared, so "
        f"{'calibrate' if len(banks) == 2 else 'fit'} both on the same responses."
    )


def _same_answers(one: Fit, other: Fit) -> bool | None:
    """None where it can't be told."""
    if isinstance(one, Calibration) and isinstance(other, Calibration):
        assert one._origin is not None and other._origin is not None
        return bool(one._origin.matches(other._origin.checksum, one.n_people))
    from jaxpsy.api.estimation.fingerprints import Answers

    if isinstance(other, Calibration):
        return _same_answers(other, one)
    answers = Answers.of(other)
    if not isinstance(one, Calibration):
        return Answers.of(one).matches(answers)
    assert one._origin is not None
    if (categories := answers.categories(len(one.bank))) is None:
        return None
    people = People(categories, answers.weights)
    return bool(one._origin.matches(checksum(people, phases(one.bank.names)), one.n_people))


def _nesting(small: Fit, large: Fit) -> Nesting:
    if isinstance(small, Calibration) and isinstance(large, Calibration):
        return nesting(small, large)
    traits, classes = zip(*map(_latent_sizes, (small, large)), strict=True)
    # With a class more, twice the gain in the log-likelihood is far from χ².
    if classes[0] != classes[1] or traits[0] > traits[1]:
        return Nesting.NONE
    return Nesting.INSIDE if traits[0] == traits[1] else Nesting.EDGE


def _latent_sizes(fit: Fit) -> tuple[int, int]:
    if isinstance(fit, Calibration):
        return len(fit.bank.traits), 1
    return fit.traits, max(fit.classes, 1)


def _has_priors(fit: Fit) -> bool:
    if isinstance(fit, Calibration):
        return fit._origin is not None and any(fit._origin.priors)
    return fit._has_prior


def _test(
    name: str, fit: Fit, earlier: dict[str, Fit], notes: Notes
) -> tuple[float, float, float, str]:
    none = np.nan, np.nan, np.nan, ""
    if any("survey" in one.approximate for one in (fit, *earlier.values())):
        notes.warn("With a survey's design there is no test, and AIC and BIC aren't valid either.")
        return none
    for other in reversed(earlier):
        small, large = sorted((earlier[other], fit), key=lambda one: one.n_parameters)
        df, pair = large.n_parameters - small.n_parameters, f"'{other}' and '{name}'"
        if not df or (kind := _nesting(small, large)) is Nesting.NONE:
            continue
        if (statistic := 2 * (large.loglik - small.loglik)) < -_ROUNDING:
            notes.append(f"There is no test of {pair}, since the larger model fits worse.")
            return none
        if kind is Nesting.EDGE:
            notes.append(f"Of {pair}, the smaller lies on the edge of the larger, so p is rough.")
        if not (isinstance(small, Calibration) and isinstance(large, Calibration)):
            notes.append(f"The test of {pair} holds only if one is a special case of the other.")
        if _has_priors(small) or _has_priors(large):
            notes.append(
                f"Priors keep the fits of {pair} off their highest likelihoods, so p is rough."
            )
        return max(statistic, 0), df, chdtrc(df, max(statistic, 0)), other
    if earlier:
        notes.append(f"'{name}' and the models before it aren't nested, so go by AIC and BIC.")
    return none
