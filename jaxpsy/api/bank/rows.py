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
POLYTOMOUS = ("GRM", "GPCM")
CUSTOMARY = ("Rasch", "1PL", "2PL", "3PL", *POLYTOMOUS)
_MODEL_NAMES = {bare(name): name for name in CUSTOMARY} | {
    **{f"{count}plm": f"{count}PL" for count in (1, 2, 3)},
    **dict.fromkeys(("graded", "gr", "gradedresponse"), "GRM"),
    **dict.fromkeys(("gpc", "gpcmirt", "pcm", "pc", "partialcredit"), "GPCM"),
    **dict.fromkeys(("", "drm", "dich"), ""),
}
_UNIT_SLOPE = ("rasch", "pcm", "pc", "partialcredit", "1pl", "1plm")


class RowItem(NamedTuple):
    """What a row's numbers mean. `D` is None where they don't settle it."""

    model: str
    parameters: dict[str, float]
    D: float | None
    dimension: str
    columns: dict[str, str]  # the column that held each parameter unchanged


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
    if numbers.get("u", 1) != 1:
        raise InputError(f"{place}: jaxpsy lacks the 4PL model, whose upper asymptote isn't 1.")
    slopes = _series(numbers, "a", place)
    difficulties, intercepts = _steps(numbers, "b", place), _steps(numbers, "d", place)
    if difficulties and intercepts:
        raise InputError(
            f"{place}: it has both a difficulty (b) and intercepts or steps (d). Keep one form; "
            "from a location b and steps d, the thresholds b1, b2, … are usually b − d."
        )
    if not difficulties and not intercepts:
        raise InputError(f"{place}: it has no difficulty: no b, b1, b2, … or intercept d.")
    if not slopes and (bare(stated) in _UNIT_SLOPE or not (model or numbers.get("c"))):
        slopes = [1.0]
        model = model or ("Rasch" if len(difficulties or intercepts) == 1 else "")
    if not slopes:
        raise InputError(f"{place}: it has no slope a.")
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
    if "c" in numbers and (model == "3PL" or numbers["c"]):
        parameters["c"] = numbers["c"]
    columns = {name: name for name in parameters} | {"a": f"a{trait + 1}"}
    return RowItem(model, parameters, scale, f"F{trait + 1}" if len(slopes) > 1 else "", columns)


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
        return "3PL" if numbers.get("c") else "2PL"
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
    scoring = _series(numbers, "ak", place, first=0)
    if scoring != list(range(len(scoring))):
        raise InputError(f"{place}: jaxpsy lacks the nominal model, whose ak aren't 0, 1, 2, …")
    if numbers.get("D", 1) != 1:
        raise InputError(f"{place}: the slope-intercept form implies D = 1, not {numbers['D']:g}.")
    baseline = numbers.get("d0", 0.0) if model == "GPCM" else 0.0
    return from_intercepts(model, slope, [d - baseline for d in intercepts], place)
