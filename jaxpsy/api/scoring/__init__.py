"""Scoring people with a bank."""

from jaxpsy.api.scoring.abilities import score
from jaxpsy.api.scoring.result import Scores

__all__ = ["Scores", "score"]
