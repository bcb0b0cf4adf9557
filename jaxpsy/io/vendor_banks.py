"""Item parameter files of flexMIRT, PARSCALE and BILOG-MG."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxpsy.errors import InputError
from jaxpsy.io import limits

_FIELD = 10  # both .PAR layouts print numbers as Fortran's F10.5
_FLEXMIRT_ROW = re.compile(r"[01]\s+\S[^\t\n]*?(?:\s+[0-9]+){3}\s+[-+.0-9]")
_PARSCALE_COUNTS = re.compile(r".{8}(?:(?=.{5}(?<=[0-9])) {1,4}[0-9]{1,4}){3,6}\s*")
_PARSCALE_ITEM = re.compile(r".{8} {3}[ 1-9][0-9].{4}(?:[ 0-9-]{4}\.[0-9]{5}|\*{10}){2}")
_BILOG_ITEM = re.compile(r".{16}(?:[ 0-9-]{4}\.[0-9]{5}|\*{10}){6}")
_PARSCALE_MODELS = {3: "GRM", 7: "GPCM"}


class ItemRecord(NamedTuple):
    """One item as a file states it, in jaxpsy's parameters."""

    place: str
    name: str
    model: str
    parameters: dict[str, float]
    se: dict[str, float]
    trait: int = 0


@dataclass
class VendorBank:
    """What another program's file says. `D` is None where it doesn't record one."""

    program: str
    items: list[ItemRecord]
    D: float | None = None
    mean: np.ndarray | None = None
    cov: np.ndarray | None = None
    cautions: list[str] = field(default_factory=list)


def vendor_reader(text: str) -> Callable[[str, str], VendorBank] | None:
    """The function of (text, source) that reads this text, if it is a vendor's."""
    lines = text[:100_000].split("\n")
    if _FLEXMIRT_ROW.match(text.lstrip()[:200]):
        return _read_flexmirt
    if any(map(_PARSCALE_ITEM.match, lines)) and any(map(_PARSCALE_COUNTS.fullmatch, lines)):
        return _read_parscale
    return _read_bilog if any(map(_BILOG_ITEM.match, lines)) else None


def from_intercepts(
    model: str, slope: float, intercepts: Sequence[float], place: str
) -> dict[str, float]:
    """Parameters from logits slope·θ + intercept. GPCM's are those of categories 1, 2, …"""
    if slope == 0:
        raise InputError(f"{place}: the slope is 0, so the item has no difficulty. Remove it.")
    if model == "GPCM":
        intercepts = np.diff(intercepts, prepend=0.0).tolist()
    return {"a": slope, **{f"b{k}": -d / slope for k, d in enumerate(intercepts, 1)}}


def only_trait(slopes: Sequence[float], place: str) -> int:
    """The one trait on which an item has a slope."""
    traits = np.flatnonzero(slopes)
    if len(traits) > 1:
        raise InputError(
            f"{place}: the item loads on {len(traits)} traits. jaxpsy reads such items from a "
            "table of slopes a1, a2, … and intercepts d, or of loadings a_<trait> and difficulties."
        )
    return int(traits[0]) if len(traits) else 0


def _numbers(cells: Sequence[str], place: str, count: int = 0) -> list[float]:
    if len(cells) < count:
        raise InputError(f"{place}: the line has too few numbers. Is the file cut short?")
    try:
        numbers = [float(cell) for cell in cells]
    except ValueError as error:
        raise InputError(f"{place}: a number is damaged ({error}).") from None
    if not all(map(math.isfinite, numbers)):
        raise InputError(f"{place}: a number isn't finite.")
    return numbers


