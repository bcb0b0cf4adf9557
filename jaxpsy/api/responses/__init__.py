"""A user's table of answers as int8 categories, for calibration or for a bank."""

from jaxpsy.api.responses.coding import Responses
from jaxpsy.api.responses.declared import Coding, codings_of
from jaxpsy.api.responses.for_bank import Match, match_bank, responses_for_bank
from jaxpsy.api.responses.for_calibration import responses_for_calibration

__all__ = [
    "Coding",
    "Match",
    "Responses",
    "codings_of",
    "match_bank",
    "responses_for_bank",
    "responses_for_calibration",
]
