"""The loadings that a target rotation aims at."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxpsy.api.calibration.structure import traits_by_item
from jaxpsy.api.notes import listing
from jaxpsy.api.tables import match_names
from jaxpsy.deferred import is_pandas
from jaxpsy.errors import InputError

_FORMS = (
    'target= (--target) takes each factor\'s items, as in {"verbal": ["v1", "v2"], ...}, or a '
    "frame or array of loadings with a row an item, a column a factor, and NaN for the free ones."
)


def read_target(
    target: Any, items: Sequence[str], factors: int
) -> tuple[tuple[str, ...], np.ndarray]:
    """The factors' names if the target has any, and its loadings, with NaN for the free ones."""
    names: tuple[str, ...] = ()
    if isinstance(target, Mapping):
        own, names = traits_by_item(target, items, "target"), tuple(str(k).strip() for k in target)
        target = [[np.nan if t in own.get(item, names) else 0 for t in names] for item in items]
    elif is_pandas(target, "DataFrame"):
        rows = match_names(items, list(map(str, target.index)))
        if lacking := [item for item, row in zip(items, rows, strict=True) if row is None]:
            raise InputError(
                f"The target's index must name every item; it lacks {listing(lacking)}."
            )
        target, names = target.iloc[rows], tuple(map(str, target.columns))
    try:
        wanted = np.array(target, float)
    except (TypeError, ValueError):
        raise InputError(_FORMS) from None
    if (
        wanted.shape != (len(items), factors)
        or np.isinf(wanted).any()
        or len(set(names)) < len(names)
    ):
        raise InputError(
            f"The target must cover {len(items)} items and {factors} different factors, with "
            f"finite numbers; its shape is {wanted.shape}. {_FORMS}"
        )
    if (vague := (~np.isnan(wanted)).sum(axis=0) < factors - 1).any():
        raise InputError(
            f"The target doesn't determine factor {vague.argmax() + 1}: each needs at least "
            f"{factors - 1} loadings stated, such as zeros. List fewer items under it."
        )
    return names, wanted
