"""A technical report's sections on the items: their status, fit, drift and DIF."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import pandas as pd

from jaxpsy.api.bank.items import model_name
from jaxpsy.api.calibration import Calibration
from jaxpsy.api.forms.contents import FormContents
from jaxpsy.api.notes import Notes, listing
from jaxpsy.api.report.sections import Section, facts
from jaxpsy.api.review.dif import dif
from jaxpsy.api.review.item_fit import item_fit
from jaxpsy.api.review.model_fit import model_fit
from jaxpsy.api.tables import Table
from jaxpsy.errors import InputError

T = TypeVar("T")

_OF_FIT = {
    "s_x2": "S-X²",
    "df": "df",
    "p": "p",
    "infit": "Infit",
    "outfit": "Outfit",
    "rmsd": "RMSD",
}


def item_table(
    fit: Calibration,
    form: FormContents,
    table: Table,
    reading: Mapping[str, Any],
    dropped: Mapping[str, str],
    notes: Notes,
) -> pd.DataFrame:
    """A row for each calibrated item: its use, origin, parameters, fit and flag."""
    drift = fit.displacement
    held = {} if drift is None else dict(zip(drift["item"], drift["flag"], strict=True))

    def origin(name: str) -> str:
        return "anchor" if name in held else "dropped anchor" if name in dropped else "new"

    rows = pd.DataFrame(
        {
            "Item": item.name,
            "Use": "scored" if item.name in form.bank else "not scored",
            "Origin": origin(item.name),
            "Model": model_name(item.model),
            **item.parameters,
        }
        for item in fit.bank
    )
    flags = [fit.flags.get(name) or held.get(name, "") for name in fit.bank.names]
    if found := _attempt("Item fit", notes, lambda: item_fit(fit, table, **reading).to_frame()):
        statistics = found[0].set_index("item").reindex(fit.bank.names)
        rows = rows.assign(**{_OF_FIT[n]: statistics[n].array for n in _OF_FIT if n in statistics})
        pairs = zip(flags, statistics["flag"].fillna(""), strict=True)
        flags = ["; ".join(filter(None, pair)) for pair in pairs]
    return rows.assign(Flag=flags)


def by_status(items: pd.DataFrame, fit: Calibration) -> Section:
    counts = pd.crosstab(items["Origin"], items["Use"], margins=True, margins_name="all")
    counts = counts.rename(columns=str.capitalize).rename_axis(columns=None).reset_index()
    of_fit = [name for name in _OF_FIT.values() if name in items]
    tables = {"Numbers of items": counts, "Parameters": items.drop(columns=[*of_fit, "Flag"])}
    found: dict[str, object] = {"Set aside": listing(fit.set_aside)} if fit.set_aside else {}
    return Section("Items by status", found, {}, tables)


def calibration(
    fit: Calibration, items: pd.DataFrame, table: Table, reading: Mapping[str, Any], notes: Notes
) -> Section:
    population = fit.bank.population
    found = facts(fit.bank, fit) | {
        "Log-likelihood": f"{fit.loglik:,.2f}",
        "Cohort's ability: mean, SD": f"{population.mean[0]:.2f}, {population.sd[0]:.2f}",
    }
    for whole in _attempt("The model's fit", notes, lambda: model_fit(fit, table, **reading)):
        found |= whole._facts()
    columns = ["Item", *(name for name in _OF_FIT.values() if name in items), "Flag"]
    return Section("Calibration and fit", found, {}, {"Item fit": items[columns]})


def anchors(fit: Calibration, dropped: Mapping[str, str]) -> Section:
    if (drift := fit.displacement) is None:
        return Section("Anchors", {"Anchors": "none; this cohort sets the scale"}, {}, {})
    names = ["Item", "Displacement", "SE", "Flag"]
    tables = {"Drift in difficulty of the anchors that were held": drift.set_axis(names, axis=1)}
    if dropped:
        tables["Dropped, and estimated anew"] = pd.DataFrame(
            list(dropped.items()), columns=["Item", "Reason"]
        )
    return Section("Anchors", {"Held": len(drift), "Dropped": len(dropped)}, {}, tables)


def differences(
    column: str, reference: Any, fit: Calibration, table: Table, reading: Mapping[str, Any]
) -> Section:
    """By Mantel-Haenszel, whose classes auditors know."""
    bank = fit.bank
    keys = {item.name: item.key or "" for item in bank}
    codes = {i.name: i.declared or i.codes for i in bank if i.key is None}
    found = dif(
        table,
        column,
        method="mantel-haenszel",
        reference=reference,
        items=bank.names,
        answer_key=keys if any(keys.values()) else None,
        codes=codes or None,
        **reading,
    )
    tests = found.to_frame()
    classes = pd.crosstab(tests["group"].astype(str), tests["ets_class"].replace("", None))
    classes = classes.reindex(columns=list("ABC"), fill_value=0).rename_axis("Group", columns=None)
    names = {"item": "Item", "group": "Group", "effect": "Effect", "delta": "Delta"}
    names |= {"p_adjusted": "Adjusted p", "ets_class": "Class", "flag": "Flag"}
    beyond = tests[tests["ets_class"].isin(["B", "C"]) | (tests["flag"] != "")]
    tables = {
        "Items in each class": classes.reset_index(),
        "Items beyond class A": beyond[list(names)].rename(columns=names),
    }
    about = {"Method": "Mantel-Haenszel", "Reference group": found.reference}
    return Section(f"Differential item functioning by {column}", dict(about), {}, tables)


def _attempt(what: str, notes: Notes, work: Callable[[], T]) -> list[T]:
    """The result, or nothing and a note."""
    try:
        return [work()]
    except InputError as error:
        notes.warn(f"{what} is left out. {error}")
        return []
