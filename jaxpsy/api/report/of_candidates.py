"""A technical report's sections on the people and their scores, all on the reporting scale."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxpsy.api.calibration import Calibration
from jaxpsy.api.forms.contents import FormContents
from jaxpsy.api.forms.marks import NOT_ATTEMPTED, OK
from jaxpsy.api.forms.result import FormScores
from jaxpsy.api.report.sections import Picture, Section
from jaxpsy.api.sample.labels import Labels
from jaxpsy.api.scoring import classification as classifying
from jaxpsy.errors import InputError
from jaxpsy.io.cells import cell_text
from jaxpsy.plot import embedded

Groupings = Mapping[str, Labels]

_METHODS = {
    "TCC": "inverse test curve",
    "WLE": "weighted likelihood",
    "EAP": "posterior mean",
    "equated": "observed-score equating",
}


def sample(scores: FormScores, groupings: Groupings) -> Section:
    def row(members: np.ndarray) -> dict[str, Any]:
        scaled = pd.Series(scores.scaled[members]).dropna()
        return {"People": int(members.sum()), "Attempts": len(scaled)} | {
            "Mean": scaled.mean(),
            "SD": scaled.std(),
            "Lowest": scaled.min(),
            "Highest": scaled.max(),
        }

    facts = {
        "People": len(scores.raw),
        "Without an attempt": int(np.sum(scores._statuses == NOT_ATTEMPTED)),
    }
    picture = Picture.of("Scaled scores", scores.plot(embedded.new_axes(embedded.HALF)))
    tables = {"Scaled scores": _by_group(row, len(scores.raw), groupings)}
    return Section("The sample", dict(facts), {"scores": picture}, tables)


def conversion(form: Any, scores: FormScores) -> Section:
    raw = scores.raw[scores._statuses == OK]
    table = form.table.set_axis(["Raw", "Ability", "Scaled", "CSEM", "Level"], axis=1)
    table["People"] = table["Raw"].map(pd.Series(raw).value_counts()).fillna(0).astype(int)
    facts = dict(form._describe().facts) | {"Table": _METHODS[form.method]}
    picture = Picture.of("Scaled score, ± one CSEM", form.plot(embedded.new_axes(embedded.HALF)))
    return Section("The conversion table", facts, {"table": picture}, {"Raw to scaled": table})


def reliability(
    scores: FormScores, fit: Calibration, groupings: Groupings, subscores: str | None
) -> Section:
    """Among the people who took the whole form."""

    def row(members: np.ndarray) -> dict[str, Any]:
        members = members & (scores._statuses == OK)
        alpha = _alpha(scores, members)
        unreliable = (1 - alpha) ** 0.5
        return {
            "People": int(members.sum()),
            "Alpha": alpha,
            "Raw SEM": pd.Series(scores.raw[members]).std() * unreliable,
            "Scaled SEM": pd.Series(scores.scaled[members]).std() * unreliable,
        }

    tables = {"Coefficient alpha of the raw score": _by_group(row, len(scores.raw), groupings)}
    if subscores is not None:
        names = ["Subscore", "Items", "Points", "Mean", "Alpha", "From the total", "Adds value"]
        tables[f"Subscores by {subscores}"] = scores.subscores(subscores).table.set_axis(
            names, axis=1
        )
    return Section("Reliability", {"Marginal, of all the items": fit.reliability}, {}, tables)


def levels(form: FormContents, scores: FormScores, groupings: Groupings) -> Section:
    if form.bank.scale is None or not (cuts := list(form.bank.scale.cuts)):
        raise InputError("The scale has no cuts.")

    def row(members: np.ndarray) -> dict[str, Any]:
        reached = scores.level[members & (scores._statuses != NOT_ATTEMPTED)]
        shares = {
            f"{name or 'Below ' + cuts[0]}, %": 100 * pd.Series(reached == name).mean()
            for name in ("", *cuts)
        }
        return {"Attempts": len(reached), **shares}

    tables = {"Shares of the attempts": _by_group(row, len(scores.raw), groupings)}
    return Section("Levels", {}, {}, tables)


def classification(form: FormContents, fit: Calibration) -> Section:
    found = classifying.classification(form, population=fit.bank.population)
    table = found.to_frame().drop(columns="theta")
    table.columns = [name.replace("_", " ").capitalize() for name in table.columns]
    facts = {"Accuracy over all levels": found.accuracy, "Consistency": found.consistency}
    caption = "At each cut, for this cohort under the model"
    return Section("Classification accuracy and consistency", dict(facts), {}, {caption: table})


def _by_group(
    row: Callable[[np.ndarray], dict[str, Any]], people: int, groupings: Groupings
) -> pd.DataFrame:
    rows = [{"Group": "Everyone", **row(np.ones(people, bool))}]
    for column, labels in groupings.items():
        for number, name in enumerate(labels.names):
            rows.append({"Group": f"{column}: {cell_text(name)}", **row(labels.numbers == number)})
    return pd.DataFrame(rows)


def _alpha(scores: FormScores, members: np.ndarray) -> float:
    items = len(scores._sittings[0].form.scored)
    total = scores.raw[members].var() if members.sum() > 1 else 0
    if items < 2 or not total:
        return np.nan
    sums, squares = np.zeros((2, items))
    for sitting in scores._sittings:
        for rows in sitting.pieces():
            points = sitting.points(rows)[members[sitting.rows[rows]]]
            sums += points.sum(axis=0)
            squares += np.sum(points**2, axis=0)
    variances = squares / members.sum() - (sums / members.sum()) ** 2
    return float(items / (items - 1) * (1 - variances.sum() / total))