def _read_flexmirt(text: str, source: str) -> VendorBank:
    """Each line: 1 for an item or 0 for a group, label, group, factors, type, then its values."""
    bank = VendorBank("flexMIRT", [], D=1.0)
    groups = set()
    for number, line in enumerate(text.split("\n"), 1):
        cells = [cell.strip() for cell in line.strip().split("\t" if "\t" in line else None)]
        if not any(cells):
            continue
        place = f"{source}, line {number}"
        group, factors, kind, *values = _numbers(cells[2:], place, 4)
        groups.add(group)
        if len(groups) > 1:
            raise InputError(
                f"{place}: the file has several groups, and a bank has one. "
                "Keep the lines of one group, whose number is in the third column."
            )
        if cells[0] not in ("0", "1") or not 1 <= factors <= len(values):
            raise InputError(f"{place}: this is not flexMIRT's line for an item or a group.")
        if cells[0] == "1":
            place = f"{place}, item '{cells[1]}'"
            bank.items.append(_flexmirt_item(cells[1], kind, int(factors), values, place))
        else:
            _flexmirt_group(bank, kind, int(factors), values, place)
    if bank.mean is None:
        bank.cautions.append(
            f"{source} lacks the group's line, with which flexMIRT ends it. Is it cut short?"
        )
    return bank


def _flexmirt_item(
    name: str, kind: float, factors: int, values: list[float], place: str
) -> ItemRecord:
    steps, values = int(values[0]) - 1, values[1:]
    lengths: dict[float, int] = {1: 2 + factors, 2: steps + factors, 3: 2 * steps + factors + 2}
    if kind not in lengths:
        raise InputError(f"{place}: jaxpsy lacks flexMIRT's item type {kind:g}.")
    if len(values) != lengths[kind] or not 1 <= steps < limits.CATEGORIES:
        raise InputError(f"{place}: {len(values)} parameters don't suit the item's type.")
    model, slopes = "GRM", values[-factors:]
    intercepts = values[1:2] if kind == 1 else values[:steps]
    if kind == 3:
        model, slopes = "GPCM", values[1 + steps : 1 + steps + factors]
        intercepts = _partial_credit_intercepts(values, steps, place)
    trait = only_trait(slopes, place)
    parameters = from_intercepts(model, slopes[trait], intercepts, place)
    if len(intercepts) == 1:
        model, parameters = "2PL", {"a": parameters["a"], "b": parameters["b1"]}
    if kind == 1:
        model, parameters["c"] = "3PL", float(np.exp(-np.logaddexp(0, -values[0])))
    return ItemRecord(place, name, model, parameters, {}, trait)


def _partial_credit_intercepts(values: list[float], steps: int, place: str) -> list[float]:
    """A nominal item is a GPCM one if its scoring contrasts are a bare linear trend."""
    scoring_basis, scoring = values[0], values[1 : 1 + steps]
    intercept_basis, contrasts = values[-steps - 1], values[-steps:]
    if scoring_basis or intercept_basis or scoring != [1] + [0] * (steps - 1):
        raise InputError(
            f"{place}: jaxpsy reads flexMIRT's nominal items only where they are GPCM items with "
            "trend contrasts. Give the others in a table, with the model NRM and a1, d1, a2, d2, …"
        )
    categories = np.arange(1, steps + 1)
    basis = np.sin(np.pi * np.outer(categories, np.arange(steps)) / steps)
    basis[:, 0] = categories
    return (basis @ contrasts).tolist()


def _flexmirt_group(
    bank: VendorBank, kind: float, factors: int, values: list[float], place: str
) -> None:
    if kind not in (0, 1):
        raise InputError(f"{place}: jaxpsy lacks flexMIRT's population type {kind:g}.")
    if kind == 1:
        values = values[2:]  # the histogram's number of points and their range
        bank.cautions.append(
            f"{place}: the population is an empirical histogram. "
            "A normal one with its mean and variance stands in for it."
        )
    entries = factors * (factors + 1) // 2
    if len(values) < factors + entries:
        raise InputError(f"{place}: the group's line has too few numbers. Is the file cut short?")
    lower = np.zeros((factors, factors))
    lower[np.tril_indices(factors)] = values[factors : factors + entries]
    bank.mean, bank.cov = np.array(values[:factors]), lower + np.tril(lower, -1).T


def _fields(line: str, start: int = 0) -> list[str]:
    return [line[at : at + _FIELD] for at in range(start, len(line.rstrip()), _FIELD)]


def _lines_from(
    text: str, source: str, first: Callable[[str], object]
) -> Iterator[tuple[str, str]]:
    """Each line that isn't blank, with its place, from the one that `first` accepts."""
    begun = False
    for number, line in enumerate(text.split("\n"), 1):
        begun = begun or bool(first(line))
        if begun and line.strip():
            yield f"{source}, line {number}", line


