"""`jp.explore`: every item on every factor, and then a rotation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.items import Model, family, loading_name, model_name
from jaxpsy.api.bank.loadings import standardised_loadings
from jaxpsy.api.calibration.background import Sample
from jaxpsy.api.calibration.fitting import fit_items
from jaxpsy.api.calibration.setup import usable_items
from jaxpsy.api.calibration.specification import Specification
from jaxpsy.api.calibration.structure import Structure
from jaxpsy.api.exploration.result import Exploration
from jaxpsy.api.exploration.targets import read_target
from jaxpsy.api.notes import Notes, choose, counted
from jaxpsy.api.precision import in_float64
from jaxpsy.api.responses import Responses, responses_for_calibration
from jaxpsy.api.scale.threads import one_blas_thread
from jaxpsy.api.scoring.integration import checked_seed, whole_number
from jaxpsy.api.unused import warn_unused
from jaxpsy.core.factors.correlations import echelon, latent_correlations, principal_axes
from jaxpsy.core.factors.rotation import CRITERIA, ORTHOGONAL, rotate, tidied
from jaxpsy.core.factors.variance import NORMAL_METRIC
from jaxpsy.core.irt.priors import Prior
from jaxpsy.core.population import Population
from jaxpsy.errors import ConvergenceWarning, InputError

MOST_FACTORS = 10
_STARTS = 30
_SAMPLE = 20_000


@in_float64
def explore(
    responses: Any,
    factors: int,
    model: Model | Mapping[str, Model] = "2PL",
    *,
    rotation: str = "oblimin",
    target: Any = None,
    starts: int = _STARTS,
    seed: int = 0,
    id: str | None = None,
    items: Sequence[str] | None = None,
    answer_key: Any = None,
    missing: Any = None,
    codes: Any = None,
    weights: Any = None,
    priors: Mapping[str, Prior] | None = None,
    max_iterations: int = 2000,
    tolerance: float = 1e-4,
) -> Exploration:
    """Exploratory item factor analysis, by marginal maximum likelihood.

    Args:
        responses: A path, a frame or an array, with one row a person.
        factors: How many, from 1 to 10. `jp.parallel_analysis` helps to choose.
        model: 2PL, 3PL, 4PL, GRM or GPCM, or a dict of these by item.
        rotation: "oblimin", "geomin" or "target", which let the factors correlate; "varimax",
            which doesn't; or "none", for principal axes.
        target: For that rotation, each factor's items, whose other loadings aim at 0; or a
            frame or array of loadings, with NaN for those that are free.
        starts: How many times the rotation is searched for, all but the first from a random turn.
        seed: Of those turns.
        id: The column that identifies people. It and the rest are as in `jp.calibrate`.
        items: The columns to analyse.
        answer_key: The right choice for each item, where responses are raw choices.
        missing: Further responses that mean "not answered".
        codes: The responses that mean the categories, lowest first.
        weights: A column name, or one number a person. They count as frequencies.
        priors: By parameter name.
        max_iterations: The most passes over the data.
        tolerance: The relative change in parameters at which to stop.

    Returns:
        The standardised `loadings`, the factors' `correlation`, the `loglik`, and a `bank` that
        scores people on the rotated factors.
    """
    notes, factors = Notes(), whole_number("factors", factors, 1, MOST_FACTORS)
    rotation = choose("rotation", rotation, [*CRITERIA, "none"])
    if (rotation == "target") != (target is not None):
        raise InputError(
            'rotation="target" (--rotation target) and target= (--target) go together.'
        )
    starts, seed = whole_number("starts", starts, 1, 10_000), checked_seed(seed)
    _warn_of_idle_options(factors, rotation, starts, seed, notes)
    spec = Specification.checked(model, 1.0, priors, None, max_iterations, tolerance, se=False)
    data: Responses = responses_for_calibration(
        responses, id=id, items=items, answer_key=answer_key, missing=missing, codes=codes,
        weights=weights, known={}, binary=lambda name: _is_binary(spec.model_of(name)), notes=notes,
    )  # fmt: skip
    columns, (data, set_aside) = data.items, usable_items(data, spec, notes)
    for name in data.items:
        _is_binary(spec.model_of(name))
    _require_enough(len(data.items), factors)
    names, wanted = ((), None) if target is None else read_target(target, columns, factors, notes)
    wanted = None if wanted is None else wanted[np.isin(columns, data.items)]
    names = names or tuple(f"F{k + 1}" for k in range(factors))

    structure, zeros = _identified(data, names)
    people = Sample.plain(data)
    fit = fit_items(data, replace(spec, hold=zeros), structure, people, set_aside, notes)
    bank, settled = fit.bank, True
    if factors > 1:
        bank, settled = _rotated(bank, rotation, starts, seed, wanted, notes)
    return Exploration(
        bank=bank,
        rotation=rotation if factors > 1 else "none",
        loglik=fit.loglik,
        converged=fit.converged and settled,
        iterations=fit.iterations,
        n_people=fit.n_people,
        n_parameters=fit.n_parameters,
        approximate=fit.approximate,
        flags=fit.flags,
        set_aside=set_aside,
        notes=tuple(notes),
    )


def _is_binary(model: Model) -> bool:
    """Whether a model has two categories. One that has no loadings to explore is refused."""
    kind = family(model)
    if not (kind.slope == "free" and kind.scaled and kind.ordered):
        raise InputError(
            f"Exploring needs a model with ordered categories and a free slope, unlike "
            f"{model_name(model)}. Choose 2PL for right or wrong answers, and GRM for ratings."
        )
    return kind.categories == 2


def _require_enough(items: int, factors: int) -> None:
    """Ledermann's bound: no more loadings than the correlations can determine."""
    most = max(m for m in range(items) if (items - m) ** 2 >= items + m)
    if factors > most:
        raise InputError(
            f"{counted(items, 'item')} can determine at most {counted(most, 'factor')}, and not "
            f"{factors}. Ask for fewer factors, or add items."
        )


