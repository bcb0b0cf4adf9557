"""What deserves a second look after a calibration."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.items import Item, family, positions_by
from jaxpsy.api.calibration.reversals import reversed_items
from jaxpsy.api.calibration.specification import Specification
from jaxpsy.api.calibration.structure import Kind
from jaxpsy.api.notes import Notes, counted, listing
from jaxpsy.api.scale.passes import Passes
from jaxpsy.core.irt.em import Ascent
from jaxpsy.core.irt.histogram import departures
from jaxpsy.core.irt.item_loss import LOGIT_LIMIT
from jaxpsy.core.irt.normal_density import INFLATION_LIMIT
from jaxpsy.core.irt.populations import LEAST_SD, Normals
from jaxpsy.core.irt.problem import Problem
from jaxpsy.core.population import Population
from jaxpsy.errors import ConvergenceWarning, DataWarning
from jaxpsy.numerics.solver import Status

# In logits per standard deviation. Such an item goes from 8% to 92% within half of one.
_RUNAWAY_SLOPE = 10.0
# Of a whole test, in units of the population's variance: a reliability of about as much.
_LEAST_INFORMATION = 0.05

# The least skewness and excess kurtosis that matter, each with the most variance that one person
# adds to it; and the standard errors beyond which it is no chance.
_DEPARTURES = (0.15, 6), (0.5, 24)
_PLAINLY = 3.0

_ADVICE: dict[str, tuple[str, type[Warning]]] = {
    "negative slope": ("The slope is negative, a likely miskey or reversed item", DataWarning),
    "reversed": (
        "Abler people do worse on some items, a likely miskey or reversed wording, which distorts "
        "the other estimates too. Calibrate with the right answer key, with their codes in reverse "
        "as codes= (--codes), or without them",
        DataWarning,
    ),
    "runaway slope": (
        "The slope runs away, so its value means little (a prior on a would hold it)",
        ConvergenceWarning,
    ),
    "runaway difficulty": (
        "The difficulty runs away, so its value means little (a prior on b would hold it)",
        ConvergenceWarning,
    ),
}


def sd_limits(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Where held slopes leave a variance free, EM need follow it no further than these."""
    sd = problem.population.start.cov[0].diagonal() ** 0.5
    sizes = np.bincount(problem.items.trait, minlength=len(sd)).clip(1)
    anchored = problem.population.free_means
    lowest = np.where(anchored, 0.01, np.sqrt(_LEAST_INFORMATION / 4 / sizes))
    return sd * lowest, sd * np.where(anchored, 100, 1.2 * _RUNAWAY_SLOPE)


def report_convergence(
    fit: Ascent, traits: Sequence[str], notes: Notes, job: str = "calibration"
) -> None:
    if fit.status == Status.CONVERGED:
        return
    advice = "No step raised the likelihood further. Try priors or a simpler model."
    if fit.status == Status.MAX_STEPS:
        advice = "Raise max_iterations (--max-iterations), or try priors or a simpler model."
    elif fit.status == Status.DIVERGED:
        advice = "It was stopped, since a variance was heading for zero or growing without limit."
    elif fit.flat.any():
        advice = (
            f"Every slope on {listing(compress(traits, fit.flat))} is next to zero: these answers "
            "show no common trait. Check the answer key and the codes."
        )
    notes.warn(
        f"The {job} didn't converge in {counted(fit.iterations, 'iteration')}. {advice}",
        ConvergenceWarning,
    )


def report_population(fit: Ascent, groups: Sequence[object], notes: Notes) -> None:
    """A group's variance on its bound, and a normal population that plainly doesn't fit."""
    population, points = fit.point.integrand.population, fit.integrator.points
    if not isinstance(population, Normals):
        return
    sd = population.cov.diagonal(axis1=1, axis2=2) ** 0.5
    if narrow := list(compress(groups, (sd < 1.5 * LEAST_SD * sd[0]).any(axis=1))):
        notes.warn(
            f"The variance is next to zero in {listing(narrow)}, so its value and its standard "
            "error mean little. Consider merging groups.",
            ConvergenceWarning,
        )
    if (
        points.shape[1] == sd.size == 1
        and not population.coef.size
        and fit.status == Status.CONVERGED
    ):
        people = fit.point.sums.gradient.base[0]
        found = departures(points[0, 0], people, Population(population.means[0], sd=sd[0]))
        if any(
            abs(x) > max(least, _PLAINLY * (v / people.sum()) ** 0.5)
            for x, (least, v) in zip(found, _DEPARTURES, strict=True)
        ):
            notes.warn(
                f"A normal population plainly doesn't fit: the abilities have a skewness of at "
                f"least {found[0]:.2f} and an excess kurtosis of {found[1]:.2f}. Consider "
                'calibrate\'s shape="histogram" (--shape histogram), or groups.'
            )


