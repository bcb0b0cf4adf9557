"""Levels and groups whose mean has no finite estimate: they are named, and left out of the fit.

As such a mean runs away, its people's likelihood tends to a constant, so the limit of every other
estimate is what it is without them. They keep their rows, with a weight of 0 and an ordinary prior,
so that their plausible values are of a like size with everybody's.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Annotated

import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.items import Item, family
from jaxpsy.api.calibration import extremes
from jaxpsy.api.calibration.background import Sample
from jaxpsy.api.calibration.extremes import HIGHEST, LOWEST, MIXED, NONE, Ends, Locations
from jaxpsy.api.calibration.specification import Specification
from jaxpsy.api.calibration.structure import Structure
from jaxpsy.api.notes import Notes, counted, listing
from jaxpsy.api.responses import Responses
from jaxpsy.api.sample.labels import Labels
from jaxpsy.api.scale.passes import ROWS, Passes
from jaxpsy.core.irt.em import Ascent
from jaxpsy.core.irt.people import People
from jaxpsy.errors import InputError

_FAR = 4.0  # standard deviations from the middle of the sample
_LEVEL = 0.05  # the most that all of the items' probabilities may still change beyond a mean
_OUT_OF_REACH = "did no better than chance, or lie beyond the reach of every item"


def ends_of_bank(bank: Bank) -> Ends:
    traits = [[bank.traits.index(item.dimension)] for item in bank]
    signs = [_sign(item) for item in bank]
    return Ends.of(bank._tiled[0].categories, signs, traits, len(bank.traits))


def before_calibration(
    sample: Sample, data: Responses, spec: Specification, structure: Structure, notes: Notes
) -> Sample:
    """`without_runaways`, where items that are yet to be estimated are taken to rise."""
    if not sample.conditioned:
        return sample
    signs = [
        int(family(spec.model_of(name)).ordered)
        if (held := spec.held(name)) is None
        else _sign(held)
        for name in data.items
    ]
    categories = np.array([len(coding.codes) for coding in data.codings])
    ends = Ends.of(categories, signs, structure.of_item, structure.population_traits)
    return without_runaways(sample, ends, structure.traits, notes)


def _sign(item: Item) -> int:
    slopes = item.of_kind("slope") or [1]
    return int(np.sign(slopes[0])) if family(item.model).ordered else 0


def without_runaways(sample: Sample, ends: Ends, traits: Sequence[str], notes: Notes) -> Sample:
    """Before a fit: the sample without levels and groups of only extreme answers, or of none."""
    if not sample.conditioned or _all_pinned(sample.people, ends):
        return sample
    kinds = ends.everyones(_with_matrix(sample.people))
    if len(sample.groups) > 1 and (loose := _extreme_groups(sample.people, kinds)).any():
        rows = loose[sample.people.group]
        sample = _without_groups(sample, loose, _reason(kinds[rows], traits), notes)
        kinds[rows] = NONE
    if sample.people.covariates is None:
        return sample
    x = Locations.of(sample.people).rows(sample.people)
    for trait in range(kinds.shape[1]):
        kinds_left = kinds[:, trait]
        if (rows := extremes.running_away(x, kinds_left) & (sample.people.weighing() > 0)).any():
            reason = _reason(kinds[rows], traits)
            kinds[rows] = NONE
            sample = _without_levels(sample, rows, ~rows, reason, notes)
            if sample.people.covariates is None:
                return sample
            x = Locations.of(sample.people).rows(sample.people)
    answered = kinds.max(axis=1) != NONE
    if (rows := extremes.beyond(x, answered)[0]).any():
        sample = _without_levels(sample, rows, answered, "gave no answers", notes)
    return _with_unmeasured(sample, kinds, traits, notes)


def without_strays(sample: Sample, fit: Ascent, notes: Notes) -> Sample | None:
    """After a fit: the same for means that ran away all the same, as below chance; or None."""
    if not sample.conditioned:
        return None
    stray = _beyond_the_items(sample.people, fit)
    if not stray.any():
        return None
    people = sample.people
    counted_in = people.weighing() > 0
    if people.group is not None:
        loose = np.bincount(people.group, counted_in & ~stray) == 0
        if loose.any():
            return _without_groups(sample, loose, _OUT_OF_REACH, notes)
    if people.covariates is None:
        return None
    rows = extremes.beyond(Locations.of(people).rows(people), counted_in & ~stray)[0]
    return _without_levels(sample, rows, ~rows, _OUT_OF_REACH, notes) if rows.any() else None


def with_every_group(bank: Bank, sample: Sample) -> Bank:
    """Groups that were left out get the reference's population, so that they can be scored."""
    if not sample.groups_left_out or bank.groups is None:
        return bank
    more = dict.fromkeys(sample.groups_left_out, bank.population)
    return replace(
        bank, groups=replace(bank.groups, populations={**bank.groups.populations, **more})
    )


