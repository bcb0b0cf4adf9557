"""JSON documents, read within limits and written atomically."""

import json
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxpsy.errors import InputError
from jaxpsy.io import limits
from jaxpsy.io.output import FilePath, atomic_write
from jaxpsy.io.source import open_source, read_text

_TWO_RECORDS = re.compile(r"\s*\{.*\}[ \t]*\n\s*\{")  # how JSON Lines start


def read_json(path: FilePath) -> Any:
    """The document in a JSON file, of any encoding and gzipped or not."""
    with open_source(path) as source:
        return parse_json(read_text(source), source.name)


def parse_json(text: str, name: str) -> Any:
    """The document in `text`, or a list for JSON Lines. `name` says where it came from."""

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(members := dict(pairs)) < len(pairs):
            repeated = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise InputError(f"{name} gives {repeated!r} twice in one JSON object. Keep one.")
        return members

    if _TWO_RECORDS.match(text):
        text = "[" + re.sub(r"\}(?=[ \t]*\n\s*\{)", "},", text) + "]"
    if _depth(text) > limits.JSON_DEPTH:
        raise InputError(f"{name} nests JSON deeper than the limit of {limits.JSON_DEPTH} levels.")
    try:
        return json.loads(text, object_pairs_hook=without_repeats)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(
            f"{name} is damaged or isn't JSON ({error}). Restore it or save it again."
        ) from None


def write_json(document: Any, path: FilePath, inputs: Iterable[object] = ()) -> None:
    """Write a document atomically. Arrays become lists, and NaN and infinities null.

    Args:
        document: Mappings, sequences, arrays, numbers and text.
        path: The file to write.
        inputs: Paths that must not be overwritten.
    """
    with atomic_write(path, inputs) as temporary:
        temporary.write_text(_laid_out(plain(document)) + "\n", encoding="utf-8")


def plain(value: Any) -> Any:
    """`value` in the types that JSON has."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {str(key): plain(member) for key, member in value.items()}
    if isinstance(value, list | tuple):
        return [plain(member) for member in value]
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        is_plain = array.dtype.kind in "biuf" and np.isfinite(array).all()
        return array.tolist() if is_plain else plain(array.tolist())
    return value


def _laid_out(value: Any, indent: str = "") -> str:
    """JSON with one line for each record or row, so that people can read and compare it."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = [f"{_line(key)}: {_laid_out(member, inner)}" for key, member in value.items()]
        return f"{{\n{inner}" + f",\n{inner}".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict | list):
        return f"[\n{inner}" + f",\n{inner}".join(map(_line, value)) + f"\n{indent}]"
    return _line(value)


def _line(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, allow_nan=False)


def _depth(text: str) -> int:
    outside_strings = re.sub(r'"(?:[^"\\]++|\\.?)*+(?:"|\Z)', "", text).encode()
    others = bytes(set(range(256)) - set(b"[]{}"))
    brackets = np.frombuffer(outside_strings.translate(None, others), np.uint8)
    steps = np.where(np.isin(brackets, list(b"[{")), np.int8(1), np.int8(-1))
    return int(steps.cumsum(dtype=np.int32).max(initial=0))