def _report_spread(bank: Bank, notes: Notes) -> None:
    """A variance that unit slopes leave free may vanish or run away, and traits may be twins."""
    for trait, sd in zip(bank.traits, bank.population.sd, strict=True):
        items = [item for item in bank if item.dimension == trait]
        if not items or not all(family(item.model).slope == "unit" for item in items):
            continue
        if sum((item.D * sd) ** 2 / 4 for item in items) < _LEAST_INFORMATION:
            notes.warn(
                f"The variance of {trait} is next to zero, and its value means little: these "
                "answers show hardly any common trait. Check the answer key and the codes.",
                ConvergenceWarning,
            )
        elif items[0].D * sd > _RUNAWAY_SLOPE:
            notes.warn(
                f"The variance of {trait} runs away, and its value means little: the answers are "
                "almost perfectly ordered. Check for items that repeat one another.",
                ConvergenceWarning,
            )
    inflation = np.linalg.inv(bank.population.correlation).diagonal()
    if twins := list(compress(bank.traits, inflation > INFLATION_LIMIT / 2)):
        notes.warn(
            f"These responses can hardly tell {listing(twins)} from the other traits, so the "
            "correlations were held short of a singular matrix, and their standard errors mean "
            "little. Consider merging traits.",
            ConvergenceWarning,
        )


def _report_mixed_metrics(bank: Bank, estimated: Sequence[Item], D: float, notes: Notes) -> None:
    """New items take the call's D, whatever the fixed ones have."""
    others = sorted({item.D for item in bank if family(item.model).scaled} - {D})
    if others and any(family(item.model).scaled for item in estimated):
        notes.warn(
            f"The fixed items have D = {listing(f'{other:g}' for other in others)} and the new "
            f"ones D = {D:g}, so the bank mixes D. Scoring allows for it, but slopes can't be "
            f"compared. To match the fixed items, give D={others[-1]:g} (--D), and their model."
        )


def item_flag(item: Item, bank: Bank) -> str | None:
    """What looks wrong with an item's parameters, if anything."""
    kind = family(item.model)
    if not kind.scaled:
        return None
    trait = bank.traits.index(item.dimension)
    mean, sd = bank.population.mean[trait], bank.population.sd[trait]
    slopes = [item.D * slope for slope in item.of_kind("slope")] or [1.0]
    if item.loadings:
        sds = bank.population.sd[[bank.traits.index(name) for name in item.traits]]
        loadings = slopes[0] * np.array(list(item.loadings.values())) * sds
        return "runaway slope" if abs(loadings).max() > _RUNAWAY_SLOPE else None
    if kind.slope != "unit" and max(map(abs, slopes)) * sd > _RUNAWAY_SLOPE:
        return "runaway slope"
    logits = [slopes[0] * (b - mean) for b in item.of_kind("location")]
    if max(map(abs, logits), default=0) > LOGIT_LIMIT / 2:
        return "runaway difficulty"
    return "negative slope" if kind.ordered and slopes[0] < 0 else None


def _may_hide_reversal(item: Item, spec: Specification) -> bool:
    """Whether anything keeps an ordered item's slope from turning negative on its own."""
    kind = family(item.model)
    if not kind.ordered or item.loadings:
        return False
    if not kind.scaled:
        return True
    if min(item.of_kind("slope"), default=1) < 0 and kind.slope == "free":
        return False
    constrained = spec.hold or spec.equal or spec.prior_on(item.name, "a", kind) is not None
    return kind.slope != "free" or spec.held(item.name) is not None or bool(constrained)


def _loads_negatively(item: Item, structure: Kind) -> bool:
    """On the general trait, or where there is none, on all of its several traits."""
    kind = family(item.model)
    if not (item.loadings and kind.scaled and kind.ordered) or structure == "independent":
        return False
    slopes = np.array(list(item.loadings.values())) * (item.of_kind("slope") or [1.0])[0]
    return bool((slopes if structure == "correlated" else slopes[:1]).max() < 0)


def flag_items(
    bank: Bank, spec: Specification, structure: Kind, passes: Passes, surveyed: bool, notes: Notes
) -> dict[str, str]:
    """Flag the items, with one warning for each kind of flag. A fixed one can only be reversed."""
    _report_spread(bank, notes)
    estimated = [item for item in bank if spec.held(item.name) is None]
    _report_mixed_metrics(bank, estimated, spec.D, notes)
    if overruled := spec.overruled_models():
        notes.warn(
            f"These fixed items keep their bank's model, and not the one named for them: "
            f"{listing(overruled)}. To estimate them anew, leave them out of the fixed bank."
        )
    if len(estimated) == len(bank) == 2 and all(family(i.model).slope == "free" for i in bank):
        notes.warn(
            "Two items hardly identify two slopes: their answers show little more than the slopes' "
            "product. Add items, or give them one slope, or put a prior on a.",
            ConvergenceWarning,
        )
    flags = {item.name: flag for item in estimated if (flag := item_flag(item, bank))}
    flags |= {i.name: "negative slope" for i in estimated if _loads_negatively(i, structure)}
    suspects = {item.name for item in bank if _may_hide_reversal(item, spec)}
    if suspects and structure != "independent":
        flags |= dict.fromkeys(reversed_items(bank, suspects, passes, surveyed), "reversed")
    for flag, positions in positions_by(flags.values()).items():
        text, category = _ADVICE[flag]
        notes.warn(f"{text}: {listing((list(flags)[k] for k in positions), 50)}.", category)
    return flags
