"""`jaxpsy assemble`."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import jaxpsy as jp
from jaxpsy.cli import common, delivery, outputs
from jaxpsy.errors import InputError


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

    inputs, paths = [bank, counts_table], _bank_paths(banks, forms)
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
        outputs.draw(plot, (6, 4), lambda figure: result.plot(figure.add_subplot()))
    typer.echo(result.summary(), err=True)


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
