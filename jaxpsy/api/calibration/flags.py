"""What deserves a second look after a calibration."""

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.items import Item, positions_by
from jaxpsy.api.calibration.fitting import Fit
from jaxpsy.api.calibration.specification import Specification
from jaxpsy.api.notes import Notes, counted, listing
from jaxpsy.core.irt.estimation import LOGIT_LIMIT
from jaxpsy.errors import ConvergenceWarning, DataWarning
from jaxpsy.numerics.solver import Status

# In logits per standard deviation. Such an item goes from 8% to 92% within half of one.
_RUNAWAY_SLOPE = 10.0
# Of a whole test, in units of the population's variance: a reliability of about as much.
_LEAST_INFORMATION = 0.05

_ADVICE: dict[str, tuple[str, type[Warning]]] = {
    "negative slope": ("The slope is negative, a likely miskey or reversed item", DataWarning),
    "runaway slope": (
        "The slope runs away, so its value means little (a prior on a would hold it)",
        ConvergenceWarning,
    ),
    "runaway difficulty": (
        "The difficulty runs away, so its value means little (a prior on b would hold it)",
        ConvergenceWarning,
    ),
}


def report_convergence(fit: Fit, notes: Notes) -> None:
    if fit.converged:
        return
    advice = (
        "Raise max_iterations (--max-iterations), or try priors or a simpler model."
        if fit.status == Status.MAX_STEPS
        else "No step raised the likelihood further. Try priors or a simpler model."
    )
    notes.warn(
        f"The calibration didn't converge in {counted(fit.iterations, 'iteration')}. {advice}",
        ConvergenceWarning,
    )


def _report_no_spread(bank: Bank, notes: Notes) -> None:
    """EM crawls as a Rasch variance nears zero, and may stop short of its maximum."""
    for trait, sd in zip(bank.traits, bank.population.sd, strict=True):
        items = [item for item in bank if item.dimension == trait]
        rasch = all(item.model == "Rasch" for item in items)
        if rasch and sum((item.D * sd) ** 2 / 4 for item in items) < _LEAST_INFORMATION:
            notes.warn(
                f"The variance of {trait} is next to zero, and its value means little: these "
                "answers show hardly any common trait. Check the answer key and the codes.",
                ConvergenceWarning,
            )


def item_flag(item: Item, bank: Bank) -> str | None:
    """What looks wrong with an item's parameters, if anything."""
    if not isinstance(item.model, str):
        return None
    trait = bank.traits.index(item.dimension)
    mean, sd = bank.population.mean[trait], bank.population.sd[trait]
    slope = item.D * item.parameters["a"]
    if abs(slope) * sd > _RUNAWAY_SLOPE:
        return "runaway slope"
    thresholds = [value for name, value in item.parameters.items() if name.startswith("b")]
    if max(abs(slope * (b - mean)) for b in thresholds) > LOGIT_LIMIT / 2:
        return "runaway difficulty"
    return "negative slope" if slope < 0 else None


def flag_items(bank: Bank, spec: Specification, notes: Notes) -> dict[str, str]:
    """Flag the estimated items, with one warning for each kind of flag."""
    _report_no_spread(bank, notes)
    estimated = [item for item in bank if spec.held(item.name) is None]
    flags = {item.name: flag for item in estimated if (flag := item_flag(item, bank))}
    for flag, positions in positions_by(flags.values()).items():
        text, category = _ADVICE[flag]
        notes.warn(f"{text}: {listing((list(flags)[k] for k in positions), 50)}.", category)
    return flags
