"""The flags that speak of people: groups, predictors and a survey's design."""

from typing import Annotated

from typer import Option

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
SamplingWeights = Annotated[
    str | None, Option(metavar="COLUMN", help="The column of a survey's sampling weights.")
]
Cluster = Annotated[
    str | None, Option(metavar="COLUMN", help="The column of sampling units, such as schools.")
]
Strata = Annotated[str | None, Option(metavar="COLUMN", help="The column of strata.")]
