"""What a calibration says of its testlets' variances."""

import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.calibration.structure import Structure
from jaxpsy.api.notes import Notes, listing
from jaxpsy.core.irt.problem import Problem
from jaxpsy.errors import ConvergenceWarning

# Of the general trait's standard deviation.
_NEXT_TO_ZERO = 0.05


def testlet_errors(
    bank: Bank, problem: Problem, errors: np.ndarray, structure: Structure, notes: Notes
) -> dict[str, float]:
    """The standard errors of the variances. One on its bound has none, and gets a warning."""
    if structure.kind != "testlets":
        return {}
    sd, found, vanished = bank.population.sd, {}, []
    for trait, entry in dict(structure.testlet_entries(problem.items)).items():
        if sd[trait] < _NEXT_TO_ZERO * sd[0]:
            vanished.append(structure.traits[trait])
        elif errors[entry] >= 0:
            found[f"variance_{structure.traits[trait]}"] = float(2 * sd[trait] * errors[entry])
    if vanished:
        notes.warn(
            f"The variance of {listing(vanished)} is on its bound of zero: the items have nothing "
            "more in common than the general trait. Leave such a testlet out of testlets= "
            "(--testlets).",
            ConvergenceWarning,
        )
    return found
