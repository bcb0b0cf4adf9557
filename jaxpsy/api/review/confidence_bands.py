"""`jp.confidence_band` and `jp.confidence_bands`."""

from collections.abc import Iterable
from typing import Any

from jaxpsy.api.bands.results import Band, Bands
from jaxpsy.api.bank.bank import as_bank
from jaxpsy.api.bank.ellipsoids import from_user
from jaxpsy.api.bank.item_bands import bands_of, item_bands
from jaxpsy.api.notes import Notes, Unheard
from jaxpsy.api.unused import warn_unused
from jaxpsy.errors import InputError


def confidence_band(
    bank: Any,
    item: str,
    theta: Any = None,
    *,
    level: float = 0.95,
    kind: str = "score",
    pointwise: bool = False,
    known_abilities: Any = None,
    cov: Any = None,
    form: str = "difficulty",
    responses: Any = None,
    groups: Any = None,
    id: str | None = None,
    missing: Any = None,
    weights: Any = None,
) -> Band:
    """The band that holds an item's whole curve with probability `level`, in large samples.

    With `responses`, the `Band` follows their likelihood. Otherwise it is an ellipsoid's: the
    estimate is taken as normal in the slope A = D·a, the intercepts B = −D·a·b and c, or in a
    custom model's own parameters. The covariance is the fit's unless another is chosen.

    Args:
        bank: A bank, a calibration, or the path of a saved bank.
        item: The item's name.
        theta: The abilities; by default 121 within four standard deviations of the mean.
        level: The confidence level.
        kind: "score" is the expected category, which for a right-or-wrong item is its response
            curve. "boundaries" gives P(each category or a higher one), from the second on, and
            "categories" P(each category), both with a column a curve.
        pointwise: Make the level hold for one ability at a time, for comparison.
        known_abilities: Use the Fisher information from people of these abilities, as Lord and
            Pashley do. A whole number stands for so many people from the bank's population.
        cov: Use this covariance of the item's parameters, with zeros for a fixed one.
        form: What `cov` is in: "difficulty" for (a, b, c), or "intercept" for (A, B, c).
        responses: Those that the bank was calibrated on: a path, a frame or an array.
        groups: For a bank with groups: a column name, or one label a person. An evident column
            is recognised.
        id: The column that identifies people. An evident one is recognised.
        missing: Further responses that mean "not answered".
        weights: The calibration's weights: a column name, or one number a person.

    Returns:
        A `Band`, with the arrays `theta`, `curve`, `lower` and `upper`.
    """
    # A calibration knows its priors, and a path is read only once.
    fit, bank = bank, as_bank(bank)
    fit = fit if hasattr(fit, "bank") else bank
    if not isinstance(item, str):
        raise InputError(
            f"item must be one item's name, such as '{bank.names[0]}', not {item!r:.80}. "
            "jp.confidence_bands takes several."
        )
    reading = {"groups": groups, "id": id, "missing": missing, "weights": weights}
    if cov is None:
        warn_unused(
            Notes(), "it describes cov=, which wasn't given", {"form=": form != "difficulty"}
        )
        return confidence_bands(
            fit, [item], theta, level=level, kind=kind, pointwise=pointwise,
            known_abilities=known_abilities, responses=responses, **reading,
        )[item]  # fmt: skip
    if known_abilities is not None:
        raise InputError("Give cov= or known_abilities=, not both.")
    if responses is not None:
        raise InputError("Give cov= or responses=, not both.")
    _refuse_unused(reading)
    ellipsoids = {item: from_user(bank[item], cov, form)}
    return bands_of(bank, ellipsoids, "as given", theta, level, kind, pointwise, Notes())[item]


def confidence_bands(
    bank: Any,
    items: Iterable[str] | None = None,
    theta: Any = None,
    *,
    level: float = 0.95,
    kind: str = "score",
    pointwise: bool = False,
    known_abilities: Any = None,
    responses: Any = None,
    groups: Any = None,
    id: str | None = None,
    missing: Any = None,
    weights: Any = None,
) -> Bands:
    """The bands of all of a bank's items, or of those named, each at `level` on its own.

    An item that was held in the calibration has no covariance, and is left out with a warning.
    The other arguments are those of `confidence_band`.

    Returns:
        `Bands`, which gives each item's `Band` by name, and all of them in `to_frame()`.
    """
    reading = {"groups": groups, "id": id, "missing": missing, "weights": weights}
    if responses is None:
        _refuse_unused(reading)
        return item_bands(as_bank(bank), items, theta, level, kind, pointwise, known_abilities)
    if known_abilities is not None:
        raise InputError("Give responses or known_abilities= (--people), not both.")
    from jaxpsy.api.responses.doubts import warn_of_sampling_weights
    from jaxpsy.api.review.answers import read_for_fit

    notes, options = Notes(), (theta, level, kind, pointwise)
    if "survey" in getattr(bank, "approximate", ()):
        notes.warn(
            "The responses aren't used, since their likelihood ignores the survey's design that "
            "the fit had. The bands are the ellipsoid's, which follows it. Leave out responses=."
        )
        return item_bands(as_bank(bank), items, *options, notes=notes)
    answers = read_for_fit(bank, responses, notes, **reading)
    warn_of_sampling_weights(answers.weights, answers.data.codings, doubts := Unheard())
    if doubts:
        notes.warn(
            "The weights look like sampling weights, but weights= (--weights) counts people, so "
            "the bands have the wrong width. For a survey, calibrate with its design, and leave "
            "out the responses here."
        )
    return item_bands(answers.bank, items, *options, None, answers.samples, answers.origin, notes)


def _refuse_unused(reading: dict[str, Any]) -> None:
    for name, value in reading.items():
        if value is not None:
            raise InputError(f"{name}= (--{name}) describes responses. Give those too.")