def _all_pinned(people: People, ends: Ends) -> bool:
    """Whether those with mixed answers determine every mean. The first people often show it."""
    locations = Locations.of(people)

    def determined(grams: np.ndarray) -> bool:
        return not any(extremes.empty_directions(gram).size for gram in grams)

    in_memory = isinstance(people.responses, np.ndarray)
    some = slice(None, None, max(people.rows // ROWS, 1)) if in_memory else slice(ROWS)
    if determined(extremes.mixed_products(_with_matrix(people).take(some), ends, locations)):
        return True
    passes = Passes(people, ends.categories)
    return determined(passes.total(extremes.mixed_products, ends, locations))


def _with_matrix(people: People) -> People:
    return people._replace(responses=getattr(people.responses, "matrix", people.responses))


def _extreme_groups(people: People, kinds: np.ndarray) -> Annotated[np.ndarray, "groups"]:
    assert people.group is not None
    seen = np.zeros((people.group.max() + 1, kinds.shape[1], MIXED + 1), bool)
    seen[people.group[:, None], np.arange(kinds.shape[1]), kinds] = True
    one_sided = ~seen[..., MIXED] & (seen[..., LOWEST] != seen[..., HIGHEST])
    # With answers at both ends and none between, it is the variance that runs away.
    unmixed = ~seen[..., MIXED].any(axis=1)
    loose = one_sided.any(axis=1) | (unmixed & ~unmixed.all())
    return loose & ~loose.all()


def _reason(kinds: np.ndarray, traits: Sequence[str]) -> str:
    """What these people did."""
    extreme = np.isin(kinds, (LOWEST, HIGHEST)).any(axis=0)
    unmixed = extreme & ~(kinds == MIXED).any(axis=0)
    if not extreme.any():
        return "gave no answers"
    own = kinds[:, unmixed if unmixed.any() else extreme]
    ends = [name for kind, name in ((HIGHEST, "highest"), (LOWEST, "lowest")) if kind in own]
    where = f" on {listing(compress(traits, unmixed)) or 'a trait'}" * (not unmixed.all())
    return f"gave only the {' or the '.join(ends)} answers{where}" + ", or none" * (NONE in own)


def _unweighted(people: People, rows: np.ndarray) -> People:
    weights = np.where(rows, 0, people.weighing())
    replicates = None if people.replicates is None else people.replicates * ~rows[:, None]
    return people._replace(weights=weights, replicates=replicates)


def _without_groups(sample: Sample, loose: np.ndarray, reason: str, notes: Notes) -> Sample:
    """Their people join the reference group, with no weight."""
    people = sample.people
    assert people.group is not None
    rows = loose[people.group]
    names = list(compress(sample.groups, loose))
    kept = list(compress(sample.groups, ~loose))
    group = np.where(loose, 0, np.cumsum(~loose) - 1).astype(np.int32)[people.group]
    notes.warn(
        f"The people of the group {listing(names)} {reason}, so its mean and variance have no "
        f"finite estimate. The fit leaves out those {rows.sum():,}, and their scores and plausible "
        f"values take the population of {kept[0]}{', which sets the scale' * bool(loose[0])}. "
        "Merge the group with a like one, or remove its rows."
    )
    sizes = np.bincount(people.group, people.weights)[loose]
    return replace(
        sample,
        people=_unweighted(people, rows)._replace(group=group),
        design=replace(sample.design, groups=Labels(kept, group)),
        groups_left_out={**sample.groups_left_out, **dict(zip(names, sizes, strict=True))},
    )


def _without_levels(
    sample: Sample, rows: np.ndarray, pinned: np.ndarray, reason: str, notes: Notes
) -> Sample:
    """These rows get no weight, and the covariates lose the terms that only they informed."""
    from scipy import linalg

    people = sample.people
    assert people.covariates is not None
    locations = Locations.of(people)
    x = locations.rows(people)
    pinned = pinned & ~rows & (people.weighing() > 0)
    who = _named(sample, rows)
    if not pinned.any():
        raise InputError(
            f"The people with {who} {reason}, which leaves nobody to estimate the regression from. "
            "Check the answers' codes, or use fewer predictors."
        )
    moved, directions = extremes.beyond(x, pinned)
    # In these directions they are put at the others' mean, and in the rest they keep their own.
    centre = people.covariates[pinned].mean(axis=0)
    along = x[moved] @ directions
    apart = people.covariates[moved] - centre
    covariates = people.covariates.copy()
    covariates[moved] -= along @ np.linalg.lstsq(along, apart, rcond=None)[0]
    slopes = directions[locations.groups :]
    spare = linalg.qr(slopes.T, mode="r", pivoting=True)[1][: directions.shape[1]]
    kept = np.setdiff1d(np.arange(len(sample.terms)), spare)
    open_terms = _open_terms(sample, locations, directions)
    notes.warn(
        f"The people with {who} {reason}, so there is no finite estimate for "
        f"{listing(open_terms)}. The fit leaves out "
        f"{counted(int(rows.sum()), 'person', 'people')}, whose plausible values take the "
        "others' mean in place of their level's. Merge such a "
        "level with a like one, or remove its rows."
    )
    own = np.ascontiguousarray(covariates[:, kept]) if len(kept) else None
    return replace(
        sample,
        people=_unweighted(people, rows)._replace(covariates=own),
        terms=tuple(sample.terms[at] for at in kept),
        unestimated=(*sample.unestimated, *((term, None) for term in open_terms)),
    )


def _with_unmeasured(
    sample: Sample, kinds: np.ndarray, traits: Sequence[str], notes: Notes
) -> Sample:
    """Levels that took no item of one trait stay in the fit, for the sake of the others."""
    if sample.people.covariates is None or kinds.shape[1] == 1:
        return sample
    locations = Locations.of(sample.people)
    x = locations.rows(sample.people)
    for trait, own in enumerate(kinds.T):
        rows, directions = extremes.beyond(x, own != NONE)
        if own.any() and (rows := rows & kinds.any(axis=1)).any():
            terms = _open_terms(sample, locations, directions)
            notes.warn(
                f"The people with {_named(sample, rows)} gave no answers on {traits[trait]}, so "
                f"there is no estimate for {listing(terms)} on it, and their plausible values on "
                "it mean little. Merge such a level with a like one, or fit each trait apart."
            )
            more = ((term, trait) for term in terms)
            sample = replace(sample, unestimated=(*sample.unestimated, *more))
    return sample


def _open_terms(sample: Sample, locations: Locations, directions: np.ndarray) -> list[str]:
    """The coefficients that change in these directions, the intercept among them."""
    slopes = directions[locations.groups :]
    intercept = directions[0] - locations.centre / locations.unit @ slopes
    changes = np.linalg.norm(np.vstack([intercept, slopes]), axis=1)
    return list(compress(("(Intercept)", *sample.terms), changes > 1e-6))


def _named(sample: Sample, rows: np.ndarray) -> str:
    """The levels that these people make up, or else where the first of them is."""
    assert sample.recipe is not None and sample.predictors is not None
    others = ~rows & (sample.people.weighing() > 0)
    found = []
    for name, values in sample.recipe.factor_values(sample.predictors).items():
        levels = values[rows & ~values.isin(values[others]).to_numpy()].unique()
        found += [f"{name} = {listing(levels)}"] * bool(len(levels))
    for name, values in () if found else sample.predictors.frame.items():  # as of a 0/1 column
        if values[rows].nunique() == 1 and not values[others].isin(values[rows]).any():
            found.append(f"{name} = {values[rows].iloc[0]}")
    first = sample.predictors.place(int(rows.argmax()))
    return " or ".join(found) or f"predictors like those in {first}"


def _beyond_the_items(people: People, fit: Ascent) -> Annotated[np.ndarray, "people"]:
    """Those whose prior mean is far from most people's, where no item's curves still move."""
    items = fit.problem.items
    values, normals = fit.problem.unpack(fit.vector)
    means = normals.means[np.zeros(people.rows, int) if people.group is None else people.group]
    if people.covariates is not None:
        slopes = normals.coef / normals.unit[:, None]
        means = means + people.covariates @ slopes - normals.origin @ slopes
    stray = np.zeros(people.rows, bool)
    for trait, own in enumerate(means.T if items.simple else ()):
        middle = np.median(own)
        spread = np.sqrt(np.median(normals.cov[:, trait, trait]) + np.median((own - middle) ** 2))
        far = np.flatnonzero(abs(own - middle) > _FAR * spread)
        if not len(far):
            continue
        steps, step_of = np.unique(np.round((own[far] - middle) / spread), return_inverse=True)
        theta = middle + spread * np.concatenate([steps, 2 * steps])
        points = np.broadcast_to(theta, (1, means.shape[1], len(theta)))
        shares = np.exp(items.curves(values, points, np.zeros(len(items), int), 1)[0])
        here, further = np.split(shares[np.repeat(items.trait == trait, items.categories)], 2, 1)
        stray[far] |= (abs(here - further).sum(axis=0) < 2 * _LEVEL)[step_of]
    return stray
