"""How many random curves span an envelope, from the expected range of a normal sample."""

import math
from decimal import Decimal
from numbers import Integral
from typing import Any

from scipy.special import chdtr

from jaxpsy.api.bands.ellipsoids import checked_level
from jaxpsy.core.bands import radius
from jaxpsy.core.bands.ellipsoid import expected_range
from jaxpsy.errors import InputError


def n_lines(parameters: int, level: float = 0.95, *, half: bool = False) -> int:
    """How many curves an N-line plot needs to span the envelope, on average.

    It is the size of a standard normal sample whose expected range is nearest to the
    ellipsoid's diameter: 25, 85 and 232 for one to three parameters at 95%.

    Args:
        parameters: The number of estimated parameters.
        level: The envelope's level.
        half: Span half the envelope's width, as a half-N plot does: 4, 6 and 8.
    """
    from scipy.optimize import brentq

    reach = float(radius(checked_level(level), checked_count("parameters", parameters, 1)))
    width = reach if half else 2 * reach
    if width <= expected_range(math.log(2)):
        return 2
    log_size = brentq(lambda log_size: expected_range(log_size) - width, 0, width**2 / 8 + 10)
    below = int(Decimal(log_size).exp())
    return min(below, below + 1, key=lambda size: abs(expected_range(math.log(size)) - width))


def n_lines_level(lines: int, parameters: int) -> float:
    """The level of the envelope that so many random curves span, on average.

    Args:
        lines: The number of curves.
        parameters: The number of estimated parameters.
    """
    reach = expected_range(math.log(checked_count("lines", lines, 1))) / 2
    return float(chdtr(checked_count("parameters", parameters, 1), reach**2))


def checked_count(argument: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{argument} must be a whole number from {least} up, not {value!r}.")
    return int(value)
