"""Calibration by marginal maximum likelihood."""

from jaxpsy.api.calibration.marginal_likelihood import calibrate
from jaxpsy.api.calibration.result import Calibration

__all__ = ["Calibration", "calibrate"]
