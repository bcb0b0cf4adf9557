"""`jp.calibrate`: from a table of responses to a bank."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from jaxpsy.api.bank.items import Model, family
from jaxpsy.api.calibration.background import Background
from jaxpsy.api.calibration.fitting import fit_items
from jaxpsy.api.calibration.item_map import ItemMap
from jaxpsy.api.calibration.result import Calibration
from jaxpsy.api.calibration.setup import usable_items
from jaxpsy.api.calibration.specification import Specification
from jaxpsy.api.calibration.start_values import with_item_starts
from jaxpsy.api.calibration.structure import assign_traits, structure_of
from jaxpsy.api.notes import Notes
from jaxpsy.api.precision import in_float64
from jaxpsy.api.records import Record, record_of, source_of
from jaxpsy.api.responses import responses_for_calibration
from jaxpsy.api.responses.doubts import warn_of_sampling_weights
from jaxpsy.api.unused import warn_unused
from jaxpsy.core.irt.priors import Prior

_INPUTS = ("responses", "answer_key", "item_map", "fixed")


@in_float64
def calibrate(
    responses: Any,
    model: Model | Mapping[str, Model] = "2PL",
    *,
    D: float = 1.0,
    id: str | None = None,
    items: Sequence[str] | None = None,
    answer_key: Any = None,
    missing: Any = None,
    codes: Any = None,
    weights: Any = None,
    priors: Mapping[str, Prior | Mapping[str, Prior]] | None = None,
    fixed: Any = None,
    dimensions: Mapping[str, Sequence[Any]] | None = None,
    bifactor: Mapping[str, Sequence[Any]] | None = None,
    testlets: Mapping[str, Sequence[Any]] | None = None,
    hold: Mapping[str, Mapping[str, float]] | None = None,
    equal: Mapping[str, Sequence[Sequence[str]]] | None = None,
    groups: Any = None,
    reference: Any = None,
    differ: Sequence[str] | None = None,
    regress: str | None = None,
    shape: str = "normal",
    sampling_weights: Any = None,
    cluster: Any = None,
    strata: Any = None,
    se: bool = True,
    integration: str = "auto",
    max_iterations: int = 2000,
    tolerance: float | None = None,
    precision: str = "auto",
    item_map: Any = None,
) -> Calibration:
    """Estimate item parameters by marginal maximum likelihood, and return a `Calibration`.

    Args:
        responses: A path, a pandas, Polars or Dask frame, or an array, with one row a person.
            A large file is streamed.
        model: Rasch (a = 1, variance free), 1PL (one slope), 2PL, 3PL, 4PL, GRM, GPCM, PCM,
            RSM, NRM, an `ItemModel`, or a dict of these by item.
        D: The constant in the logit D·a·(θ − b).
        id: The column that identifies people. An evident one is recognised.
        items: The columns to calibrate; by default all but the id and the weights.
        answer_key: The right choice for each item, where responses are raw choices.
        missing: Further responses that mean "not answered".
        codes: The responses that mean the categories, lowest first: one list, or a dict by item.
        weights: A column name, or one number a person. They count as frequencies.
        priors: By parameter name, as in `{"c": jp.LogitNormal(-1.4, 0.5)}`. That is the default
            for 3PL and 4PL items, whose u has LogitNormal(2.9, 0.7).
            A dict replaces it, so `{}` means no priors. One item's own go under its name, as in
            `{"q1": {"c": jp.Beta(5, 17)}}`.
        fixed: A bank, or its path, whose items are held. The population's mean and variance
            are then estimated.
        dimensions: Each trait's items, as in `{"verbal": ["v1", "v2"], "maths": ["m1", "m2"]}`.
            An item may be listed under several, and the traits' correlations are estimated too.
        bifactor: Each specific trait's items, which have a free slope on it and on "general".
        testlets: Like `bifactor`, with one slope an item, and a variance for each testlet.
        hold: Values to hold, as in `{"q1": {"c": 0.25}}`.
        equal: Sets of items that share a parameter, as in `{"a": [["q2", "q3"]]}`.
        groups: A column name, or one label a person. Each group gets a mean and a variance.
        reference: The group that sets the scale; by default the first in sorted order.
        differ: The items that have parameters of their own in each group.
        regress: A formula for the population's mean, such as "~ female + factor(school)".
        shape: Of the population: `normal`, or for one trait a `histogram` that is estimated.
        sampling_weights: A column name, or one number a person. Their scale changes nothing.
        cluster: Each person's sampling unit, such as a school, given like `groups`.
        strata: Each person's stratum. Any of these three makes the standard errors sandwiches.
        se: Whether to work out standard errors and the parameters' covariance.
        integration: For several traits: `grid` is exact, `ep` (expectation propagation) suits
            any number, and `auto` takes the grid while it is small. One trait has a grid.
        max_iterations: The most passes over the data.
        tolerance: The relative change in parameters at which to stop: by default 1e-7, or 1e-5
            from two million responses on. Several traits take 1e-6 on a grid, and else 1e-5.
        precision: Of the passes over the data, for one trait: float64, float32, or `auto`, which
            from two million responses on makes all but EM's last passes in float32.
        item_map: A path or a frame with a row an item. Its columns `key` and `model` serve unless
            `answer_key` or `model` is given, and the bank keeps the others as attributes.

    Examples:
        >>> fit = jp.calibrate(jp.datasets.lsat7(), "2PL")
        >>> round(fit.loglik, 2), round(fit.bank["item3"].parameters["a"], 2)
        (-2658.81, 1.71)
    """
    arguments = dict(locals())
    notes = Notes()
    if (about_items := ItemMap.of(item_map, answer_key)) is not None:
        answer_key = about_items.key(answer_key)
        model = about_items.models(model, "2PL")
    spec = Specification.checked(
        model, D, priors, fixed, max_iterations, tolerance, integration, precision, shape,
        se=bool(se), differ=differ, hold=hold, equal=equal,
    )  # fmt: skip
    background = Background(groups, reference, regress, sampling_weights, cluster, strata)
    data = responses_for_calibration(
        responses,
        id=id,
        items=items,
        answer_key=answer_key,
        missing=missing,
        codes=codes,
        weights=weights,
        known=spec.known_codings(),
        binary=spec.is_binary,
        family_of=lambda name: family(spec.model_of(name)),
        notes=notes,
        aside=background.positions,
    )
    warn_of_sampling_weights(data.weights, data.codings, notes)
    kind, assigned = assign_traits(data.items, spec.fixed, dimensions, bifactor, testlets)
    spec = with_item_starts(spec, data, notes)
    usable, set_aside = usable_items(data, spec.without(data.other_columns), notes)
    structure, sample = structure_of(usable.items, kind, assigned), background.read(usable, notes)
    if not se:
        of_errors = {"cluster= (--cluster)": cluster, "strata= (--strata)": strata}
        warn_unused(notes, "there are to be no standard errors", of_errors)
    if len(structure.traits) == 1:
        of_traits = {"integration= (--integration)": spec.integration == "ep"}
        warn_unused(notes, "one trait is always integrated on a grid", of_traits)
    fit = fit_items(usable, spec, structure, sample, set_aside, notes)
    bank = replace(fit.bank, record=(_record(fit, arguments),))
    if about_items is not None:
        bank = about_items.carried_into(bank, list(set_aside), notes)
    return replace(fit, bank=bank, notes=tuple(notes))


def _record(fit: Calibration, arguments: dict[str, Any]) -> Record:
    inputs = {role: source_of(arguments[role]) for role in _INPUTS}
    # A key that was typed in is an option like any other.
    options = {name: value for name, value in arguments.items() if not inputs.get(name)}
    options.pop("responses", None)
    assert fit._origin is not None
    inputs["responses"]["checksum_of_answers"] = f"{fit._origin.checksum:.4f}"
    return record_of(
        "calibrate",
        inputs,
        options,
        people=fit.n_people,
        converged=fit.converged,
        iterations=fit.iterations,
        loglik=fit.loglik,
    )
