"""One row of a bank's table, in difficulty or slope-intercept form, as a model and parameters."""

from collections.abc import Mapping
from typing import NamedTuple

from jaxpsy.api.notes import choose, listing, suggestion
from jaxpsy.core.irt.items.family import FAMILIES
from jaxpsy.errors import InputError
from jaxpsy.io import limits
from jaxpsy.io.cells import bare
from jaxpsy.io.vendor_banks import from_intercepts, only_trait

# The models that other programs' tables hold, in forms of their own.
POLYTOMOUS = ("GRM", "GPCM", "PCM", "RSM")
CUSTOMARY = ("Rasch", "1PL", "2PL", "3PL", "4PL", *POLYTOMOUS, "NRM")
_MODEL_NAMES = {bare(name): name for name in CUSTOMARY} | {
    **{f"{count}plm": f"{count}PL" for count in (1, 2, 3, 4)},
    **dict.fromkeys(("graded", "gr", "gradedresponse"), "GRM"),
    **dict.fromkeys(("gpc", "gpcmirt"), "GPCM"),
    **dict.fromkeys(("pc", "partialcredit"), "PCM"),
    **dict.fromkeys(("rs", "ratingscale"), "RSM"),
    **dict.fromkeys(("nr", "nominal", "nominalresponse"), "NRM"),
    **dict.fromkeys(("", "drm", "dich"), ""),
}
_UNIT_SLOPE = ("Rasch", "1PL", "PCM", "RSM")


class RowItem(NamedTuple):
    """What a row's numbers mean. `D` is None where they don't settle it."""

    model: str
    parameters: dict[str, float]
    D: float | None
    dimension: str
    columns: dict[str, str]  # the column that held each parameter unchanged
    loadings: dict[str, float]


def customary_name(model: str) -> str:
    """The model that `model=` names, however programs spell it."""
    return _MODEL_NAMES.get(bare(model)) or choose("model", model, CUSTOMARY)


def item_parameters(
    numbers: Mapping[str, float], stated: str, polytomous: str | None, place: str
) -> RowItem:
    """Interpret the numbers of a row, keyed a1.., b, b1.., c, u, d, d0.., ak0.. and D.

    `stated` is the row's model, or empty; `polytomous` is the model of unlabelled thresholds.
    """
    model = _MODEL_NAMES.get(bare(stated))
    if model is None:
        raise InputError(
            f"{place}: jaxpsy lacks the model '{stated}'. It has {listing(FAMILIES)}; open a bank "
            "of a custom model with jp.read_bank(path, models=[the_model])."
            + suggestion(stated, FAMILIES)
        )
    slopes, scoring = _series(numbers, "a", place), _series(numbers, "ak", place, first=0)
    if model == "NRM" or (not model and scoring != list(range(len(scoring)))):
        return _nominal(numbers, slopes, scoring, place)
    if scoring != list(range(len(scoring))):
        raise InputError(
            f"{place}: its ak aren't 0, 1, 2, …, so it is no {model} item. State the model NRM."
        )
    difficulties, intercepts = _steps(numbers, "b", place), _steps(numbers, "d", place)
    if difficulties and intercepts:
        raise InputError(
            f"{place}: it has both a difficulty (b) and intercepts or steps (d). Keep one form; "
            "from a location b and steps d, the thresholds b1, b2, … are usually b − d."
        )
    if not difficulties and not intercepts:
        raise InputError(f"{place}: it has no difficulty: no b, b1, b2, … or intercept d.")
    if not slopes and (model in _UNIT_SLOPE or not (model or _bounds(numbers))):
        slopes = [1.0]
        model = model or ("Rasch" if len(difficulties or intercepts) == 1 else "")
    if not slopes:
        raise InputError(f"{place}: it has no slope a.")
    # With intercepts, a1, a2, … are the slopes on several traits, as R's mirt prints them.
    loadings = {f"F{k}": slope for k, slope in enumerate(slopes, 1) if slope}
    if len(loadings) > 1 and intercepts:
        slopes = [1.0]
    else:
        loadings = {}
    trait = only_trait(slopes, place)
    model = model or _evident_model(numbers, len(difficulties or intercepts), polytomous, place)
    if intercepts:
        parameters = _from_slope_intercept(numbers, model, slopes[trait], intercepts, place)
        scale: float | None = 1.0
    else:
        parameters = {"a": slopes[trait], **{f"b{k}": b for k, b in enumerate(difficulties, 1)}}
        scale = numbers.get("D")
    if model not in POLYTOMOUS and "b2" not in parameters:
        parameters["b"] = parameters.pop("b1")
    parameters |= _bounds(numbers)
    expected = {"3PL": "c", "4PL": "cu"}.get(model, "")
    parameters |= {name: numbers[name] for name in expected if name in numbers}
    if model == "4PL" and not stated:
        parameters.setdefault("c", 0.0)
    if model in ("PCM", "RSM") and parameters["a"] != 1:
        model = "GPCM"
    columns = {name: name for name in parameters} | {"a": f"a{trait + 1}"}
    if loadings:
        columns = {f"a_{name}": f"a{name[1:]}" for name in loadings}
    dimension = f"F{trait + 1}" if len(slopes) > 1 else ""
    return RowItem(model, parameters, scale, dimension, columns, loadings)


