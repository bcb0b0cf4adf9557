"""Problems grow to a few fixed sizes, so that new data and a new formula compile nothing.

Every small problem has the same rows, and its random terms' layout is data. One of middle size
is rounded up less, and a large one keeps its own shape.
"""

from dataclasses import replace
from typing import NamedTuple, Self, TypeVar

import jax
import numpy as np

from jaxpsy.core.regression import LinearFit, MeasurementError, MixedFit
from jaxpsy.core.regression.deviance import parameter_places
from jaxpsy.core.regression.structure import Links, Shape, Structure, arranged
from jaxpsy.numerics.kernels import bucket, padded

Fit = TypeVar("Fit", LinearFit, MixedFit)

_SMALL_ROWS, _MOST_ROWS = 2**12, 2**17
_SMALL_LEVELS, _MOST_LEVELS = 2**8, 2**12
_SMALL_COLUMNS, _MOST_COLUMNS = 16, 128  # with the outcome's
_SMALL_CROSSED, _MOST_CROSSED = 32, 128
_SMALL_COVARIANCE, _MOST_COVARIANCE = 2**8, 2**11
_SMALL_WIDTH, _MOST_WIDTH = 2, 3


class Padding(NamedTuple):
    """The padded size of a design matrix.

    Attributes:
        rows: Its rows, of which the added ones are zeros.
        blank: Which of its columns are added; None if the matrix keeps its own shape.
    """

    rows: int
    blank: np.ndarray | None

    @classmethod
    def of(cls, x: np.ndarray) -> Self:
        """For least squares."""
        return cls._to(x, bucket(len(x), _SMALL_ROWS), len(x) <= _MOST_ROWS)

    @classmethod
    def for_covariance(cls, x: np.ndarray) -> Self:
        """For a fit whose time grows with the cube of its rows."""
        return cls._to(x, bucket(len(x), _SMALL_COVARIANCE, 2), len(x) <= _MOST_COVARIANCE)

    @classmethod
    def for_mixed(cls, x: np.ndarray, structure: Structure) -> Self:
        """For a mixed model, which is padded unless it is crossed and more than small."""
        crossed = (structure.shapes[g] for g in structure.crossed)
        small = (
            len(x) <= _SMALL_ROWS
            and structure.shapes[structure.chain[0]].levels <= 2 * _SMALL_LEVELS
            and sum(bucket(s.levels, _SMALL_CROSSED) * s.width for s in crossed) <= _MOST_CROSSED
        )
        return cls.of(x) if small or not structure.crossed else cls(len(x), None)

    @classmethod
    def _to(cls, x: np.ndarray, rows: int, wanted: bool) -> Self:
        if not wanted:
            return cls(len(x), None)
        columns = x.shape[1] + 1
        if columns <= _MOST_COLUMNS:
            least, steps = (_SMALL_COLUMNS, 1) if rows <= _SMALL_ROWS else (4, 2)
            columns = bucket(columns, least, steps)
        return cls(rows, np.arange(columns - 1) >= x.shape[1])

    @property
    def is_small(self) -> bool:
        return self.blank is not None and self.rows <= _SMALL_ROWS

    def column(self, values: np.ndarray) -> np.ndarray:
        """An array with an entry for each row."""
        return padded(values, self.rows)

    def design(self, x: np.ndarray) -> np.ndarray:
        return x if self.blank is None else padded(x, self.rows, len(self.blank))

    def covariance(self, cov: np.ndarray) -> np.ndarray:
        """The rows' covariance, with the identity for the added ones."""
        whole, added = padded(cov, self.rows, self.rows), np.arange(len(cov), self.rows)
        if len(added):
            whole[added, added] = 1
        return whole

    def error(self, error: MeasurementError) -> MeasurementError:
        """A small problem has reliabilities and errors by row, if only ones that add nothing."""
        columns, reliability, se, cov = error
        if self.is_small:
            reliability = np.ones(len(columns)) if reliability is None else reliability
            se = np.zeros((0, len(columns))) if se is None else se
        return MeasurementError(columns, reliability, None if se is None else self.column(se), cov)


def trimmed(fit: Fit, x: np.ndarray) -> Fit:
    """A padded fit in NumPy, with the coefficients of the real columns."""
    fit, own = jax.tree.map(np.asarray, fit), slice(x.shape[1])
    return fit._replace(coef=fit.coef[own], cov=fit.cov[own, own])


def padded_structure(
    structure: Structure, pad: Padding, *, widen: bool
) -> tuple[Structure, np.ndarray | None]:
    """The structure with empty levels added, and which of its Λ's parameters the model has.

    With `widen`, a small model's groupings get the same few correlated effects, so that
    (1 | g), (x | g) and (x || g) differ only in those parameters.
    """
    if structure.crossed and not pad.is_small:
        return structure, None
    widen &= pad.is_small
    shapes = tuple(
        _padded_shape(shape, g in structure.crossed, pad.is_small, widen)
        for g, shape in enumerate(structure.shapes)
    )
    chain = zip(structure.parents, structure.chain, strict=False)
    parents = tuple(padded(parent, shapes[g].levels) for parent, g in chain)
    grown = arranged(structure.codes, parents, shapes, structure.chain)
    grown = replace(grown, codes=tuple(map(pad.column, grown.codes)))
    if grown.crossed:
        columns, steps = pad.column(grown.columns), enumerate(grown.links)
        links = (_padded_links(own, columns.size, not step, pad) for step, own in steps)
        grown = replace(grown, columns=columns, links=tuple(links))
    free = [_free(*pair) for pair in zip(structure.shapes, shapes, strict=True)]
    return grown, np.concatenate(free) if widen else None


def _padded_shape(shape: Shape, crossed: bool, small: bool, widen: bool) -> Shape:
    if crossed:
        return shape._replace(levels=bucket(shape.levels, _SMALL_CROSSED))
    if widen and shape.width <= _MOST_WIDTH:
        shape = shape._replace(blocks=(max(shape.width, _SMALL_WIDTH),))
    if shape.levels > _MOST_LEVELS:
        return shape
    return shape._replace(levels=bucket(shape.levels, _SMALL_LEVELS if small else 64))


def _padded_links(links: Links, count: int, of_rows: bool, pad: Padding) -> Links:
    """As many links as the rows could make. Nothing adds to the extra ones, so they stay 0."""
    source = pad.column(links.source) if of_rows else padded(links.source, count)
    return Links(padded(links.level, count), padded(links.column, count), source, None)


def _free(shape: Shape, grown: Shape) -> np.ndarray:
    cells = padded(parameter_places(shape) > 0, grown.width, grown.width)
    return cells[parameter_places(grown) > 0]
