"""Whether a calibration's fixed items have drifted."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.notes import Notes, counted, listing
from jaxpsy.core.irt.displacement import displacement
from jaxpsy.core.irt.em import Ascent
from jaxpsy.core.irt.people import People

# In the units of ability. Smaller drifts hardly move a score.
_LEAST_DRIFT = 0.3
_CRITICAL_Z = NormalDist().inv_cdf(0.975)


class Drift(NamedTuple):
    """The columns of `Calibration.displacement`."""

    item: list[str]
    displacement: np.ndarray
    se: np.ndarray
    flag: list[str]


def drift_of(
    fit: Ascent, names: tuple[str, ...], fixed: Bank, design: People | None, notes: Notes
) -> Drift:
    """`names` are those of the fit's items. An item that groups have copies of comes first."""
    firsts = {name: at for at, name in reversed(list(enumerate(names))) if name in fixed}
    positions = np.sort(list(firsts.values()))
    shift, se = displacement(fit.expectations, fit.point, positions, design)
    drifting = (abs(shift) > _LEAST_DRIFT) & (abs(shift) > _CRITICAL_Z * se)
    flags = np.where(drifting, np.where(shift > 0, "harder", "easier"), "").tolist()
    found = Drift([names[at] for at in positions], shift, se, flags)
    if drifting.any():
        worst_first = [at for at in np.argsort(-abs(np.nan_to_num(shift))) if drifting[at]]
        listed = listing(f"{found.item[at]} ({shift[at]:+.2f})" for at in worst_first)
        notes.warn(
            f"{counted(len(worst_first), 'fixed item has', 'fixed items have')} drifted in "
            f"difficulty, which biases the scale: {listed}. Leave the worst out of the fixed bank, "
            "so that it is estimated anew, and calibrate again."
        )
    return found
