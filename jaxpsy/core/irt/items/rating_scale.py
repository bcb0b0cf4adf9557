"""Andrich's rating scale model: partial credit items whose steps lie equally far apart."""

from jaxpsy.core.irt.items.family import register
from jaxpsy.core.irt.items.partial_credit import Credit, PartialCredit


class RatingScale(Credit):
    one_scale = True

    def ties(self, categories: int) -> tuple[int, ...]:
        return tuple(range(2, categories))


RATING_SCALE = register(RatingScale("RSM", slope="unit", curves=PartialCredit.family))
