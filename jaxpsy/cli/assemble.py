"""`jaxpsy assemble`."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import jaxpsy as jp
from jaxpsy.cli import common, delivery, outputs
from jaxpsy.errors import InputError

_NUMBER = r"-?(?:[0-9]+\.?[0-9]*|\.[0-9]+)"
_RANGE = re.compile(rf"({_NUMBER})?\s*-\s*({_NUMBER})?")


def _range(what: str) -> Any:
    return Option(metavar="RANGE", help=f"{what}, such as 4, 3-5, 3- or -5.")


def _sets(what: str) -> Any:
    return Option(metavar="SET", help=f"{what}: an attribute, or items as q1,q2 for each set.")


def assemble(
    bank: delivery.Pool,
    length: Annotated[int, Option(metavar="N", help="The number of items in a form.")],
    theta: Annotated[
        str | None, Option(metavar="LIST", help="The abilities that matter, such as -1,0,1.")
    ] = None,
    target: Annotated[
        str | None, Option(metavar="LIST", help="The information wanted at each of them.")
    ] = None,
    counts: delivery.Counts = None,
    counts_table: delivery.CountsTable = None,
    include: Annotated[list[str] | None, Option(metavar="ITEMS", help="In every form.")] = None,
    exclude: Annotated[list[str] | None, Option(metavar="ITEMS", help="In no form.")] = None,
    enemies: Annotated[list[str] | None, _sets("At most one of each")] = None,
    enemies_listed: Annotated[
        str | None,
        Option(metavar="ATTRIBUTE", help="An attribute whose cells name each item's enemies."),
    ] = None,
    together: Annotated[list[str] | None, _sets("All or none of each")] = None,
    totals: Annotated[
        list[str] | None,
        Option(metavar="RULES", help="Sums of attributes, such as points=40-42,minutes=-45."),
    ] = None,
    passage: Annotated[
        str | None, Option(metavar="ATTRIBUTE", help="The attribute that names items' passages.")
    ] = None,
    passages: Annotated[str | None, _range("The passages in a form")] = None,
    items_per_passage: Annotated[str | None, _range("The items from each of them")] = None,
    passage_counts: Annotated[
        list[str] | None,
        Option(metavar="RULES", help="Passages by attribute, such as genre=fiction:1-2."),
    ] = None,
    passage_totals: Annotated[
        list[str] | None,
        Option(metavar="RULES", help="Sums that take each passage once, such as words=600-900."),
    ] = None,
    match: Annotated[
        Path | None, Option(metavar="FILE", help="Follow the test curve of this form or bank.")
    ] = None,
    match_theta: Annotated[
        str | None, Option(metavar="LIST", help="Compare the curves here, and not at --theta.")
    ] = None,
    match_within: Annotated[
        float | None, Option(metavar="POINTS", help="The most that a curve may miss it by.")
    ] = None,
    objective: Annotated[
        str | None, Option(metavar="NAME", help="With --match, optimise curve or information.")
    ] = None,
    forms: Annotated[int, Option(metavar="N", help="The number of parallel forms.")] = 1,
    overlap: Annotated[int, Option(metavar="N", help="The most items that two forms share.")] = 0,
    gap: Annotated[float, Option(metavar="SHARE", help="Stop this near the optimum.")] = 0.005,
    time_limit: Annotated[float, Option(metavar="SECONDS", help="Stop after this long.")] = 60,
    output: common.Output = None,
    banks: Annotated[
        Path | None,
        Option(metavar="FILE", help="Save the form as a bank; several become NAME_1, NAME_2, …"),
    ] = None,
    blueprint: Annotated[
        Path | None, Option(metavar="FILE", help="Write the blueprint as met.")
    ] = None,
    plot: delivery.Plot = None,
    group: delivery.Group = None,
    mean: delivery.Mean = None,
    sd: delivery.Sd = None,
    D: common.BankD = None,
    model: common.BankModel = None,
    columns: common.BankColumns = None,
    attributes: common.BankAttributes = None,
    lowest_code: common.LowestCode = None,
) -> None:
    """Choose the best forms that a blueprint allows, and list their items."""
    from jaxpsy.api.bank.files import save_bank

    inputs, paths = [bank, counts_table, match], _bank_paths(banks, forms)
    outputs.check([output or Path("-"), blueprint, *paths], plot, inputs)
    pool = common.read_bank(bank, D, model, columns, attributes, lowest_code)
    result = jp.assemble(
        delivery.for_people(pool, group, mean, sd),
        length,
        theta=common.comma_numbers(theta, "--theta"),
        target=common.comma_numbers(target, "--target"),
        counts=delivery.content_counts(counts, counts_table),
        include=common.comma_list(include),
        exclude=common.comma_list(exclude),
        enemies=_attribute_or_sets(enemies, "--enemies"),
        enemies_listed=enemies_listed,
        together=_attribute_or_sets(together, "--together"),
        totals=_totals(totals, "--totals"),
        passage=passage,
        passages=_limits(passages, "--passages"),
        items_per_passage=_limits(items_per_passage, "--items-per-passage"),
        passage_counts=delivery.content_counts(passage_counts, None, "--passage-counts") or None,
        passage_totals=_totals(passage_totals, "--passage-totals"),
        match=match,
        match_theta=common.comma_numbers(match_theta, "--match-theta"),
        match_within=match_within,
        objective=objective,
        forms=forms,
        overlap=overlap,
        gap=gap,
        time_limit=time_limit,
    )
    common.emit(result.to_frame(), output, inputs)
    for form, path in zip(result.banks, paths, strict=False):
        save_bank(form, path, inputs)
    if blueprint is not None:
        common.emit(result.blueprint, blueprint, inputs)
    if plot is not None:
        kinds = ["information"] if match is None else ["information", "curve"]
        outputs.draw(plot, (6 * len(kinds), 4), lambda figure: _draw(result, kinds, figure))
    typer.echo(result.summary(), err=True)


def _draw(result: Any, kinds: list[str], figure: Any) -> None:
    for place, kind in enumerate(kinds, 1):
        result.plot(figure.add_subplot(1, len(kinds), place), kind=kind)


def _limits(text: str | None, flag: str) -> tuple[float | None, ...] | None:
    if text is None:
        return None
    if (found := _RANGE.fullmatch(text.strip())) and any(found.groups()):
        return tuple(None if end is None else float(end) for end in found.groups())
    if re.fullmatch(_NUMBER, text.strip()):
        return float(text), float(text)
    raise InputError(f"{flag} takes limits such as 4, 3-5, 3- or -5 (at most 5); got {text!r}.")


def _totals(texts: list[str] | None, flag: str) -> dict[str, Any] | None:
    totals = {}
    for text in common.comma_list(texts) or ():
        attribute, _, limits = (part.strip() for part in text.rpartition("="))
        if not attribute:
            raise InputError(
                f"{flag} takes ATTRIBUTE=LEAST-MOST, such as words=600-1200; got {text!r}."
            )
        if attribute in totals:
            raise InputError(f"{flag} has two totals of {attribute}. Keep one.")
        totals[attribute] = _limits(limits, flag)
    return totals or None


def _bank_paths(path: Path | None, forms: int) -> list[Path]:
    if path is None:
        return []
    if not common.is_file(path) or not path.suffix:
        raise InputError(f"--banks takes a file's name, such as form.json; got '{path}'.")
    stem, _, suffixes = path.name.partition(".")
    numbered = [path.with_name(f"{stem}_{k}.{suffixes}") for k in range(1, forms + 1)]
    return [path] if forms == 1 else numbered


def _attribute_or_sets(texts: list[str] | None, flag: str) -> Any:
    sets = [common.comma_list(text) or [] for text in texts or ()]
    if all(len(names) > 1 for names in sets):
        return sets
    if len(sets) > 1 or not sets[0]:
        raise InputError(f"{flag} takes one attribute, or sets of two or more items; got {texts}.")
    return sets[0][0]
