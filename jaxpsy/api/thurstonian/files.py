"""A model as a JSON file."""

from typing import Any

from jaxpsy.errors import InputError
from jaxpsy.io.json_files import read_json, write_json
from jaxpsy.io.output import FilePath

_FORMAT, _VERSION = "jaxpsy.thurstonian", 1
COUNTS = {"n_people": int, "converged": bool, "iterations": int, "df": int}
FIGURES = ("discrepancy", "chi_square", "chi_square_error", "srmr")
_OPTIONS = ("format", "rank_one", "id", "ignore", "missing")
_PAIR_COLUMNS = ["block", "first", "second", "threshold", "se_threshold"]


def save(model: Any, path: FilePath) -> None:
    """Write a model atomically."""
    require_json(path)
    document = {
        "format": _FORMAT,
        "version": _VERSION,
        "items": model.items.drop(columns=["mean", "against_key"]).to_dict("records"),
        "pairs": model.pairs[_PAIR_COLUMNS].to_dict("records"),
        "traits": list(model.correlation),
        "correlation": model.correlation.to_numpy(),
        "correlation_se": model.correlation_se.to_numpy(),
        "responses": {name: getattr(model._coding, name) for name in _OPTIONS},
        "fit": {name: getattr(model, name) for name in (*COUNTS, *FIGURES)},
        "notes": model.notes,
    }
    write_json(document, path)


def require_json(path: FilePath) -> None:
    """Refuse a model's path that promises another kind of file."""
    if not str(path).lower().endswith(".json"):
        raise InputError(f"A Thurstonian model is saved as JSON, so '{path}' must end in .json.")


def read_document(path: FilePath) -> dict[str, Any]:
    document = read_json(path)
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise InputError(
            f"{path} isn't a Thurstonian model. Make one with `jaxpsy thurstonian fit` or "
            "Model.save."
        )
    if document.get("version") != _VERSION:
        raise InputError(
            f"{path} has format version {document.get('version')!r}, and this jaxpsy reads "
            f"version {_VERSION}. Upgrade jaxpsy."
        )
    return document
