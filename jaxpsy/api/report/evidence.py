"""The statistics behind a report. One that isn't defined leaves a note, and the rest go on."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.notes import Notes, Unheard
from jaxpsy.api.responses import Responses
from jaxpsy.api.review.answers import Answers, is_simple
from jaxpsy.api.review.classical import ItemAnalysis, analysis_of
from jaxpsy.api.review.dif import Rule, dif_of
from jaxpsy.api.review.dif_design import Design
from jaxpsy.api.review.dif_methods import TooManyParameters
from jaxpsy.api.review.dif_result import DIF
from jaxpsy.api.review.item_fit import ItemFit, fit_of_items
from jaxpsy.api.review.model_fit import ModelFit, fit_of_model
from jaxpsy.api.review.person_fit import PersonFit, fit_of_people
from jaxpsy.errors import InputError

T = TypeVar("T")


class Evidence(NamedTuple):
    """What responses say of a bank. Classical analysis and DIF take one trait at a time.

    `classes` are the Mantel-Haenszel tests, which give ETS's classes whatever `dif` is by.
    """

    classical: dict[str, ItemAnalysis]
    dif: dict[str, DIF]
    classes: list[DIF]
    items: ItemFit | None = None
    people: PersonFit | None = None
    model: ModelFit | None = None


def tests_of(bank: Bank) -> dict[str, Bank]:
    """Each trait's items. Where items have several slopes, the first trait stands for them all."""
    traits = bank.traits if is_simple(bank) else ()
    return {trait: bank.select(trait=trait) for trait in traits} or {bank.traits[0]: bank}


def gather(
    answers: Answers, fit: Any, notes: Notes, classical: ItemAnalysis | None = None
) -> Evidence:
    """`classical` stands in for the analysis of a bank of one trait."""
    bank, found = answers.bank, Evidence({}, {}, [])
    if not answers.weights @ (answers.data.values.max(axis=1) >= 0):
        return found
    answers.check_source(fit, notes)
    quiet = Unheard()

    def attempt(what: str, work: Callable[..., T], *arguments: Any) -> T | None:
        try:
            return work(*arguments, quiet)
        except InputError as error:
            notes.warn(f"{what} is left out. {error}")
            return None

    for trait, own in (tests := tests_of(bank)).items():
        data = _of_items(answers, own.names)
        if len(data.items) < 2:
            continue
        found.classical[trait] = classical or analysis_of(
            data, answers.sampling, answers.table, answers.missing, quiet, answers.positions
        )
        name = "DIF" + f" on {trait}" * (len(tests) > 1)
        if answers.groups is not None and (dif := attempt(name, _dif, answers, data, notes)):
            found.dif[trait] = dif
            if classes := attempt("The ETS class", _by_mantel_haenszel, answers, data, dif):
                found.classes.append(classes)
    found = found._replace(
        items=attempt("Item fit", fit_of_items, answers),
        people=attempt("Person fit", fit_of_people, answers),
        model=attempt("The model's fit", fit_of_model, answers),
    )
    notes.extend(quiet)
    return found


def _of_items(answers: Answers, names: Collection[str]) -> Responses:
    data = answers.data
    own = np.flatnonzero(np.isin(data.items, list(names)))
    return replace(
        data,
        values=data.values[:, own],
        items=tuple(data.items[k] for k in own),
        codings=tuple(data.codings[k] for k in own),
        weights=answers.weights,
    )


def _by_mantel_haenszel(answers: Answers, data: Responses, dif: DIF, quiet: Notes) -> DIF:
    if dif.method == "mantel-haenszel":
        return dif
    assert answers.groups is not None
    # The other tests have told of the groups and the items.
    design, heard = Design(data, answers.groups, answers.sampling, Unheard()), Unheard()
    found = dif_of(design, None, "auto", Rule(), heard)
    # A remedy would be for `dif`, so each note keeps its first sentence.
    facts = [note.split(". ")[0].rstrip(".") for note in heard]
    # So have they of reversed items, which get no class.
    quiet.extend(f"Of the ETS classes: {fact}." for fact in facts if not fact.startswith("Abler"))
    return found


def _dif(answers: Answers, data: Responses, notes: Notes, quiet: Notes) -> DIF:
    """By likelihood ratios under the bank's models, unless the groups and items are too many."""
    assert answers.groups is not None
    if not is_simple(answers.bank):
        quiet.append("DIF is by Mantel-Haenszel, since some items have several slopes.")
        return dif_of(
            Design(data, answers.groups, answers.sampling, notes), None, "auto", Rule(), notes
        )
    models = {name: answers.bank[name].model for name in data.items}
    try:
        return dif_of(
            Design(data, answers.groups, answers.sampling, notes), models, "auto", Rule(), notes
        )
    except TooManyParameters:
        quiet.append("DIF is by Mantel-Haenszel, since the groups and items are too many to refit.")
        return dif_of(
            Design(data, answers.groups, answers.sampling, quiet), None, "auto", Rule(), notes
        )
