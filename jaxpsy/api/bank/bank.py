"""A bank: named items, their population and their parameters' covariance."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

from jaxpsy.api.bank import curves, pool, sum_scores
from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.bank.from_arrays import named_items
from jaxpsy.api.bank.items import Item, family, to_arrays
from jaxpsy.api.bank.prior import warn_of_groups, with_population
from jaxpsy.api.bank.scorer import Scorer
from jaxpsy.api.notes import Notes, counted, listing
from jaxpsy.api.results import Description, Result
from jaxpsy.core import irt
from jaxpsy.core.population import Population
from jaxpsy.deferred import pd
from jaxpsy.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["Bank", "Item", "read_bank"]


@dataclass(frozen=True, repr=False, eq=False)
class Bank(BankContents, Result):
    """Everything that scoring needs. `jp.calibrate`, `jp.read_bank` and `from_arrays` make one.

    `bank["name"]` is an `Item`, and `len(bank)` counts them.

    Attributes:
        items: The items, in order.
        population: The abilities' distribution, with the traits in the order of `traits`;
            independent standard normals by default.
        parameter_cov: The covariance of the estimated parameters, labelled by (item, parameter),
            or None. A parameter that was held has no row.
        groups: None, or each group's population and the items that differ there. `population`
            is then the reference group's, and `for_group` gives any group's bank.
        histogram: None, or the population's `share` at each `theta`, in place of a normal's.
        scale: None, or the `jp.Scale` on which scores are reported. `with_scale` sets it.
        record: The steps that made the bank, earliest first. Each is a dict with its inputs' names
            and checksums, its options, its convergence and the package's version.
    """

    @classmethod
    def from_arrays(
        cls,
        items: irt.Items,
        names: Iterable[str] | None = None,
        *,
        D: float = 1.0,
        population: Population | None = None,
        dimensions: Iterable[str] | None = None,
    ) -> Bank:
        """A bank of the items of `jaxpsy.core.irt`, to score, link, assemble and save.

        Args:
            items: `irt.TwoPL` or its kin, an `ItemModel`'s items, a list of these, or an
                `irt.Mixed`. Their arrays may be NumPy's or JAX's.
            names: The items' names, in the order of their columns; item1, item2, … by default.
            D: The scaling constant that the bank reports. The arrays' slopes include it, so they
                are divided by it, and the curves stay the same.
            population: The abilities' distribution; standard normal by default.
            dimensions: Each item's trait by name. The population has the traits in the order
                in which they first appear here.

        Examples:
            >>> from jaxpsy.core import irt
            >>> bank = jp.Bank.from_arrays(irt.TwoPL(a=1.7, b=[-1, 1]), ["easy", "hard"], D=1.7)
            >>> bank["hard"].parameters
            {'a': 1.0, 'b': 1.0}
        """
        if not (isinstance(D, Real) and 0 < D < math.inf):
            raise InputError(f"D must be a positive number, not {D!r}.")
        named = named_items(items, names, D, dimensions)
        return cls(named, Population() if population is None else population)

    def to_arrays(self) -> irt.Mixed:
        """The items for `jaxpsy.core.irt`, with D folded into the slopes.

        The arrays hold no names, codes, traits or errors. A warning tells of a histogram, unlike
        groups or points, since results from the arrays then differ from the bank's.
        """
        notes = Notes()
        warn_of_groups(self, notes)
        if self.histogram is not None:
            notes.warn(
                "The arrays leave out the bank's histogram, and bank.population is only a normal "
                "of the same mean and variance. For the bank's own EAP or MAP scores, use "
                "bank.scorer() or jp.score."
            )
        if with_points := [item.name for item in self.items if item.worth != item.scores]:
            notes.warn(
                f"The arrays leave out the points of {listing(with_points)}, so their categories "
                "count 0, 1, 2, … in sum scores. Abilities are the same. For points, use "
                "bank.expected_scores or bank.sum_score_table."
            )
        return to_arrays(self.items)

    def scorer(self, method: str = "EAP") -> Scorer:
        """A callable pytree that scores as `jp.score` does, and passes through `jit` and `grad`.

        `scorer(responses, group=None)` gives `.theta` and `.se`. It takes int8 categories from 0
        in the bank's order, with −1 for missing, and a position among the bank's groups or one for
        each person. Its leaf is `.parameters`, which `.labels` names.

        Args:
            method: EAP, MAP, ML or WLE.

        Examples:
            >>> bank = jp.calibrate(jp.datasets.lsat7()).bank
            >>> print(f"{bank.scorer()([[1, 0, 1, 1, -1]]).theta[0]:.2f}")
            0.04
        """
        return Scorer.of(self, method)

    def to_frame(self) -> pd.DataFrame:
        """One row an item: its model, parameters, codes and standard errors."""
        from jaxpsy.api.bank.item_table import to_frame

        return to_frame(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the bank. JSON keeps everything; CSV, Excel and Parquet lack `parameter_cov`."""
        from jaxpsy.api.bank.files import save_bank

        save_bank(self, path)

    def updated(self, source: Any, label: Any = None) -> Bank:
        """This pool with the items of a calibration or a link added.

        It keeps its scale, its population, its anchors' values and the items that weren't used.
        An item of the pool that was estimated anew takes the new values.

        Args:
            source: A calibration whose fixed items are this pool's, or a link to this pool.
            label: What `history` calls this update, such as a year; by default its number.
        """
        return pool.updated(self, source, label)

    @property
    def history(self) -> pd.DataFrame:
        """A row for each item at each update: item, label, event, its parameters and evidence.

        The event is banked (before the first update), anchor, new or recalibrated.
        """
        return pool.history_frame(self)

    def probabilities(self, item: str, theta: Any = None) -> pd.DataFrame:
        """One item's category probabilities: a row for each ability, a column for each code."""
        return curves.probabilities(self.select([item]), theta)

    def expected_scores(self, theta: Any = None) -> pd.DataFrame:
        """Expected scores, from 0 or in points: a row for each ability, a column for each item."""
        return curves.by_item(curves.expected_scores, self, theta)

    def information(self, theta: Any = None) -> pd.DataFrame:
        """Fisher information: a row for each ability, a column for each item."""
        return curves.by_item(curves.information, self, theta)

    def test_curves(self, theta: Any = None) -> pd.DataFrame:
        """The test's expected sum score, information and standard error at each ability."""
        return curves.test_curves(self, theta)

    def marginal_reliability(self) -> float:
        """The population's mean of information / (information + 1 / variance)."""
        return curves.marginal_reliability(self)

    def sum_score_table(self, method: str = "EAP") -> pd.DataFrame:
        """For each sum score: its ability, standard error, and share of the population.

        A scale adds scaled, scaled_se and level. Sums that the points can't make have no row.

        Args:
            method: EAP; TCC, the inverse of the test curve; or WLE, on the sum's own likelihood.
                MAP and ML serve where all answers with one sum have one such ability, as under
                the Rasch model.
        """
        return sum_scores.sum_score_table(self, method)

    def plot(self, item: str | None = None, **options: Any) -> Axes:
        """Draw one item's curves, or the test's information."""
        from jaxpsy.api.bank.plots import plot_bank

        return plot_bank(self, item, **options)

    def _describe(self) -> Description:
        facts: dict[str, object] = {}
        tables = {"Items": self._printed_items()}
        if len(self.traits) == 1:
            mean, sd = self.population.mean[0], self.population.sd[0]
            facts["Population"] = f"mean {mean:.3f}, sd {sd:.3f}"
            if self.histogram is not None:
                facts["Shape"] = "histogram"
        else:
            moments = pd.DataFrame(
                {"mean": self.population.mean, "sd": self.population.sd}, self.traits
            )
            correlation = pd.DataFrame(self.population.correlation, self.traits, self.traits)
            tables["Traits and their correlations"] = pd.concat([moments, correlation], axis=1)
        if self.scale is not None:
            facts["Scale"] = str(self.scale)
        if self.groups is not None:
            tables["Populations"] = self.groups.frame(self.traits)
        return Description(f"Bank of {counted(len(self), 'item')}", facts, tables)

    def _printed_items(self) -> pd.DataFrame:
        frame = self.to_frame()
        idle = [] if len(self.traits) > 1 else ["dimension"]
        if not any("c" in item.parameters for item in self.items):
            idle.append("c")
        if all(item.codes == tuple(range(item.categories)) for item in self.items):
            idle.append("codes")
        return frame.drop(columns=idle).dropna(axis=1, how="all")


