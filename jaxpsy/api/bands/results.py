"""A band, a bank's bands, and the random curves of an N-line plot."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxpsy.api.bands.ellipsoids import Ellipsoid
from jaxpsy.api.bands.kernels import random_curves
from jaxpsy.api.bands.line_counts import checked_count, n_lines, n_lines_level
from jaxpsy.api.notes import counted, suggestion
from jaxpsy.api.results import Description, Result
from jaxpsy.core.bands import radius
from jaxpsy.core.bands.search import Function
from jaxpsy.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LIKELIHOOD = ", from the likelihood"
_MOST_LINES = 20_000


class Source(NamedTuple):
    """What a band was made from, and what to call its axes."""

    f: Function
    ellipsoid: Ellipsoid
    covariance: str
    x_label: str = "x"
    y_label: str = "f(x)"
    bounds: tuple[float, float] = (-np.inf, np.inf)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Band(Result):
    """A fitted curve between its confidence limits.

    Attributes:
        x: The points; `theta` is the same.
        curve: The fitted curve, of shape (points,), or (points, curves) for several.
        lower: Its lower limit.
        upper: Its upper limit.
        level: The confidence level.
        pointwise: Whether the level holds for one point at a time, and not for the whole curve.
        item: The item's name, if the curve is an item's.
        labels: The names of several curves.
        notes: Everything that was reported on the way.
    """

    x: np.ndarray
    curve: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    level: float
    pointwise: bool
    item: str | None = None
    labels: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    _source: Source
    _method: str = ""

    @property
    def theta(self) -> np.ndarray:
        return self.x

    @property
    def df(self) -> int:
        """The number of parameters that were free."""
        return self._source.ellipsoid.df

    @property
    def label(self) -> str:
        """Such as "95% simultaneous band"."""
        return f"{100 * self.level:g}% {self._name}"

    @property
    def _name(self) -> str:
        return f"{'pointwise' if self.pointwise else 'simultaneous'} band{self._method}"

    @property
    def _dimensions(self) -> int:
        """The degrees of freedom of the radius."""
        return 1 if self.pointwise else max(self.df, 1)

    def lines(self, n: int | None = None, *, half: bool = False, seed: int = 0) -> Lines:
        """Random curves from the estimate's distribution, for an N-line plot.

        Args:
            n: How many; by default as many as span this band, on average.
            half: By default take as many as span half its width.
            seed: The same seed gives the same curves.
        """
        if self._method == LIKELIHOOD:
            raise InputError(
                "Random curves come from the ellipsoid, and wouldn't fill a band from the "
                "likelihood. Draw them from a band that was made without responses=."
            )
        count = n_lines(self._dimensions, self.level, half=half) if n is None else n
        count = checked_count("The number of lines", count, 1)
        if count > _MOST_LINES:
            raise InputError(
                f"{count:,} lines are too many to draw; the limit is {_MOST_LINES:,}. "
                "Give a smaller n, or take half=True."
            )
        source = self._source
        values = random_curves(source.f, source.ellipsoid, self.x, count, seed)
        return Lines(values=np.clip(values, *source.bounds), band=self, half=half and n is None)

    def to_frame(self) -> pd.DataFrame:
        """One row for each point and curve."""
        return pd.DataFrame(self._columns())

    def plot(self, ax: Axes | None = None, *, lines: int = 0, seed: int = 0) -> Axes:
        """Draw the curve and its band, with `lines` random curves inside if asked."""
        return self._draw(ax, drawn=self.lines(lines, seed=seed) if lines else None)

    def _draw(self, ax: Axes | None, *, drawn: Lines | None = None, shaded: bool = True) -> Axes:
        from jaxpsy.plot import curves

        if self.x.ndim > 1:
            raise InputError("Only a function of one variable can be drawn; take to_frame().")
        source = self._source
        ax = curves.frame(ax, source.x_label, source.y_label, self.item, source.bounds)
        if shaded:
            curves.band(ax, self.x, self.lower, self.upper, self.label, dashed=self.pointwise)
        if drawn is not None:
            label = counted(len(drawn), "random curve") if shaded else drawn.label
            curves.lines(ax, self.x, drawn.values, label)
        curves.fitted(ax, self.x, self.curve, self.labels)
        return curves.legend(ax)

    def _points(self) -> dict[str, np.ndarray]:
        """The columns that say where each of the flattened values belongs."""
        each = self.curve[0].size
        x = np.repeat(self.x.reshape(len(self.x), -1), each, axis=0)
        names = [f"x{k}" for k in range(x.shape[1])] if self.x.ndim > 1 else ["x"]
        columns = dict(zip(names if self.item is None else ["theta"], x.T, strict=True))
        if self.curve.ndim > 1:
            name = "output" if self.item is None else "category"
            columns[name] = np.tile(self.labels or np.arange(each), len(self.x))
        return columns

    def _columns(self) -> dict[str, np.ndarray]:
        values = {name: getattr(self, name).ravel() for name in ("curve", "lower", "upper")}
        return self._points() | values

    def _describe(self) -> Description:
        facts = {
            "Curve": self._source.y_label,
            "Free parameters": self.df,
            "Covariance": self._source.covariance,
            "Widest": float(np.max(self.upper - self.lower)),
        }
        title = self.label + ("" if self.item is None else f" of {self.item}")
        return Description(title, facts, {"": self.to_frame()}, self.notes)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Lines(Result):
    """The random curves of an N-line plot. `Band.lines` makes them, and `len` counts them.

    Attributes:
        values: Shape (lines, *band.curve.shape).
        band: The band that they belong to.
        half: Whether they are meant to span half its width.
    """

    values: np.ndarray
    band: Band
    half: bool

    def __len__(self) -> int:
        return len(self.values)

    @property
    def level(self) -> float:
        """The level of the band that so many curves span, on average."""
        return n_lines_level(len(self), self.band._dimensions)

    @property
    def label(self) -> str:
        """Such as "85 lines: on average the 95% simultaneous band"."""
        if self.half:
            return f"{len(self)} lines: half the width of the {self.band.label}"
        percent = f"{100 * self.level:.{2 if self.level < 0.99 else 4}g}%"
        return f"{counted(len(self), 'line')}: on average the {percent} {self.band._name}"

    def envelope(self, *, robust: bool = False) -> Band:
        """An approximate band: the curve ± the ellipsoid's radius × the lines' spread.

        Args:
            robust: Take the spread from the median absolute deviation, in place of the
                standard deviation.
        """
        band = self.band
        checked_count("The number of lines", len(self), 2)
        if robust:
            deviations = np.abs(self.values - np.median(self.values, axis=0))
            spread = np.median(deviations, axis=0) / ndtri(0.75)
        else:
            spread = self.values.std(axis=0, ddof=1)
        reach = radius(band.level, band._dimensions) * spread
        lower, upper = np.clip([band.curve - reach, band.curve + reach], *band._source.bounds)
        method = f", from the {'robust ' if robust else ''}SD of {len(self):,} lines"
        return dataclasses.replace(band, lower=lower, upper=upper, _method=band._method + method)

    def to_frame(self) -> pd.DataFrame:
        """One row for each line, point and curve."""
        points = {name: np.tile(at, len(self)) for name, at in self.band._points().items()}
        line = np.repeat(np.arange(len(self)), self.band.curve.size)
        return pd.DataFrame({"line": line, **points, "value": self.values.ravel()})

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the N-line plot."""
        return self.band._draw(ax, drawn=self, shaded=False)

    def _describe(self) -> Description:
        return Description(self.label, tables={"": self.to_frame()})


