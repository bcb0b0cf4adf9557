"""Thurstonian IRT for forced-choice questionnaires."""

from jaxpsy.api.thurstonian.fitting import fit
from jaxpsy.api.thurstonian.information import BlockInformation
from jaxpsy.api.thurstonian.model import Model
from jaxpsy.api.thurstonian.parameters import from_parameters, load
from jaxpsy.api.thurstonian.scores import Scores
from jaxpsy.api.thurstonian.simulation import Simulation, make_design, simulate

__all__ = [
    "BlockInformation",
    "Model",
    "Scores",
    "Simulation",
    "fit",
    "from_parameters",
    "load",
    "make_design",
    "simulate",
]
