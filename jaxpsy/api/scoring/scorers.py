"""Which scorer a bank gets."""

from typing import Any

import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.notes import choose
from jaxpsy.api.scoring.integration import Integration
from jaxpsy.api.scoring.many_traits import ManyTraitScorer
from jaxpsy.api.scoring.one_trait import METHODS, OneTraitScorer

Scorer = OneTraitScorer | ManyTraitScorer


def scorer_for(
    bank: Bank, method: str, asked: Integration | None = None, dtype: Any = np.float64
) -> Scorer:
    """A function from any block of coded responses to abilities, errors and status codes."""
    method, asked = choose("method", method, METHODS), asked or Integration()
    if len(bank.traits) == 1 and asked.rule in ("auto", "grid"):
        return OneTraitScorer(bank, method, asked.nodes, dtype)
    return ManyTraitScorer(bank, method, asked, dtype)
