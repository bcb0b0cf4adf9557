"""What a fit has to say about its data, its estimates and the direction of its traits."""

from collections.abc import Sequence

import numpy as np

from jaxpsy.api.notes import Notes, counted, listing
from jaxpsy.api.thurstonian import estimation
from jaxpsy.api.thurstonian.estimation import Estimates
from jaxpsy.api.thurstonian.summaries import Summary
from jaxpsy.api.thurstonian.tangent import Parts
from jaxpsy.api.thurstonian.variables import Variables
from jaxpsy.core.thurstonian import least_squares
from jaxpsy.errors import ConvergenceWarning, InputError


def on_tables(summaries: Sequence[Summary], variables: Variables, notes: Notes) -> None:
    """Refuse data with no correlation to fit, and note the tables that are thin."""
    usable = np.array([summary.usable[: len(variables.couples[0])] for summary in summaries])
    if not usable.any(axis=1).all():
        raise InputError(
            "No two pairs were answered by the same people in varying ways"
            f"{' in one of the groups' * (len(summaries) > 1)}, so there is no "
            "correlation to fit. The model needs several pairs and more people."
        )
    if empty := sum(summary.empty_cells for summary in summaries):
        notes.append(f"Half a person was added to an empty cell in {counted(empty, 'table')}.")
    if unusable := int((~usable).sum()):
        kind = "correlations" if variables.likert.names else "tetrachorics"
        notes.warn(
            f"The fit leaves out {unusable:,} of {usable.size:,} {kind}, since "
            "too few people answered both pairs."
        )


def on_alignment(summaries: Sequence[Summary], variables: Variables, notes: Notes) -> None:
    """Warn if ratings don't go with the choices of their own traits, as when rows are shuffled."""
    (row, column), pairs = variables.couples, variables.pairs
    mixed = np.flatnonzero((row < pairs) & (column >= pairs))
    _, first, second = variables.design.layout
    trait, keys, rating = variables.trait, variables.keys, column[mixed] - pairs
    one, other, rated = first[row[mixed]], second[row[mixed]], variables.statements + rating
    signs = keys[rated] * (
        keys[one] * (trait[one] == trait[rated]) - keys[other] * (trait[other] == trait[rated])
    )
    observed = np.sum(estimation.shares(summaries) * [s.values for s in summaries], axis=0)[mixed]
    people = sum(summary.people for summary in summaries)
    if signs.any() and abs(np.mean((signs * observed)[signs != 0])) < min(1.5 / people**0.5, 0.1):
        notes.warn(
            "The Likert ratings hardly correlate with the choices on their own traits. Check that "
            "each row of the ratings is the same person as that row of the blocks, and that the "
            "ratings aren't reverse-keyed."
        )


def _named(variables: Variables, mask: np.ndarray) -> str:
    return listing(name for name, marked in zip(variables.names, mask, strict=True) if marked)


def on_estimates(
    best: Estimates, variables: Variables, groups: Sequence[str], starts: int, notes: Notes
) -> None:
    """Warn of a search that fell short, and of estimates on their bounds."""
    limits = []
    if not best.converged:
        limits.append(
            f"The fit didn't converge in {counted(best.iterations, 'step')}. Raise "
            "max_iterations (--max-iterations), and check that the design identifies the traits."
        )
    if best.small_uniqueness.any():
        limits.append(
            f"The uniqueness of {_named(variables, best.small_uniqueness)} is on or near its lower "
            f"bound: under {estimation.SMALL_UNIQUENESS} of its block's mean, where "
            f"{least_squares.LEAST_UNIQUENESS} is the least allowed. Standard errors in that "
            "block are rough."
        )
    if best.large_loading.any():
        limits.append(
            f"The loading of {_named(variables, best.large_loading)} is on or near its upper "
            f"bound, {least_squares.LARGEST_LOADING:g} times the root of the block's mean "
            "uniqueness. Scores will lean on that block too much."
        )
    if (tight := np.abs(best.links) > 0.99 * least_squares.LARGEST_LINK).any():
        limits.append(
            f"The residual correlation of {_named(variables, tight)} with its statement in the "
            f"blocks is on its bound, {least_squares.LARGEST_LINK}. Its standard error is rough."
        )
    for group in np.flatnonzero(best.nearly_singular).tolist():
        whose = f" of the group '{groups[group]}'" if len(groups) > 1 else ""
        limits.append(
            f"The trait correlations{whose} are on the bound that keeps them positive definite: "
            "one trait is nearly a weighted sum of the others."
        )
    for limit in limits:
        notes.warn(limit, ConvergenceWarning)
    if best.converged and best.agreeing_starts == 1 < starts:
        notes.append(f"Only one of {starts} starts reached this minimum. Try more with starts=.")


def on_keys(loadings: np.ndarray, variables: Variables, notes: Notes) -> None:
    """Name the items that load against their keys, and the traits that have many such."""
    against = loadings * variables.keys < 0
    if against.any():
        notes.warn(
            f"The loading of {_named(variables, against)} runs against its key. Check the key."
        )
    for number, trait in enumerate(variables.design.traits):
        own = variables.trait == number
        wrong, count = int(np.sum(against & own)), int(own.sum())
        if 2 * wrong >= count or (wrong > 1 and 3 * wrong >= count):
            notes.warn(
                f"The trait '{trait}' may be reversed, so that high scores mean little of it: "
                f"{wrong} of its {count} items load against their keys "
                f"({_named(variables, against & own)}), and the others with them "
                f"({_named(variables, own & ~against) or 'none'}). Read those statements, correct "
                "the keys that are wrong, and fit again."
            )


def on_identification(unidentified: Parts, variables: Variables, notes: Notes) -> None:
    """Warn of the parameters that other values fit as well."""
    of_items = unidentified.loadings | unidentified.uniquenesses | unidentified.links
    parts = [f"the parameters of {_named(variables, of_items)}"] * bool(of_items.any())
    parts += ["some trait correlations"] * bool(unidentified.covariances.any())
    parts += ["some groups' means"] * bool(unidentified.means.any())
    if parts:
        notes.warn(
            f"The data don't identify {' and '.join(parts)}: other values fit as well, and they "
            "have no standard errors. A block whose items all measure one trait does this. Hold "
            "a loading with fixed_loadings= (--fixed-loadings), or change the design."
        )