def _identified(
    data: Responses, names: tuple[str, ...]
) -> tuple[Structure, dict[str, dict[str, float]]]:
    """Independent factors with start values, and the zeros that stop them turning."""
    of_item = [tuple(range(len(names)))] * len(data.items)
    if len(names) == 1:
        return Structure(names, of_item), {}
    weights = None if data.weights is None else np.asarray(data.weights[:_SAMPLE])
    with one_blas_thread():
        correlations = latent_correlations(np.asarray(data.values[:_SAMPLE]), weights)
        loadings, markers = echelon(principal_axes(correlations, len(names)))
    start = NORMAL_METRIC * loadings / np.sqrt(1 - np.sum(loadings**2, axis=1, keepdims=True))
    zeros = {
        data.items[item]: {loading_name(name): 0.0 for name in names[k + 1 :]}
        for k, item in enumerate(markers[:-1])
    }
    return Structure(names, of_item, "independent", start), zeros


def _warn_of_idle_options(
    factors: int, rotation: str, starts: int, seed: int, notes: Notes
) -> None:
    turns = {"starts=": starts != _STARTS, "seed= (--seed)": seed != 0}
    if factors == 1:
        rotated = {"rotation= (--rotation)": rotation not in ("oblimin", "none")}
        warn_unused(notes, "one factor isn't rotated", rotated | turns)
    elif rotation == "none":
        warn_unused(notes, "the factors aren't rotated", turns)
    elif starts == 1:
        warn_unused(notes, "the first start isn't random", {"seed= (--seed)": seed != 0})


def _rotated(
    bank: Bank, rotation: str, starts: int, seed: int, wanted: np.ndarray | None, notes: Notes
) -> tuple[Bank, bool]:
    """The same model on turned factors, and whether the search for them converged."""
    loadings, settled = standardised_loadings(bank).to_numpy(), True
    matrix, cov = tidied(loadings, np.linalg.svd(loadings, False).Vh.T), np.eye(len(bank.traits))
    if rotation != "none":
        found = rotate(loadings @ matrix, rotation, starts, seed, wanted)
        matrix, settled = matrix @ found.matrix, found.converged
        cov = cov if rotation in ORTHOGONAL else found.correlation
        if not np.linalg.cond(cov) < 1e8:
            raise InputError(
                f"The {rotation} rotation merges two factors into one. Ask for fewer factors, "
                "or choose another rotation or target."
            )
        if not settled:
            notes.warn("The rotation didn't converge. Try another one.", ConvergenceWarning)
        elif found.found < starts:
            notes.append(
                f"The rotation has several local minima; {found.found} of {starts} starts reached "
                "the best, which is reported."
            )
    weights = np.array([list(item.loadings.values()) for item in bank]) @ matrix
    items = (
        replace(item, loadings=dict(zip(bank.traits, own, strict=True)))
        for item, own in zip(bank, weights, strict=True)
    )
    return Bank(tuple(items), Population(np.zeros(len(cov)), cov=cov)), settled
