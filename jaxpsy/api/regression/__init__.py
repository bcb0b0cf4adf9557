"""Least squares, errors-in-variables and mixed models, from formulas and tables."""

from jaxpsy.api.regression.linear import LinearRegression, eiv, gls, wls
from jaxpsy.api.regression.mixed import lmm
from jaxpsy.api.regression.mixed_result import MixedModel
from jaxpsy.api.regression.result import Regression

__all__ = ["LinearRegression", "MixedModel", "Regression", "eiv", "gls", "lmm", "wls"]
