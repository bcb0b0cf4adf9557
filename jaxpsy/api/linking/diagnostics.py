"""Each anchor's drift and its effect on the link, and purification."""

import numpy as np
import pandas as pd

from jaxpsy.api.bank.items import Item
from jaxpsy.api.linking.delta_method import covariance, total_influences
from jaxpsy.api.linking.methods import Fit, Problem, difficulties
from jaxpsy.api.notes import Notes, counted, listing
from jaxpsy.api.precision import in_float64
from jaxpsy.core.linking.drift import drift, wald_test
from jaxpsy.errors import InputError

FEWEST_ANCHORS = 3
_SIGNIFICANCE = 0.01
_TIMES_THE_MEDIAN = 2.0


@in_float64
def drift_table(problem: Problem, fit: Fit, limit: float) -> pd.DataFrame:
    """For each anchor: gap, rmsd, chi_square, p, and whether it counts as drifting."""
    new, old = problem.new, problem.old
    testable = new.has_covariance and old.has_covariance
    A, B = fit.constants
    found, moves = drift(new.form, old.form, A, B, problem.rules.old, testable)
    gaps, rmsd = np.column_stack([found.gap, found.tilt]), np.sqrt(found.mean_square)
    if moves is not None:
        cov = covariance(total_influences(moves, new, old, fit.influences))
        chi_square, p = wald_test(gaps, cov)
        beyond_noise = p < _SIGNIFICANCE
    else:
        chi_square = p = np.full(len(gaps), np.nan)
        beyond_noise = rmsd > _TIMES_THE_MEDIAN * np.median(rmsd[fit.used])
    columns = {"gap": gaps[:, 0], "rmsd": rmsd, "chi_square": chi_square, "p": p}
    return pd.DataFrame({**columns, "drifting": beyond_noise & (rmsd > limit)})


def purified(problem: Problem, fit: Fit, limit: float, notes: Notes) -> tuple[Fit, dict[str, str]]:
    """Drop the worst drifting anchor and link again, until none is left or too few would be."""
    dropped: dict[str, str] = {}
    while True:
        table = drift_table(problem, fit, limit)
        suspects = table[table.drifting & fit.used]
        if suspects.empty or fit.used.sum() <= FEWEST_ANCHORS:
            break
        worst = suspects.rmsd.idxmax()
        rmsd, p = suspects.loc[worst, ["rmsd", "p"]]
        test = "" if np.isnan(p) else f", p = {p:.1g}"
        dropped[problem.new.items[worst].name] = f"RMSD {rmsd:.3f}{test}"
        fit = problem.solve(_less(fit.used, worst))
    if dropped:
        reasons = listing((f"{name} ({reason})" for name, reason in dropped.items()), len(dropped))
        notes.warn(f"Purification dropped {counted(len(dropped), 'anchor')}: {reasons}.")
    elif suspects.empty:
        notes.append("Purification found no drifting anchor.")
    if not suspects.empty:
        notes.warn(f"Purification stopped early, as it keeps at least {FEWEST_ANCHORS} anchors.")
    return fit, dropped


def _less(used: np.ndarray, position: int) -> np.ndarray:
    return used & (np.arange(len(used)) != position)


def anchor_table(problem: Problem, fit: Fit, limit: float) -> pd.DataFrame:
    """One row an anchor: its parameters on the old scale, its drift and its effect on A and B."""
    A, B = fit.constants
    rows = [
        {
            "item": new.name,
            "old_item": old.name,
            "used": used,
            "a_old": _slope(old),
            "a_linked": _slope(new) * new.D / old.D / A,
            "b_old": _location(old),
            "b_linked": A * _location(new) + B,
        }
        for (new, old), used in zip(problem.pairs, fit.used, strict=True)
    ]
    changes = [_change_without(problem, fit, position) for position in range(len(rows))]
    effects = pd.DataFrame(changes, columns=["change_A", "change_B"])
    return pd.concat([pd.DataFrame(rows), drift_table(problem, fit, limit), effects], axis=1)


def _slope(item: Item) -> float:
    return item.parameters.get("a", np.nan)


def _location(item: Item) -> float:
    return float(np.mean(difficulties(item) or np.nan))


def _change_without(problem: Problem, fit: Fit, position: int) -> np.ndarray:
    """How A and B change when one more anchor is left out; NaN where the rest can't link."""
    try:
        without = problem.solve(_less(fit.used, position), errors=False)
        if fit.used[position] and without.converged:
            return without.constants - fit.constants
    except InputError:
        pass
    return np.full(2, np.nan)
