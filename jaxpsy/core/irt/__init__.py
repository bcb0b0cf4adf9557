"""Item response theory on arrays. Responses are int8 categories from 0, with −1 for missing."""

from jaxpsy.core.irt import traits
from jaxpsy.core.irt.calibration import Calibrated, calibrate
from jaxpsy.core.irt.curves import (
    expected_scores,
    information,
    log_probs,
    probabilities,
    simulate,
    sum_score_probabilities,
)
from jaxpsy.core.irt.items import FourPL, Graded, PartialCredit, ThreePL, TwoPL
from jaxpsy.core.irt.items.custom import ItemModel
from jaxpsy.core.irt.items.family import Family, Parameter, register
from jaxpsy.core.irt.items.mixed import Items, Mixed
from jaxpsy.core.irt.likelihood import marginal_loglik
from jaxpsy.core.irt.priors import Beta, LogitNormal, LogNormal, Normal
from jaxpsy.core.irt.scoring import Scores, eap, map, ml, wle

__all__ = [
    "Beta",
    "Calibrated",
    "Family",
    "FourPL",
    "Graded",
    "ItemModel",
    "Items",
    "LogNormal",
    "LogitNormal",
    "Mixed",
    "Normal",
    "Parameter",
    "PartialCredit",
    "Scores",
    "ThreePL",
    "TwoPL",
    "calibrate",
    "eap",
    "expected_scores",
    "information",
    "log_probs",
    "map",
    "marginal_loglik",
    "ml",
    "probabilities",
    "register",
    "simulate",
    "sum_score_probabilities",
    "traits",
    "wle",
]