def as_bank(source: Any) -> Bank:
    """A bank from a bank, a result that has one, a path or a frame."""
    if isinstance(source, Result) and hasattr(source, "derived"):
        raise InputError(
            "A result of jp.estimate has no bank. Score people with its scores(data), or make a "
            "bank of its items with jp.Bank.from_arrays."
        )
    bank = getattr(source, "bank", source) if isinstance(source, Result) else source
    return bank if isinstance(bank, Bank) else read_bank(bank)


def is_form(source: Any) -> bool:
    """Whether it is a `jp.Form`, whose rules `as_bank` would leave behind."""
    return isinstance(source, Result) and hasattr(source, "least_answered")


def read_bank(
    path_or_frame: Any,
    *,
    D: float | None = None,
    population: Population | None = None,
    model: str | None = None,
    models: Iterable[irt.Family] = (),
    columns: Mapping[str, str] | None = None,
    attributes: Iterable[str] | None = None,
    lowest_code: int | None = None,
    steps: Any = None,
) -> Bank:
    """Read a bank that jaxpsy saved, a table of parameters, or another program's file.

    Args:
        path_or_frame: jaxpsy's JSON; a table with one row an item, as a path or a frame,
            in our columns or those of mirt, ltm, catR, PROsetta, TestDesign, NAEP or Winsteps;
            flexMIRT's `-prm.txt`; or PARSCALE's or BILOG-MG's `.PAR`.
        D: The scaling constant, where the source neither records nor implies one.
        population: Replaces the source's own, which is standard normal if it has none.
        model: For a table that names no model: "GRM" or "GPCM" for its items with thresholds, or
            "Rasch" or "PCM" for items without slopes.
        models: The custom models that the bank's items name.
        columns: What a table's unknown columns stand for, such as `{"disc": "a"}`.
        attributes: A table's columns that are no parameters. They go to `bank.attributes`.
        lowest_code: The response that means the lowest category of the items whose codes are
            0, 1, 2, …; give 1 for answers coded from 1.
        steps: For Winsteps's item file, if it has rating scales: its SFILE, as a path or a frame.

    Returns:
        The bank, with a table's other columns as its `attributes`.

    Raises:
        InputError: The source is damaged or ambiguous, holds an impossible value, or has an
            unknown column that could be a parameter.
    """
    bank = path_or_frame
    of_tables = {"model": model, "columns": columns, "attributes": attributes, "steps": steps}
    if not isinstance(bank, Bank):
        from jaxpsy.api.bank.files import read_contents

        models = [models] if isinstance(models, irt.Family) else models
        custom = {one.name: one for one in models}
        found = read_contents(bank, D, custom, **of_tables)
        bank = Bank(**{part.name: getattr(found, part.name) for part in fields(found)})
    elif any(value is not None for value in of_tables.values()):
        from jaxpsy.api.bank.files import check_unused

        check_unused("the bank", **of_tables)
    for item in bank:
        if D is not None and family(item.model).scaled and item.D != D:
            raise InputError(
                f"D= (--D) is {D}, but the bank itself has D = {item.D:g} for '{item.name}'. "
                "Leave the option out: it is only for files that don't say."
            )
    if lowest_code is not None:
        recoded = partial(_coded_from, lowest=lowest_code)
        groups = bank.groups and bank.groups.with_items(recoded)
        bank = replace(bank, items=tuple(map(recoded, bank)), groups=groups)
    return with_population(bank, population, Notes())


def _coded_from(item: Item, lowest: Any) -> Item:
    if not isinstance(lowest, Integral):
        raise InputError(f"lowest_code= takes a whole number such as 1, not {lowest!r}.")
    scale: Any = item.declared or item.codes
    if item.key or scale != tuple(range(len(scale))):
        return item
    codes, declared = (
        tuple(int(lowest) + int(c) for c in own) for own in (item.codes, item.declared)
    )
    return replace(item, codes=codes, declared=declared)
