"""A programme's TOML file, with every key checked before any work."""

import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxpsy.api.notes import listing, suggestion
from jaxpsy.errors import InputError
from jaxpsy.io.output import FilePath
from jaxpsy.io.source import open_source, read_text

_NUMBER = (int, float)
_CODES = (list, str, int)
# Each table's keys and their types. A Path is text that names a file, from the programme's folder.
_KEYS: dict[str, dict[str, Any]] = {
    "": {"title": str, "label": (str, int), "output": str},
    "data": {
        "responses": Path,
        "id": str,
        "missing": _CODES,
        "items": list,
        "delimiter": str,
        "encoding": str,
        "decimal": str,
        "skip": int,
        "sheet": (str, int),
        "id_width": int,
        "answers_start": int,
        "id_start": int,
        "answer_width": int,
    },
    "items": {
        "key": Path,
        "map": Path,
        "models": (str, dict),
        "codes": (list, dict),
        "D": _NUMBER,
        "exclude": list,
    },
    "anchors": {"bank": Path, "items": list, "drop": list, "purify": bool},
    "groups": {"columns": list, "reference": dict},
    "scale": {
        "intercept": _NUMBER,
        "slope": _NUMBER,
        "limits": list,
        "cuts": dict,
        "step": _NUMBER,
    },
    "form": {
        "name": str,
        "scored": (list, dict),
        "zero": (*_CODES, dict),
        "options": (list, str, dict),
        "blanks": str,
        "least_answered": int,
        "method": str,
        "points": (dict, str),
        "pattern": bool,
        "subscores": str,
    },
}
# What a programme's file has in place of the arguments that messages name.
IN_PLACE_OF = {
    **{key: f"{key} in [{table}]" for table in ("data", "items", "form") for key in _KEYS[table]},
    "reference": "reference in [groups]",
    "cuts": "cuts in [scale]",
    "limits": "limits in [scale]",
    "step": "step in [scale]",
    "label": "label",
    "answer_key": "key in [items]",
    "item_map": "map in [items]",
    "model": "models in [items]",
    "items": "exclude in [items]",
    "fixed": "bank in [anchors]",
    "groups": "columns in [groups]",
}
_ARGUMENT = re.compile(r"(?:[\w.]+'s )?\b(\w+)=(?: \(--[^()]*\))?(?=[\s.,;]|$)")
_REQUIRED = {"data": ["responses"], "anchors": ["bank"], "scale": ["intercept", "slope"]}
_WORDS = {
    str: "text in quotes",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list: "a list in brackets",
    dict: "a table in braces",
    Path: "a file's name in quotes",
}


@dataclass(frozen=True)
class Settings:
    """`settings["form"]` is a table, empty if it is absent, and "" has the keys above any table."""

    path: Path
    tables: Mapping[str, Mapping[str, Any]]

    @classmethod
    def read(cls, path: FilePath) -> "Settings":
        with open_source(path) as source:
            try:
                document = tomllib.loads(read_text(source))
            except tomllib.TOMLDecodeError as error:
                raise InputError(f"{path} is not valid TOML: {error}.") from None
        file = Path(path).expanduser()
        tables = {name: own for name, own in document.items() if isinstance(own, dict)}
        tables[""] = {name: value for name, value in document.items() if name not in tables}
        checked = {name: _table(file, name, own) for name, own in tables.items()}
        for name, keys in _REQUIRED.items():
            needed = name == "data" or name in tables
            if needed and (lacking := [key for key in keys if key not in tables.get(name, ())]):
                raise InputError(f"{path}: [{name}] needs {listing(lacking)}.")
        if "scale" not in tables and "anchors" not in tables:
            raise InputError(f"{path} needs a [scale] for a first year, or [anchors] for a later.")
        return cls(file, checked)

    def __getitem__(self, name: str) -> dict[str, Any]:
        return dict(self.tables.get(name, {}))

    @property
    def files(self) -> dict[str, Path]:
        """The inputs, under names such as "data.responses"."""
        return {
            f"{name}.{key}": value
            for name, table in self.tables.items()
            for key, value in table.items()
            if isinstance(value, Path)
        }

    @property
    def options(self) -> dict[str, Any]:
        """Everything else but the output's place."""
        return {
            f"{name}.{key}".lstrip("."): value
            for name, table in self.tables.items()
            for key, value in table.items()
            if not isinstance(value, Path) and key != "output"
        }


def in_keys(message: str) -> str:
    """A message that names a programme's keys, and not a function's arguments."""
    return _ARGUMENT.sub(lambda found: IN_PLACE_OF.get(found[1], found[0]), message)


def _table(file: Path, name: str, given: Mapping[str, Any]) -> dict[str, Any]:
    if name not in _KEYS:
        tables = [table for table in _KEYS if table]
        raise InputError(
            f"{file}: [{name}] is unknown. The tables are {listing(tables)}."
            + suggestion(name, tables)
        )
    known = _KEYS[name]
    place = f"{file}: " + (f"in [{name}], " if name else "")
    for key in given.keys() - known.keys():
        homes = [f"[{table}]" if table else "the top" for table in _KEYS if key in _KEYS[table]]
        hint = f" It belongs under {' or '.join(homes)}." if homes else suggestion(key, known)
        raise InputError(f"{place}'{key}' is unknown. The keys are {listing(known, 20)}.{hint}")
    return {key: _value(file, f"{place}'{key}'", value, known[key]) for key, value in given.items()}


def _value(file: Path, place: str, value: Any, kind: Any) -> Any:
    kinds = kind if isinstance(kind, tuple) else (kind,)
    if kind is Path and isinstance(value, str):
        path = file.parent / Path(value).expanduser()
        if not path.is_file():
            raise InputError(f"{place} names {path}, which is no file.")
        return path
    if type(value) not in kinds:
        raise InputError(f"{place} takes {' or '.join(map(_WORDS.get, kinds))}, not {value!r}.")  # type: ignore[arg-type]
    return value
