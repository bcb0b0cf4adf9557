"""A form's table, from each raw score to an ability, a scaled score and a level."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpsy.api.bank import sum_scores
from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.points import ladder, ladder_of
from jaxpsy.api.bank.reporting_scale import Scale
from jaxpsy.api.forms.contents import FormContents
from jaxpsy.api.forms.marking import Marking
from jaxpsy.api.notes import Notes
from jaxpsy.errors import InputError

# A bank without a reporting scale reports its abilities.
ABILITIES = Scale(0, 1, step=None)


def raw_scores(markings: Sequence[Marking]) -> np.ndarray:
    """Every total that responses and blanks can earn."""
    rungs = ladder_of([(0, *marking.points) for marking in markings])
    return rungs.totals(rungs.attainable())


def model_table(bank: Bank, raw: np.ndarray, method: str, notes: Notes) -> pd.DataFrame:
    """A total that the model's categories can't make lies between its neighbours."""
    if method == "TCC":
        rungs = ladder(bank.items)
        theta, se = sum_scores.raw_score(bank).by_test_curve((raw - rungs.lowest) / rungs.unit)
        return _table(bank, raw, theta, se)
    own = sum_scores.abilities(bank, method)
    theta = own["theta"]
    if (np.diff(theta) < 0).any():
        from scipy.optimize import isotonic_regression

        theta = isotonic_regression(theta, weights=own["proportion"].clip(1e-300)).x
        notes.append("Raw scores whose abilities would have fallen share their mean ability.")
    theta, se = (np.interp(raw, own["score"], column) for column in (theta, own["se"]))
    return _table(bank, raw, theta, se)


def equated_table(bank: Bank, raw: np.ndarray, equated: Any) -> pd.DataFrame:
    """Each raw score gets what its equivalent has on an earlier form, before rounding."""
    pair = tuple(equated) if isinstance(equated, tuple | list) else ()
    if len(pair) != 2 or not isinstance(pair[1], FormContents):
        raise InputError(
            "equated= takes the result of jp.equate or a link's table, and the old form, as in "
            "equated=(equating, old_form)."
        )
    equating, old = pair
    frame = equating.to_frame() if hasattr(equating, "to_frame") else equating
    if not {"score", "equated"} <= set(getattr(frame, "columns", ())):
        raise InputError("The equating in equated= needs the columns score and equated.")
    score, equivalent = (frame[name].to_numpy(float) for name in ("score", "equated"))
    if score.min() > raw[0] or score.max() != raw[-1]:
        raise InputError(
            f"The equating has totals from {score.min():g} to {score.max():g}, but the form's run "
            f"from {raw[0]:g} to {raw[-1]:g}. Equate this form's raw scores, up to its top."
        )
    if not (np.diff(score) > 0).all() or not (np.diff(equivalent) >= -1e-9).all():
        raise InputError("The equating in equated= must rise, with no equivalent missing.")
    earlier = old.table
    top = earlier["raw"].iloc[-1]
    # A table from a file doesn't say which form it leads to, but should end near that form's top.
    groups = getattr(equating, "groups", None)
    suits = (
        0.6 * top <= equivalent[-1] <= 1.4 * top if groups is None else groups["top"]["old"] == top
    )
    if not suits:
        raise InputError(
            f"The equating leads to another form than the old one in equated=, whose top raw score "
            f"is {top:g}. Give the form that was equated to, and its top as jp.equate's top=."
        )
    on_old = np.interp(raw, score, np.maximum.accumulate(equivalent))
    theta, csem = (np.interp(on_old, earlier["raw"], earlier[name]) for name in ("theta", "csem"))
    return _table(bank, raw, theta, csem / (bank.scale or ABILITIES).slope)


def warn_of_idle_cuts(bank: Bank, table: pd.DataFrame, notes: Notes) -> None:
    lowest, highest = table["scaled"].iloc[[0, -1]]
    for level, cut in ({} if bank.scale is None else bank.scale.cuts).items():
        if not lowest < cut <= highest:
            notes.warn(
                f"{'Every' if cut <= lowest else 'No'} raw score reaches {level} at {cut:g}, since "
                f"the table runs from {lowest:g} to {highest:g}. Check the cut and the scale."
            )


def reported(bank: Bank, theta: np.ndarray, se: np.ndarray) -> dict[str, np.ndarray]:
    scale = bank.scale or ABILITIES
    return {
        "theta": theta,
        "scaled": scale.scaled(theta),
        "csem": scale.slope * se,
        "level": scale.level(theta),
    }


def _table(bank: Bank, raw: np.ndarray, theta: np.ndarray, se: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"raw": raw} | reported(bank, theta, se))
