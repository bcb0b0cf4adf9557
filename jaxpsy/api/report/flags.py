"""Which items a report puts first, and why."""

import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.items import Item
from jaxpsy.api.bank.observed import Proportions
from jaxpsy.api.calibration.flags import item_flag

ADVICE = {
    "negative slope": "Abler people do worse. Check the key, or whether the item is reversed.",
    "runaway slope": "The slope is too steep to be estimated. A prior on a would hold it.",
    "runaway difficulty": "It lies far beyond these people. A prior on b would hold it.",
    "off its curve": "The observed proportions stray from the curve. Check the key and the model.",
    "no answers": "Nobody in these responses answered it.",
}

# A gap that matters, on top of what chance gives in about twelve groups.
_GAP = 0.05
_CHANCE = 2.0


def flags_of(item: Item, bank: Bank, answers: float, seen: Proportions | None) -> tuple[str, ...]:
    flags = [item_flag(item, bank)]
    if answers == 0:
        flags.append("no answers")
    elif (
        seen is not None
        and len(seen.theta)
        and _gap(item, bank, seen) > _GAP + _CHANCE / answers**0.5
    ):
        flags.append("off its curve")
    return tuple(filter(None, flags))


def _gap(item: Item, bank: Bank, seen: Proportions) -> float:
    """The root mean square of observed less fitted proportions, in the worst category."""
    gaps = seen.shares - bank.probabilities(item.name, seen.theta).to_numpy()
    return float(np.sqrt(np.average(gaps**2, axis=0, weights=seen.people)).max())
