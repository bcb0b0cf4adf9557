"""What the page says of the bank, of each trait's test, of the fit and of the groups."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxpsy.api.bank.bank import Bank, as_bank
from jaxpsy.api.bank.curves import abilities
from jaxpsy.api.bank.items import family, model_name
from jaxpsy.api.bank.observed import Observed
from jaxpsy.api.bank.plots import draw_test
from jaxpsy.api.calibration import Calibration
from jaxpsy.api.calibration.reliability import answers_taken, reliability
from jaxpsy.api.notes import Notes
from jaxpsy.api.report.evidence import Evidence
from jaxpsy.api.review.answers import Answers, is_simple
from jaxpsy.api.review.classical import ItemAnalysis
from jaxpsy.api.review.dif_result import DIF
from jaxpsy.api.scale.passes import Passes
from jaxpsy.core.irt.people import People
from jaxpsy.errors import InputError
from jaxpsy.plot import embedded, review, whole_test

_TEST_PICTURES = {
    "information": ("Test information and standard error", embedded.HALF),
    "score": ("Test characteristic curve", embedded.HALF),
    "map": ("Person-item map", embedded.WIDE),
}


class Picture(NamedTuple):
    caption: str
    source: str

    @classmethod
    def of(cls, caption: str, ax: Axes) -> "Picture":
        """The page gives the caption, so the axes lose their own."""
        ax.set_title("")
        return cls(caption, embedded.data_uri(ax))


class Section(NamedTuple):
    """Figures, pictures and tables under a heading, such as a trait's name."""

    heading: str
    facts: dict[str, object]
    pictures: dict[str, Picture]
    tables: dict[str, pd.DataFrame]


def facts(bank: Bank, fit: Calibration | None) -> dict[str, object]:
    found: dict[str, object] = {
        "Items": len(bank),
        "Model": ", ".join(dict.fromkeys(model_name(item.model) for item in bank)),
    }
    if constants := dict.fromkeys(f"{item.D:g}" for item in bank if family(item.model).scaled):
        found["D"] = ", ".join(constants)
    if bank.scale is not None:
        found["Reporting scale"] = str(bank.scale)
    if fit is not None:
        found |= {"Converged": fit.converged, "Iterations": fit.iterations}
    if fit is not None and "survey" not in fit.approximate:
        found |= {"AIC": f"{fit.aic:,.1f}", "BIC": f"{fit.bic:,.1f}"}
    return found


def test_section(
    bank: Bank, observed: list[Observed], classical: ItemAnalysis | None, answers: Answers | None
) -> Section:
    """Of one of `tests_of`. `observed` has each of its groups, and the map shows the first."""
    population, found = bank.population, dict[str, object]()
    if observed and answers is not None:
        own_items = np.isin(answers.bank.names, bank.names)
        people = (
            answers.sampling.heads[rows] @ (sample.values[:, own_items].max(axis=1) >= 0)
            for rows, sample in answers.parts
        )
        found["People"] = count(sum(people))
        found["Log-likelihood"] = f"{sum(own.loglik for own in observed):,.2f}"
    if classical is not None and not np.isnan(classical.alpha):
        found["Cronbach's alpha"] = classical.alpha
    if not is_simple(bank):
        return Section("", found, {}, {})
    found["Marginal reliability"] = _reliability(bank, observed)
    found["Population mean, SD"] = f"{population.mean[0]:.2f}, {population.sd[0]:.2f}"
    theta, pictures = abilities(None, population), {}
    for kind, (caption, layout) in _TEST_PICTURES.items():
        ax = draw_test(bank, kind, theta, next(iter(observed), None), embedded.new_axes(layout))
        if kind == "information" and bank.scale is not None:
            whole_test.cuts(ax, bank.scale.thresholds)
        first = kind == "map" and len(observed) > 1
        pictures[kind] = Picture.of(caption + ", of the first group" * first, ax)
    return Section(bank.traits[0], found, pictures, {})


def _reliability(bank: Bank, observed: list[Observed]) -> float:
    """Of what the first group's people took, where there are responses."""
    if not observed or (sample := observed[0].sample).values.min(initial=0) >= 0:
        return bank.marginal_reliability()
    passes = Passes(People(sample.values, sample.weights), bank._tiled[0].categories)
    return float(reliability(as_bank(sample.bank), answers_taken(passes)))


def fit_section(evidence: Evidence) -> Section | None:
    """Of the whole model, and of the people. It names nobody, since a report gets passed on."""
    found, pictures, tables = dict[str, object](), {}, {}
    if (model := evidence.model) is not None:
        found |= model._facts()
        size = review.size_of_pairs(len(model.q3))
        large = size > embedded.SQUARE.size
        ax = model.plot(embedded.new_axes(embedded.Layout(size) if large else embedded.SQUARE))
        caption = "What ability leaves of each pair's correlation (Q3)"
        pictures["pairs large" if large else "pairs"] = Picture.of(caption, ax)
        if len(model.dependent):
            names = ["Item", "Other item", "Q3", "Above the mean"]
            tables["Dependent pairs"] = model.dependent.set_axis(names, axis=1)
    if evidence.people is not None and len(p := evidence.people.to_frame()["p"].dropna()):
        found["People with unlikely answers"] = f"{(p < 0.05).mean():.1%}"
        ax = evidence.people.plot(embedded.new_axes(embedded.SQUARE))
        pictures["people"] = Picture.of("How likely each person's answers are (lz*)", ax)
    return Section("", found, pictures, tables) if found else None


def dif_section(trait: str, dif: DIF, notes: Notes) -> Section:
    table, pictures = dif.to_frame(), {}
    try:
        ax = dif.plot(ax=embedded.new_axes(embedded.HALF))
        curves = dif.method == "likelihood-ratio"
        caption = "Difference in the expected sum score" if curves else "Each item's difference"
        pictures["dif"] = Picture.of(caption, ax)
    except InputError as error:
        notes.append(str(error))
    names = {
        "item": "Item", "group": "Group", "chi_square": "χ²", "df": "df", "p": "p",
        "p_adjusted": "Adjusted p", "effect": "Effect", "delta": "Delta", "ets_class": "Class",
        "flag": "Flag", "people": "People", "mean": "Mean", "sd": "SD",
    }  # fmt: skip
    table["flag"] = table["flag"].where(table["flag"] != "", table["note"])
    tests = table[[name for name in names if name in table]]
    tables = {"Groups": dif.populations.rename(columns=names), "Tests": tests.rename(columns=names)}
    return Section(trait, {"Method": dif.method.title(), **dif._describe().facts}, pictures, tables)


def count(weight: float) -> float:
    """A sum of weights, as an integer if it is one but for rounding."""
    return round(weight) if math.isclose(weight, round(weight), rel_tol=1e-9) else float(weight)
