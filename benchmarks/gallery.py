"""The examples of docs/gallery.md as they stand, so that they can be held to their truth."""

import contextlib
import io
import re
from pathlib import Path
from typing import Any

import numpy as np

_PAGE = Path(__file__).parents[1] / "docs" / "gallery.md"
_SECTION = re.compile(r"^#+ (.*)\n(?s:.*?)^```python\n((?s:.*?))^```", re.MULTILINE)
(_, SHARED), *_MODELS = _SECTION.findall(_PAGE.read_text("utf-8"))
EXAMPLES = dict(_MODELS)
WITH_INTERVALS = [title for title, code in EXAMPLES.items() if "\ntruth = " in f"\n{code}"]


def run(*titles: str, seed: Any = 0) -> dict[str, Any]:
    """The names that some examples leave behind, on data from this seed."""
    names: dict[str, Any] = {}
    exec(SHARED, names)
    names["rng"] = np.random.default_rng(seed)
    with contextlib.redirect_stdout(io.StringIO()):
        for title in titles:
            exec(EXAMPLES[title], names)
    return names


def standardised_errors(names: dict[str, Any]) -> np.ndarray:
    """Each listed estimate's distance from the truth, in its standard errors."""
    fit = names["fit"]
    truth = {
        name + (str(list(index)) if index else ""): value
        for name, values in names["truth"].items()
        for index, value in np.ndenumerate(values)
    }
    return ((fit.coef - [truth[term] for term in fit.coef.index]) / fit.se).to_numpy()
