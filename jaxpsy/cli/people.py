"""The flags that speak of people: groups, predictors and a survey's design."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option, echo

import jaxpsy as jp
from jaxpsy.cli import common, outputs, unused
from jaxpsy.errors import InputError

Groups = Annotated[str | None, Option("--groups", metavar="COLUMN", help="The column of groups.")]
Reference = Annotated[
    str | None,
    Option(metavar="GROUP", help="The group that sets the scale; by default the first in order."),
]
Differ = Annotated[
    list[str] | None,
    Option(metavar="ITEMS", help="The items with parameters of their own in each group."),
]
Regress = Annotated[
    str | None,
    Option(metavar="FORMULA", help="What the mean ability follows, such as '~ female + hisei'."),
]
Shape = Annotated[str, Option(metavar="NAME", help="Of the population: normal or histogram.")]
Weights = common.Weights
SamplingWeights = Annotated[
    str | None, Option(metavar="COLUMN", help="The column of a survey's sampling weights.")
]
Cluster = Annotated[
    str | None, Option(metavar="COLUMN", help="The column of sampling units, such as schools.")
]
Strata = Annotated[str | None, Option(metavar="COLUMN", help="The column of strata.")]
ReplicateWeights = Annotated[
    list[str] | None,
    Option(metavar="COLUMNS", help="The columns of replicate weights, such as 'w_fstr*'."),
]
ReplicateMethod = Annotated[
    str | None, Option(metavar="NAME", help="How they were made: jk1, jk2, jk2-full or brr.")
]
Fay = Annotated[float, Option(metavar="FACTOR", help="Fay's factor for brr.")]
PlausibleValues = Annotated[
    int, Option(metavar="N", help="Draw this many plausible values a person, into --values.")
]
Values = Annotated[
    Path | None,
    Option(metavar="FILE", help="Write the ids, the columns about people and plausible values."),
]
Seed = Annotated[int, Option(metavar="N", help="For plausible values.")]
Plot = Annotated[
    Path | None, Option(metavar="FILE", help="Draw the populations, as .png, .svg or .pdf.")
]


def replicates(columns: list[str] | None, method: str | None, fay: float) -> Any:
    """The `jp.Replicates` that the three flags describe, or None."""
    if columns and method:
        return jp.Replicates(common.comma_list(columns), method, fay)
    if columns or method or fay:
        raise InputError(
            f"{'--fay goes with replicates, which' if fay else 'Replicates'} need both "
            "--replicate-weights and --replicate-method (jk1, jk2, jk2-full or brr)."
        )
    return None


@dataclass(frozen=True)
class Outputs:
    """The files about people that a fit is to write: plausible values, and a picture."""

    count: int
    values: Path | None
    seed: int
    plot: Path | None
    inputs: Sequence[object]

    def check(self, other: Path | None) -> None:
        """Refuse before the work. `other` is the command's own output."""
        if self.count and not common.is_file(self.values):
            raise InputError("--plausible-values needs a file to write to: give --values FILE.")
        if not self.count:
            unused.note("no --plausible-values are drawn", {"--seed": self.seed != 0})
        if self.values is not None:
            from jaxpsy.api.scoring.plausible import checked_draws

            if not self.count:
                raise InputError("--values needs their number, as in --plausible-values 5.")
            checked_draws(self.count, self.seed)
        outputs.check([other, self.values], self.plot, self.inputs)

    def write(self, fit: Any) -> None:
        if self.values is not None:
            tables = fit._conditioning.tables(self.count, self.seed)
            common.emit_batches(tables, self.values, self.inputs)
            echo(f"Saved the plausible values to {self.values}.", err=True)
        traits = fit._populations.traits

        def panels(figure: Any) -> None:
            for place, trait in enumerate(traits, 1):
                fit.plot_populations(trait=trait, ax=figure.add_subplot(len(traits), 1, place))

        if self.plot is not None:
            outputs.draw(self.plot, (6, 1 + 3 * len(traits)), panels)
