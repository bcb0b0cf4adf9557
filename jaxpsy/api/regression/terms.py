"""The algebra of a formula's right side: from `a * b - 1` to a list of terms."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jaxpsy.api.regression.expressions import Expression
from jaxpsy.api.regression.syntax import Brackets, Constant, Infix, Name, Node, Prefix, spelling

Factor = str | float  # an expression's text, or a multiplier as in 2:x
Term = tuple[Factor, ...]
_TermSet = dict[frozenset[Factor], Term]  # in order, with a:b and b:a as one

_PRODUCTS = (":", "*", "/", "%in%")


class Terms(NamedTuple):
    """One side of a formula, multiplied out.

    Attributes:
        products: The terms beside the intercept, main effects first.
        intercept: Whether the formula keeps it.
        expressions: Every expression that the formula names, even to remove it, by its text.
        dotted: Whether a dot stood for columns.
        warnings: Where R would read the formula otherwise.
    """

    products: list[Term]
    intercept: bool
    expressions: dict[str, Expression]
    dotted: bool
    warnings: list[str]


def expand(node: Node, dot: Sequence[str] | None) -> Terms:
    """The terms of a right side. `dot` is what a dot stands for, or None where it can't stand.

    Raises:
        SyntaxError: With the reason as a clause.
    """
    algebra = _Algebra(dot)
    products = sorted(algebra.terms(node).values(), key=lambda term: len(variables(term)))
    if not all(map(variables, products)):
        raise SyntaxError("a product of numbers is no term")
    return Terms(products, algebra.intercept, algebra.named, algebra.dotted, algebra.warnings)


def variables(term: Term) -> tuple[str, ...]:
    """The texts of a term's expressions."""
    return tuple(factor for factor in term if isinstance(factor, str))


class _Algebra:
    """As in R, the last 0 or 1 decides the intercept, inside brackets or not."""

    def __init__(self, dot: Sequence[str] | None) -> None:
        self.intercept, self.dotted = True, False
        self.named: dict[str, Expression] = {}
        self.warnings: list[str] = []
        self._dot, self._adding, self._ones = dot, True, 0

    def terms(self, node: Node) -> _TermSet:
        # A loop, since a sum of a thousand columns is a tree too deep to recurse into.
        summands: list[tuple[str, Node]] = []
        while isinstance(node, Infix) and node.operator in ("+", "-"):
            summands.append((node.operator, node.right))
            node = node.left
        terms: _TermSet = {}
        for sign, part in [("+", node), *reversed(summands)]:
            negated = _without_minus(part)
            if (sign == "+") == (negated is None):
                for key, term in self._summand(negated or part).items():
                    terms.setdefault(key, term)
                continue
            self._adding = not self._adding
            removed = [terms.pop(key) for key in self._summand(negated or part) if key in terms]
            self._adding = not self._adding
            if removed and negated:
                self.warnings.append(
                    f"'+ {spelling(part)}' removes a term here, and does nothing in R. Write "
                    "the minus alone."
                )
        return terms

    def _summand(self, node: Node) -> _TermSet:
        match node:
            case Brackets(Infix("|")) | Infix("|"):
                raise SyntaxError("'|' is misplaced")
            case Brackets(inner) if _is_logical(inner):
                return self._variable(inner)
            case Brackets(inner) | Prefix("+", inner):
                return self.terms(inner)
            case Prefix("-"):
                return self.terms(node)
            case Infix("**", base, power):
                return self._power(self.terms(base), power)
            case Infix(operator, left, right) if operator in _PRODUCTS:
                return self._product(operator, left, right)
            case Infix(_, Infix()) | Infix(_, _, Infix()) | Prefix(_, Infix()) if _is_logical(node):
                raise SyntaxError(f"it is unclear how far '{node[0]}' reaches, so put it in I()")
            case Name(".", "."):
                return self._other_columns()
            case Constant(_, text) if text.isidentifier():
                return self._variable(Name(text, text))
            case Constant(value, text):
                if value not in (0, 1):
                    raise SyntaxError(f"{text} is no term, and arithmetic goes inside I()")
                self.intercept = bool(value) == self._adding
                self._ones += self.intercept
                return {}
        return self._variable(node)

    def _variable(self, node: Node) -> _TermSet:
        new = Expression(node)
        if self.named.setdefault(new.text, new).columns != new.columns:
            raise SyntaxError(f"'{new.text}' is both a column and an expression, so rename it")
        return _collected([(new.text,)])

    def _other_columns(self) -> _TermSet:
        if self._dot is None:
            raise SyntaxError("a dot can't stand there, so name the columns")
        self.dotted = True
        sets = (self._variable(Name(n, n if n.isidentifier() else f"`{n}`")) for n in self._dot)
        return _collected(term for terms in sets for term in terms.values())

    def _product(self, operator: str, *sides: Node) -> _TermSet:
        read = self._multiplier if operator == ":" else self.terms
        ones = self._ones
        left, right = (list(read(side).values()) for side in sides)
        if operator == ":":
            if self._ones > ones:
                self.warnings.append(
                    "As in R, a 1 inside an interaction adds no term, so (1 + x):g is x:g. To "
                    "have g too, write g + x:g."
                )
            return _collected(a + b for a in left for b in right)
        if not (left and right):
            raise SyntaxError(f"'{operator}' needs a term on each side")
        if operator == "*":
            return _collected([*left, *right, *(a + b for a in left for b in right)])
        if operator == "/":
            return _collected([*left, *(sum(left, ()) + b for b in right)])
        return _collected(a + sum(right, ()) for a in left)

    def _multiplier(self, node: Node) -> _TermSet:
        match node:
            case Constant(int() | float() as value, text) if value and not text.isidentifier():
                self.warnings.append(
                    f"The {text} beside ':' multiplies its term by {text}, which R doesn't do. "
                    f"If that is meant, write I({text} * x)."
                )
                return _collected([(value,)])
        return self.terms(node)

    def _power(self, base: _TermSet, power: Node) -> _TermSet:
        while isinstance(power, Brackets):
            power = power.inner
        if not (isinstance(power, Constant) and type(power.value) is int and power.value > 0):
            raise SyntaxError("terms take only whole powers, and arithmetic goes inside I()")
        terms = base
        for _ in range(min(power.value, len(base)) - 1):
            terms = _collected(a + b for a in terms.values() for b in base.values())
        return terms


def _collected(terms: Iterable[Term]) -> _TermSet:
    found: _TermSet = {}
    for term in terms:
        found.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    return found


def _is_logical(node: Node) -> bool:
    """Whether a node's operator binds less tightly than +, and so takes in its neighbours."""
    return isinstance(node, Prefix | Infix) and node.operator[0] in "!&<=>"


def _without_minus(node: Node) -> Node | None:
    """`a:b` for `-a:b`, whose sign the grammar gives to `a` alone; None if it has no sign."""
    match node:
        case Prefix("-", operand):
            return operand
        case Infix(operator, left, right) if operator in _PRODUCTS:
            unsigned = _without_minus(left)
            return unsigned and Infix(operator, unsigned, right)
    return None
