"""What turns rows of a table into the numbers of a fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxpsy.api.notes import Notes, counted
from jaxpsy.api.penalised.problem import Sample
from jaxpsy.api.regression.columns import Rows, read_rows
from jaxpsy.api.regression.design import Design
from jaxpsy.api.regression.expressions import Expression
from jaxpsy.api.regression.formulas import ModelData
from jaxpsy.errors import InputError

Coding = Callable[[pd.Series, Rows], np.ndarray]  # an outcome as numbers
LearnCoding = Callable[[pd.Series], Coding]


@dataclass(frozen=True)
class Encoder:
    """A formula with its categories and its outcome's coding fixed."""

    outcome: Expression
    design: Design
    coding: Coding

    @classmethod
    def learn(cls, model: ModelData, learn_coding: LearnCoding) -> Self:
        return cls(model.left, model.design, learn_coding(model.outcome))

    def encode(self, rows: Rows, matrix: np.ndarray | None = None) -> Sample:
        """The numbers of rows that have no missing values; `matrix` is theirs, if it is known."""
        matrix = self.design.matrix(rows) if matrix is None else matrix
        values = self.outcome.evaluate(rows.frame)
        outcome = pd.Series(values, index=rows.frame.index, name=self.outcome.text)
        return Sample(matrix[:, int(self.design.has_intercept) :], self.coding(outcome, rows))

    def held_out(self, data: Any, notes: Notes) -> Sample:
        """The complete rows of another table, with a warning if there are others."""
        rows = read_rows(data).spelled_as([*self.outcome.columns, *self.design.columns])
        complete = rows.complete([*self.outcome.columns, *self.design.columns])
        if not complete.any():
            raise InputError("The held-out data have no complete row.")
        if not complete.all():
            notes.warn(f"Left out {counted((~complete).sum(), 'held-out row')} for missing values.")
        return self.encode(rows.take(complete))


@dataclass(frozen=True)
class Source:
    """The rows of a fit. Of a streamed file, `model` holds only those that taught its design."""

    model: ModelData
    encoder: Encoder
    sample: Sample
    heldout: Sample | None
    dropped: np.ndarray


def as_numbers(outcome: pd.Series, rows: Rows) -> np.ndarray:
    """The coding of a quantity."""
    return rows.numbers(str(outcome.name), outcome)


def split(sample: Sample, share: float, random: np.random.Generator) -> tuple[Sample, Sample]:
    """The rows to fit, and a random `share` to hold out."""
    if not share:
        return sample, Sample(sample.x[:0], sample.y[:0])
    held = random.permutation(len(sample)) < round(share * len(sample))
    return Sample(sample.x[~held], sample.y[~held]), Sample(sample.x[held], sample.y[held])
