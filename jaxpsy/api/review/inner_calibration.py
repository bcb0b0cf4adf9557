"""A calibration on behalf of a function that has few of `calibrate`'s options."""

import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from jaxpsy.api.calibration import Calibration, calibrate
from jaxpsy.errors import ConvergenceWarning, DataWarning, warn

_OPTION = r"\b(?:max_iterations|shape(?==)|priors|a prior on)\b"


def for_review(note: str) -> str:
    """The advice stands, with the way to follow it."""
    note = note.replace("Raise max_iterations", "Raise calibrate's max_iterations")
    return f"{note} For that, run calibrate first, and give its result to report."


def for_dif(note: str) -> str:
    """No calibration can be handed to the tests, so the advice gives way to one that works."""
    note = re.sub(rf" \({_OPTION}[^)]*\)", "", note)
    facts = [part for part in re.split(r"(?<=\.) ", note) if not re.search(_OPTION, part)]
    remedy = (
        "That may distort likelihood-ratio tests of DIF, so check them against "
        'dif\'s method="mantel-haenszel" (--method mantel-haenszel).'
    )
    return " ".join([*facts, remedy])


def calibrate_within(reword: Callable[[str], str], *arguments: Any, **options: Any) -> Calibration:
    """`reword` gets each warning and note that advises an option which only `calibrate` has."""

    def said(note: str) -> str:
        return reword(note) if re.search(_OPTION, note) else note

    heard: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always", DataWarning)
            warnings.simplefilter("always", ConvergenceWarning)
            fit = calibrate(*arguments, **options)
    finally:  # a warning may explain the error that follows it
        for one in heard:
            warn(said(str(one.message)), one.category)
    return replace(fit, notes=tuple(map(said, fit.notes)))
