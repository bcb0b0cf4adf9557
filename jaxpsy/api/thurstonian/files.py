"""A model as a JSON file."""

from typing import Any

import numpy as np
import pandas as pd

from jaxpsy.api.thurstonian.design import Design
from jaxpsy.api.thurstonian.groups import INVARIANCE_COLUMNS, Groups
from jaxpsy.api.thurstonian.likert import Likert, LikertItems
from jaxpsy.api.thurstonian.model_tables import ModelTables
from jaxpsy.core.thurstonian.ratings import Ratings
from jaxpsy.errors import InputError
from jaxpsy.io.json_files import read_json, write_json
from jaxpsy.io.output import FilePath

_FORMAT, _VERSION = "jaxpsy.thurstonian", 2
_COUNTS = {"n_people": int, "converged": bool, "iterations": int, "df": int}
_FIGURES = ("discrepancy", "chi_square", "chi_square_error", "srmr", "chi_square_adjusted")
_OF_GROUPS = ("people", "means", "covariances", "se_means", "se_covariances")
_OPTIONS = ("format", "rank_one", "id", "ignore", "missing")
_PAIR_COLUMNS = ["block", "first", "second", "threshold", "se_threshold"]


def save(model: ModelTables, path: FilePath) -> None:
    """Write a model atomically."""
    require_json(path)
    document = {
        "format": _FORMAT,
        "version": _VERSION,
        "items": model.items.drop(columns=["mean", "against_key"]).to_dict("records"),
        "pairs": model.pairs[_PAIR_COLUMNS].to_dict("records"),
        "traits": list(model.correlation),
        "correlation": model.correlation.to_numpy(),
        "correlation_se": model.correlation_se.to_numpy(),
        "responses": {name: getattr(model._coding, name) for name in _OPTIONS},
        "fit": {name: getattr(model, name) for name in (*_COUNTS, *_FIGURES)},
        "likert": model._likert and _likert_records(model._likert, model._design),
        "groups": model._groups and _groups_record(model._groups),
        "notes": model.notes,
    }
    write_json(document, path)


def require_json(path: FilePath) -> None:
    """Refuse a model's path that promises another kind of file."""
    if not str(path).lower().endswith(".json"):
        raise InputError(f"A Thurstonian model is saved as JSON, so '{path}' must end in .json.")


def read_document(path: FilePath) -> dict[str, Any]:
    document = read_json(path)
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise InputError(
            f"{path} isn't a Thurstonian model. Make one with `jaxpsy thurstonian fit` or "
            "Model.save."
        )
    if document.get("version") not in range(1, _VERSION + 1):
        raise InputError(
            f"{path} has format version {document.get('version')!r}, and this jaxpsy reads "
            f"versions up to {_VERSION}. Upgrade jaxpsy."
        )
    return document


def read_fit(document: dict[str, Any], design: Design) -> dict[str, Any]:
    """The figures of fit, as fields of a model."""
    fit = dict(document["fit"])
    record: dict[str, Any] = {key: fit[key] and kind(fit[key]) for key, kind in _COUNTS.items()}
    if document["version"] == 1:
        # The file has only lavaan's statistic, which can still be moved to the adjusted df.
        df, fit["chi_square_adjusted"] = fit["df"] or 0, None
        if fit["chi_square"] is not None and (adjusted := df - design.redundancies) > 0:
            excess = (fit["chi_square"] - df) * (adjusted / df) ** 0.5
            fit["chi_square_adjusted"] = max(0.0, adjusted + excess)
    return record | {name: np.nan if fit[name] is None else float(fit[name]) for name in _FIGURES}


def _likert_records(likert: Likert, design: Design) -> list[dict[str, Any]]:
    table, records = likert.to_frame(design.traits), []
    table = table.drop(columns=["against_key", *table.filter(like="threshold_")])
    for at, (record, codes) in enumerate(
        zip(table.to_dict("records"), likert.items.codes, strict=True)
    ):
        cuts = np.s_[at, : len(codes) - 1]
        values, errors = likert.ratings.thresholds[cuts], likert.errors.thresholds[cuts]
        records.append(record | {"codes": codes, "thresholds": values, "se_thresholds": errors})
    return records


def read_likert(document: dict[str, Any], design: Design) -> Likert | None:
    """The Likert items, if the model has any."""
    if document["version"] == 1 or document["likert"] is None:
        return None
    records = document["likert"]
    names = tuple(str(record["item"]) for record in records)
    items = LikertItems(
        names,
        np.array([design.traits.index(record["trait"]) for record in records]),
        np.array([record["keyed"] for record in records], int),
        pd.Index(design.items).get_indexer(names),
        tuple(tuple(map(int, record["codes"])) for record in records),
    )

    def ratings(prefix: str) -> Ratings:
        loadings, links = (
            np.array([record[prefix + name] for record in records], float)
            for name in ("loading", "residual_correlation")
        )
        thresholds = np.full((len(records), max(map(len, items.codes)) - 1), np.nan)
        for row, record, codes in zip(thresholds, records, items.codes, strict=True):
            cuts = np.array(record[prefix + "thresholds"], float)
            row[: len(codes) - 1] = cuts.reshape(len(codes) - 1)
            if not prefix and not (np.diff(np.r_[-np.inf, cuts]) > 0).all():
                raise ValueError(f"The thresholds of '{record['item']}' don't rise.")
        links = np.where(items.statement < 0, 0, links)
        if not prefix and not (np.isfinite(loadings) & (np.abs(links) < 1)).all():
            raise ValueError("A Likert item's loading or residual correlation can't be right.")
        return Ratings(items.trait, loadings, thresholds, items.statement, links)

    return Likert(items, ratings(""), ratings("se_"))


def _groups_record(groups: Groups) -> dict[str, Any]:
    tests = None if groups.invariance is None else groups.invariance.to_dict("records")
    return {name: getattr(groups, name) for name in ("names", *_OF_GROUPS)} | {"invariance": tests}


def read_groups(document: dict[str, Any], design: Design) -> Groups | None:
    """The groups, if the model has any."""
    if document["version"] == 1 or document["groups"] is None:
        return None
    record, order = document["groups"], [document["traits"].index(x) for x in design.traits]
    names, traits = tuple(map(str, record["names"])), len(order)

    def by_trait(name: str, axes: int) -> np.ndarray:
        values = np.array(record[name], float).reshape(len(names), *[traits] * axes)
        return values[:, *np.ix_(*[order] * axes)]

    means, covariances = by_trait("means", 1), by_trait("covariances", 2)
    if not (np.isfinite(means).all() and np.linalg.eigvalsh(covariances).min() > 0):
        raise ValueError("A group's means or covariance can't be right.")
    tests = record["invariance"]
    if tests is not None:
        figures = dict.fromkeys(("chi_square", "p", "p_adjusted", "effect"), float)
        tests = pd.DataFrame(tests)[INVARIANCE_COLUMNS].astype(figures)
    people = np.array(record["people"], int).reshape(len(names))
    errors = by_trait("se_means", 1), by_trait("se_covariances", 2)
    return Groups(names, people, means, covariances, *errors, tests)