def _dichotomous(place: str, name: str, pairs: Sequence[float]) -> ItemRecord:
    """An item from a, b and c, each followed by its standard error."""
    names = "abc" if pairs[4] else "ab"
    parameters = dict(zip(names, pairs[::2], strict=False))
    se = {name: se for name, se in zip(names, pairs[1::2], strict=False) if se > 0}
    return ItemRecord(place, name, f"{len(names)}PL", parameters, se)


def _read_parscale(text: str, source: str) -> VendorBank:
    """After the counts, each block has a line an item, then its category values and errors."""
    lines = _lines_from(text, source, _PARSCALE_COUNTS.fullmatch)

    def take() -> tuple[str, str]:
        if (found := next(lines, None)) is None:
            raise InputError(f"{source} ends before its last item. Is the file cut short?")
        return found

    def take_numbers(count: int, split: Callable[[str], list[str]]) -> list[float]:
        numbers: list[float] = []
        while len(numbers) < count:
            place, line = take()
            numbers += _numbers(split(line), place)
        return numbers

    place, line = take()
    blocks, _, code = map(int, line[8:].split()[:3])
    if code not in _PARSCALE_MODELS:
        kind = "normal ogive" if code in (1, 2, 5, 6) else "item-category"
        raise InputError(
            f"{place}: jaxpsy lacks PARSCALE's {kind} model (code {code}). It reads the logistic "
            "graded (3) and partial credit (7) models with a location for each item."
        )
    sizes = take_numbers(blocks, str.split)
    take()  # the group's name
    items = []
    for size in sizes:
        members = [take() for _ in range(int(size))]
        if not members or not all(_PARSCALE_ITEM.match(line) for _, line in members):
            raise InputError(f"{(members or [(source, '')])[0][0]}: expected a block's items.")
        categories = int(members[0][1][8:13])
        offsets = take_numbers(categories, _fields)
        take_numbers(categories, _fields)
        offsets = offsets[:-1] if _PARSCALE_MODELS[code] == "GRM" else offsets[1:]
        items += [_parscale_item(*member, _PARSCALE_MODELS[code], offsets) for member in members]
    if extra := next(lines, None):
        raise InputError(
            f"{extra[0]}: the file goes on with another group or test, and a bank has one. "
            "Keep the lines of one."
        )
    return VendorBank("PARSCALE", items)


def _parscale_item(place: str, line: str, model: str, offsets: list[float]) -> ItemRecord:
    name, values = line[13:17].strip(), _numbers(_fields(line, 17)[:6], place, 6)
    slope, slope_se, location = values[:3]
    if len(offsets) == 1:
        return _dichotomous(place, name, [slope, slope_se, location - offsets[0], *values[3:]])
    if values[4]:
        raise InputError(f"{place}: jaxpsy lacks polytomous items with a guessing parameter.")
    thresholds = {f"b{k}": location - offset for k, offset in enumerate(offsets, 1)}
    return ItemRecord(place, name, model, {"a": slope, **thresholds}, {"a": slope_se})


def _read_bilog(text: str, source: str) -> VendorBank:
    """After the counts, each line has the item, its subtest, and five pairs of value and error."""
    items = []
    subtests: dict[str, int] = {}
    for place, line in _lines_from(text, source, _BILOG_ITEM.match):
        values = _numbers(_fields(line, 16)[:10], place, 10)
        item = _dichotomous(place, line[:8].strip(), [*values[2:6], *values[8:10]])
        items.append(item._replace(trait=subtests.setdefault(line[8:16].strip(), len(subtests))))
    above = text[: text.index(next(filter(_BILOG_ITEM.match, text.split("\n"))))].split()
    counts = above[-len(subtests) :]
    if counts and all(map(str.isdecimal, counts)) and sum(map(int, counts)) > len(items):
        raise InputError(
            f"{source} announces {sum(map(int, counts))} items, but has {len(items)}. "
            "Is the file cut short?"
        )
    return VendorBank("BILOG-MG", items)