def _bounds(numbers: Mapping[str, float]) -> dict[str, float]:
    """The asymptotes that aren't those of every curve."""
    usual = {"c": 0, "u": 1}
    return {name: numbers[name] for name in usual if numbers.get(name, usual[name]) != usual[name]}


def _nominal(
    numbers: Mapping[str, float], slopes: list[float], scoring: list[float], place: str
) -> RowItem:
    """From our own a1, d1, a2, d2, …, or from R mirt's slope, scoring weights ak and d0, d1, …"""
    intercepts = [d - numbers.get("d0", 0.0) for d in _series(numbers, "d", place)]
    scale, trait = numbers.get("D"), ""
    if scoring and slopes:
        at = only_trait(slopes, place)
        scale, trait = 1.0, f"F{at + 1}" if len(slopes) > 1 else ""
        slopes = [slopes[at] * (weight - scoring[0]) for weight in scoring[1:]]
    if not slopes or len(slopes) != len(intercepts) or _bounds(numbers):
        raise InputError(
            f"{place}: a nominal item has a slope and an intercept for each category after its "
            "first, in the columns a1, d1, a2, d2, …, and no other parameters."
        )
    parameters: dict[str, float] = {}
    for k, (a, d) in enumerate(zip(slopes, intercepts, strict=True), 1):
        parameters |= {f"a{k}": a, f"d{k}": d}
    columns = {} if scoring else {name: name for name in parameters}
    return RowItem("NRM", parameters, scale, trait, columns, {})


def _series(numbers: Mapping[str, float], stem: str, place: str, first: int = 1) -> list[float]:
    """The values of stem1, stem2, …, which must leave no gap."""
    given = sorted(int(name[len(stem) :]) for name in numbers if name.removeprefix(stem).isdigit())
    given = [number for number in given if number >= first]
    if given != list(range(first, first + len(given))) or len(given) >= limits.CATEGORIES:
        raise InputError(
            f"{place}: it has {listing(f'{stem}{number}' for number in given)}, "
            f"which must run from {stem}{first} without a gap."
        )
    return [numbers[f"{stem}{number}"] for number in given]


def _steps(numbers: Mapping[str, float], stem: str, place: str) -> list[float]:
    """Thresholds or intercepts. Beside several, a lone b is only their mean."""
    steps = _series(numbers, stem, place)
    if stem not in numbers:
        return steps
    if steps and abs(sum(steps) / len(steps) - numbers[stem]) > 0.01:
        raise InputError(
            f"{place}: it has both {stem} and {stem}1, …, and the first isn't the others' mean. "
            f"Give the whole of each threshold in {stem}1, {stem}2, …, and leave {stem} empty."
        )
    return steps or [numbers[stem]]


def _evident_model(
    numbers: Mapping[str, float], steps: int, polytomous: str | None, place: str
) -> str:
    if steps == 1:
        return "4PL" if "u" in _bounds(numbers) else "3PL" if numbers.get("c") else "2PL"
    if "d0" in numbers or "ak0" in numbers:
        return "GPCM"
    if polytomous is not None:
        return choose("model", polytomous, POLYTOMOUS)
    if "d1" in numbers:
        return "GRM"  # R's mirt prints d0 for every other polytomous model
    raise InputError(
        f"{place}: thresholds b1, b2, … may be those of a GRM or a GPCM item. Add a column "
        "'model', or give jp.read_bank(..., model=)."
    )


def _from_slope_intercept(
    numbers: Mapping[str, float], model: str, slope: float, intercepts: list[float], place: str
) -> dict[str, float]:
    if numbers.get("D", 1) != 1:
        raise InputError(f"{place}: the slope-intercept form implies D = 1, not {numbers['D']:g}.")
    model = "GPCM" if model in ("PCM", "RSM") else model
    baseline = numbers.get("d0", 0.0) if model == "GPCM" else 0.0
    return from_intercepts(model, slope, [d - baseline for d in intercepts], place)
