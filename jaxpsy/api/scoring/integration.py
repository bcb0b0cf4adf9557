"""What the user asked of the integral over abilities, checked."""

from numbers import Integral
from typing import Any

import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.contents import checked_population
from jaxpsy.api.notes import choose
from jaxpsy.core.irt.integration.rules import Asked
from jaxpsy.core.irt.nodes import MOST_NODES
from jaxpsy.core.population import Population
from jaxpsy.errors import InputError

# For each rule, the fewest and the most nodes that it takes.
NODE_LIMITS = {
    "auto": (11, MOST_NODES),
    "grid": (11, MOST_NODES),
    "ep": (11, MOST_NODES),
    "gauss-hermite": (2, 300),
    "importance": (2, 300),
    "adaptive": (2, 300),
    "monte-carlo": (16, 2**30),
    "sobol": (16, 2**30),
}


def checked_rule(bank: Bank, method: str, rule: Any, nodes: Any, seed: Any, proposal: Any) -> Asked:
    rule = choose("integration", str(rule).replace("_", "-"), list(NODE_LIMITS))
    if method != "EAP" and rule != "auto":
        raise InputError(
            f"{method} scores need no integral, so leave out integration= (--integration)."
        )
    if proposal is not None:
        proposal = _checked_proposal(proposal, rule, bank)
    nodes = None if nodes is None else whole_number("nodes", nodes, *NODE_LIMITS[rule])
    return Asked(rule, nodes, checked_seed(seed), proposal)


def whole_number(name: str, value: Any, lowest: int, highest: int) -> int:
    if not (isinstance(value, Integral) and lowest <= int(value) <= highest):
        raise InputError(f"{name} must be from {lowest} to {highest}, not {value!r}.")
    return int(value)


def checked_seed(seed: Any) -> int:
    return whole_number("seed", seed, 0, 2**63 - 1)


def _checked_proposal(proposal: Any, rule: str, bank: Bank) -> Population:
    if rule != "importance":
        raise InputError(
            'proposal= (--proposal-mean and --proposal-sd) needs integration="importance" '
            "(--integration importance)."
        )
    proposal = checked_population(proposal, bank.traits)
    if not np.allclose(proposal.correlation, np.eye(len(bank.traits))):
        raise InputError(
            "The importance rule leaves its nodes unrotated, so its proposal can't be "
            "correlated. Give it as jp.Population(mean, sd=...)."
        )
    return proposal
