"""Item families, a file each. Importing one registers it, and messages list them in this order."""

# isort: off
from jaxpsy.core.irt.items.two_parameter import TwoPL
from jaxpsy.core.irt.items.three_parameter import ThreePL
from jaxpsy.core.irt.items.four_parameter import FourPL
from jaxpsy.core.irt.items.graded import Graded
from jaxpsy.core.irt.items.partial_credit import PartialCredit
from jaxpsy.core.irt.items.rating_scale import RATING_SCALE
from jaxpsy.core.irt.items.nominal import NOMINAL

__all__ = ["NOMINAL", "RATING_SCALE", "FourPL", "Graded", "PartialCredit", "ThreePL", "TwoPL"]
