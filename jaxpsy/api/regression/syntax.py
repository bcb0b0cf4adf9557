"""A formula's text as a tree, by R's grammar.

Formulaic reads calls as Python, where `&` binds more tightly than `>` and `%%` is no operator.
"""

import ast
import math
import re
from collections.abc import Collection
from contextlib import suppress
from functools import partial
from typing import NamedTuple

# Names in backticks and strings in quotes, inside which no character is an operator.
QUOTED = re.compile(r"""(`[^`]*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')""")
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")

_WORD = r"(?:[\w.]|[^\x00-\x7f\s])+"
_TOKEN = re.compile(rf"{QUOTED.pattern}|[0-9.]+[eE][+-][0-9]+|{_WORD}|%[\w/*]*%|\*\*|[<>=!]=|\S")
_BINDING = {
    "|": 1, "&": 2, **dict.fromkeys(COMPARISONS, 4), "+": 5, "-": 5, "*": 6, "/": 6,
    "%%": 7, "%/%": 7, "%in%": 7, ":": 8, "**": 10,
}  # fmt: skip
_PREFIX_BINDING = {"!": 3, "+": 9, "-": 9}
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_CONSTANTS = {
    "TRUE": True, "T": True, "True": True, "FALSE": False, "F": False, "False": False,
    "NULL": None, "None": None, "pi": math.pi,
}  # fmt: skip


class Name(NamedTuple):
    name: str
    text: str


class Constant(NamedTuple):
    value: float | str | None
    text: str


class Call(NamedTuple):
    function: str
    arguments: tuple[tuple[str, "Node"], ...]  # each with its keyword, or ""


class Prefix(NamedTuple):
    operator: str
    operand: "Node"


class Infix(NamedTuple):
    operator: str
    left: "Node"
    right: "Node"


class Brackets(NamedTuple):
    inner: "Node"


Node = Name | Constant | Call | Prefix | Infix | Brackets


def read_sides(text: str, columns: Collection[str]) -> tuple[Node | None, Node]:
    """What stands before a ~, if anything, and after it. A column wins over a constant like T.

    Raises:
        SyntaxError: With the reason as a clause.
    """
    reader = _Reader(text, columns)
    left, right = None, None if reader.next == "~" else reader.expression()
    if right is None or reader.next == "~":
        reader.expect("~")
        left, right = right, reader.expression()
    reader.expect("")
    return left, right


def spelling(node: Node, binding: int = 0) -> str:
    """One way to write a node, however it was spaced. It names the node's coefficients."""
    match node:
        case Name(_, text) | Constant(_, text):
            return text
        case Brackets(Infix(operator) as inner) if operator in COMPARISONS and binding:
            return f"({spelling(inner)})"
        case Brackets(inner) | Call("{", [(_, inner)]):
            return spelling(inner, binding)
        case Call(function, arguments):
            parts = (f"{key}{'=' if key else ''}{spelling(part)}" for key, part in arguments)
            return f"{function}({', '.join(parts)})"
        case Prefix(operator, operand):
            own = _PREFIX_BINDING[operator]
            text = operator + spelling(operand, own)
        case Infix(operator, left, right):
            own, power = _BINDING[operator], operator == "**"
            sides = spelling(left, own + power), spelling(right, own + (not power))
            text = (":" if operator == ":" else f" {operator} ").join(sides)
    return f"({text})" if own < binding else text


class _Reader:
    """Precedence climbing over the tokens."""

    def __init__(self, text: str, columns: Collection[str]) -> None:
        tokens = ["**" if found[0] == "^" else found[0] for found in _TOKEN.finditer(text)]
        self._waiting = ["", "", *reversed(tokens)]
        self._columns = columns
        self._last = ""

    @property
    def next(self) -> str:
        return self._waiting[-1]

    def expect(self, token: str) -> None:
        if self.next != token:
            raise SyntaxError(f"a '{token}' is missing" if not self.next else self._misplaced())
        self._take()

    def expression(self, binding: int = 0) -> Node:
        node = self._operand()
        while _BINDING.get(self.next, -1) >= binding:
            operator = self._take()
            node = Infix(operator, node, self.expression(_BINDING[operator] + (operator != "**")))
            if operator in COMPARISONS and self.next in COMPARISONS:
                raise SyntaxError("comparisons can't be chained, so join them with &")
        return node

    def _take(self) -> str:
        self._last = self._waiting.pop()
        return self._last

    def _misplaced(self) -> str:
        if not self.next:
            return f"something must follow '{self._last}'" if self._last else "it is empty"
        if self.next in "`'\"":
            return f"a {self.next} is never closed"
        return f"'{self.next}' isn't allowed " + (
            f"after '{self._last}'" if self._last else "first"
        )

    def _operand(self) -> Node:
        token = self.next
        if token in _PREFIX_BINDING:
            return Prefix(self._take(), self.expression(_PREFIX_BINDING[token]))
        if token in _CLOSERS:
            self._take()
            inner = self.expression()
            self.expect(_CLOSERS[token])
            return Call("{", (("", inner),)) if token == "{" else Brackets(inner)
        if QUOTED.fullmatch(token):
            self._take()
            if token[0] == "`":
                return Name(token[1:-1], token)
            return Constant(value := ast.literal_eval(token), repr(value))
        if not re.match(_WORD, token):
            raise SyntaxError(self._misplaced())
        self._take()
        return self._call(token) if self.next == "(" else self._word(token)

    def _word(self, word: str) -> Node:
        if word in self._columns and not re.fullmatch("[0-9.]+", word):
            return Name(word, word)
        if word in _CONSTANTS:
            return Constant(_CONSTANTS[word], word)
        for number in (partial(int, base=0), float) if re.match(r"\.?[0-9]", word) else ():
            with suppress(ValueError):
                return Constant(value := number(word.removesuffix("L")), repr(value))
        return Name(word, word)

    def _call(self, function: str) -> Call:
        self.expect("(")
        arguments: list[tuple[str, Node]] = []
        while self.next != ")":
            keyword = ""
            if self._waiting[-2] == "=":
                keyword, _ = self._take(), self._take()
            arguments.append((keyword, self.expression()))
            if self.next != ",":
                break
            self._take()
        self.expect(")")
        match function, arguments:
            case "Q", [("", Constant(str(name), text))]:  # patsy's way to quote a name
                arguments = [("", Name(name, text))]
        return Call(function, tuple(arguments))
