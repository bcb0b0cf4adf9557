"""Which of the package's texts each function can reach, read from the source.

A definition reaches whatever it names, and a method is reached once its class and its name are.
Conditions aren't followed, so this finds more than can happen, and never less.
"""

import ast
import re
from collections import defaultdict
from functools import cache
from pathlib import Path
from typing import NamedTuple

import jaxpsy

ROOT = Path(jaxpsy.__file__).parent
_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)


class Definition(NamedTuple):
    """A function, a method, a class's body or a constant."""

    texts: list[str]
    names: set[tuple[str, ...]]  # such as ("common", "read_bank")
    attributes: set[str]
    methods: dict[str, tuple[str, str]]
    parameters: tuple[str, ...] = ()


class _Reader(ast.NodeVisitor):
    def __init__(self):
        self.found = Definition([], set(), set(), {})

    def visit_Expr(self, node):
        if not isinstance(node.value, ast.Constant):  # a docstring
            self.generic_visit(node)

    def visit_Constant(self, node):
        if isinstance(node.value, str):
            self.found.texts.append(node.value)

    def visit_JoinedStr(self, node):
        parts = (part.value if isinstance(part, ast.Constant) else "{}" for part in node.values)
        self.found.texts.append("".join(parts))
        for part in node.values:
            if not isinstance(part, ast.Constant):
                self.visit(part)

    def visit_Name(self, node):
        self.found.names.add((node.id,))

    def visit_Attribute(self, node):
        self.found.attributes.add(node.attr)
        if isinstance(node.value, ast.Name):
            self.found.names.add((node.value.id, node.attr))
        self.visit(node.value)


def _read(nodes):
    reader = _Reader()
    for node in nodes:
        reader.visit(node)
    return reader.found


def _function(node):
    parameters = tuple(one.arg for one in (*node.args.args, *node.args.kwonlyargs))
    return _read([*node.body, *node.args.defaults])._replace(parameters=parameters)


@cache
def _source():
    """The definitions by (module, name), and what each module's imported names stand for."""
    definitions, imports = {}, defaultdict(dict)
    for path in [*ROOT.rglob("*.py"), *ROOT.rglob("*.pyi")]:
        parts = path.relative_to(ROOT.parent).with_suffix("").parts
        if parts[1] in ("core", "numerics", "plot"):  # they know no arguments and no flags
            continue
        module = ".".join(parts).removesuffix(".__init__")
        tree = ast.parse(path.read_text(encoding="utf-8"))
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                origin = ".".join(filter(None, [module * node.level, node.module]))
                imports[module] |= {a.asname or a.name: (origin, a.name) for a in node.names}
            elif isinstance(node, ast.Import):
                imports[module] |= {a.asname or a.name: (a.name, "") for a in node.names}
        for node in tree.body:
            definitions |= _definitions(module, node)
    return definitions, imports


def _definitions(module, node):
    if isinstance(node, _FUNCTIONS):
        return {(module, node.name): _function(node)}
    if isinstance(node, ast.ClassDef):
        methods = {one.name: one for one in node.body if isinstance(one, _FUNCTIONS)}
        own = _read(node.bases)
        own.methods.update({name: (module, f"{node.name}.{name}") for name in methods})
        found = {own.methods[name]: _function(one) for name, one in methods.items()}
        return found | {(module, node.name): own}
    if isinstance(node, ast.Assign | ast.AnnAssign) and node.value is not None:
        targets = ast.walk(node.targets[0] if isinstance(node, ast.Assign) else node.target)
        return {
            (module, one.id): _read([node.value]) for one in targets if isinstance(one, ast.Name)
        }
    return {}


@cache
def _resolved(module, name, *rest):
    definitions, imports = _source()
    if (module, name) in definitions:
        return module, name
    if name not in imports[module]:
        return None
    origin, original = imports[module][name]
    inner = f"{origin}.{original}".rstrip(".")
    elsewhere = original and (origin, original) != (module, name)
    if elsewhere and (found := _resolved(origin, original, *rest)):
        return found
    return _resolved(inner, *rest) if rest else None


def places():
    return _source()[0].keys()


def parameters_of_public_methods():
    return {
        name
        for (_, place), one in _source()[0].items()
        if "." in place and not re.search(r"\._(?!_call)", place)
        for name in one.parameters
    }


def reached(function, stop=frozenset()):
    """The definitions that a function or a class reaches, without passing any in `stop`."""
    definitions, _ = _source()
    module, name = function.__module__, function.__qualname__
    waiting = [(module, name), (module, name.partition(".")[0])]
    seen, attributes, methods = (
        set(),
        {"__init__", "__post_init__", "__call__", "__getitem__", "__iter__"},
        defaultdict(list),
    )
    while waiting:
        place = waiting.pop()
        if place in seen or place not in definitions or (place in stop and place != (module, name)):
            continue
        seen.add(place)
        one = definitions[place]
        waiting += filter(None, (_resolved(place[0], *named) for named in one.names))
        attributes |= one.attributes
        for method, where in one.methods.items():
            methods[method].append(where)
        for method in attributes.intersection(methods):
            waiting += methods.pop(method)
    return seen


def texts(among):
    return [(place, text) for place in sorted(among) for text in _source()[0][place].texts]
