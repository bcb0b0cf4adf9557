"""The expressions inside a formula, such as `log(x)`: interpreted here, and never run as code."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxpsy.api.notes import listing
from jaxpsy.api.regression import functions, operators
from jaxpsy.api.regression.columns import is_boolean
from jaxpsy.api.regression.syntax import (
    Brackets,
    Call,
    Constant,
    Infix,
    Name,
    Node,
    Prefix,
    spelling,
)
from jaxpsy.errors import InputError


class Expression:
    """A column's name, or arithmetic and listed functions of columns.

    Attributes:
        text: The column's name, or the expression in its usual spelling.
        source: The same as a formula must have it, with backticks if a name needs them.
        is_column: Whether the text is simply a column's name.
        columns: The columns that it reads.
    """

    def __init__(self, tree: Node) -> None:
        while isinstance(tree, Brackets):
            tree = tree.inner
        self.source = spelling(tree)
        self.text = tree.name if isinstance(tree, Name) else self.source
        self.is_column = isinstance(tree, Name)
        self._tree = tree
        self._learnt: dict[str, functions.Memory] = defaultdict(dict)
        self.columns = tuple(dict.fromkeys(self._columns_in(tree)))

    @property
    def warnings(self) -> list[str]:
        """Where R would compute it otherwise, known once it has been evaluated."""
        found = (memory["warning"] for memory in self._learnt.values() if "warning" in memory)
        return [f"In '{self.text}', {warning}" for warning in found]

    def evaluate(self, frame: pd.DataFrame) -> Any:
        """The values for each row. The first call fixes what `scale` and its kin have learnt."""
        try:
            with np.errstate(all="ignore"):
                values = operators.per_row(self._value(self._tree, frame))
        except InputError as error:
            raise InputError(f"'{self.text}' can't be computed: {error}") from None
        except (TypeError, ValueError, AttributeError, RuntimeError, OverflowError) as error:
            raise InputError(
                f"'{self.text}' can't be computed: {error}. Check its arguments, and that "
                f"{listing(self.columns)} holds what the function needs."
            ) from error
        return pd.Series(values, frame.index) if is_boolean(values) and values.ndim else values

    def _columns_in(self, node: Node) -> Iterator[str]:
        """The columns under a node, refusing any function that isn't listed."""
        match node:
            case Name(name):
                yield name
            case Brackets(inner) | Prefix(_, inner):
                yield from self._columns_in(inner)
            case Infix(_, left, right):
                yield from self._columns_in(left)
                yield from self._columns_in(right)
            case Call(function, arguments):
                functions.require_known(function, self.text)
                for _, argument in arguments:
                    yield from self._columns_in(argument)

    def _value(self, node: Node, frame: pd.DataFrame) -> Any:
        match node:
            case Name(name):
                return frame[name]
            case Constant(value):
                return value
            case Brackets(inner):
                return self._value(inner, frame)
            case Prefix(operator, operand):
                return operators.prefix(operator, self._value(operand, frame))
            case Infix(operator, left, right):
                sides = self._value(left, frame), self._value(right, frame)
                return operators.infix(operator, *sides, frame.index)
            case Call(function, arguments):
                values = [(key, self._value(argument, frame)) for key, argument in arguments]
                return functions.call(function, values, frame.index, self._learnt[spelling(node)])