@dataclass(frozen=True, repr=False, eq=False)
class Bands(Result):
    """Several items' bands. `bands["name"]` is a `Band`, and iteration gives each in turn.

    Attributes:
        by_item: The bands, by the items' names.
        notes: Everything that was reported on the way.
    """

    by_item: Mapping[str, Band]
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.by_item)

    def __iter__(self) -> Iterator[Band]:
        return iter(self.by_item.values())

    def __contains__(self, item: object) -> bool:
        return item in self.by_item

    def __getitem__(self, item: str) -> Band:
        if item not in self:
            raise InputError(f"There is no band of {item!r}." + suggestion(item, self.by_item))
        return self.by_item[item]

    def to_frame(self) -> pd.DataFrame:
        """One row for each item, ability and curve."""
        parts = [band._columns() for band in self]
        items = np.repeat(np.array(list(self.by_item), object), [band.curve.size for band in self])
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return pd.DataFrame({"item": items, **columns})

    def plot(self, item: str, **options: Any) -> Axes:
        """Draw one item's band."""
        return self[item].plot(**options)

    def _describe(self) -> Description:
        rows = [(band.item, band.df, np.max(band.upper - band.lower)) for band in self]
        table = pd.DataFrame(rows, columns=["item", "free parameters", "widest"])
        title = f"{next(iter(self)).label}s of {counted(len(self), 'item')}"
        return Description(title, tables={"": table}, notes=self.notes)
