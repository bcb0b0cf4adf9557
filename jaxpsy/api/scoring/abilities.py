"""`jp.score`: from a bank and a table of responses to abilities."""

import dataclasses
from typing import Any

from jaxpsy.api.notes import Notes
from jaxpsy.api.scale.parts import concatenated, in_parts_if_dask
from jaxpsy.api.scoring.batches import Scoring
from jaxpsy.api.scoring.result import Scores
from jaxpsy.core.population import Population
from jaxpsy.io.parts import Parts


def score(
    bank: Any,
    responses: Any,
    method: str = "EAP",
    *,
    id: str | None = None,
    missing: Any = None,
    groups: Any = None,
    population: Population | None = None,
    integration: str = "auto",
    nodes: int | None = None,
    seed: int = 0,
    proposal: Population | None = None,
    parameter_error: bool = False,
    precision: str = "float64",
) -> Scores:
    """Estimate each person's abilities and their standard errors.

    If the bank has a `jp.Scale`, the result also has `scaled`, `scaled_se` and `level`.

    Args:
        bank: A bank, a calibration, or the path of a saved bank.
        responses: A path, a pandas, Polars or Dask frame, or an array. Columns are matched to
            the bank's items by name, and an array's are taken in order.
        method: EAP (posterior mean), MAP (posterior mode), or, for one trait, ML or WLE
            (Warm's).
        id: The column that identifies people. An evident one is recognised.
        missing: Further responses that mean "not answered".
        groups: For a bank with groups: a column name, or one label a person. Each person is
            scored with their group's population and items.
        population: The prior, in place of the bank's population, or of every group's.
        integration: How EAP integrates: `grid`, `ep` (expectation propagation), `gauss-hermite`,
            `importance`, `adaptive`, `monte-carlo` or `sobol`. `auto` takes the even grid where
            that is as fast, and otherwise `ep`.
        nodes: The number of nodes for each trait, or of random draws in all. A grid's and
            `ep`'s default is as many as the items need.
        seed: For `monte-carlo` and `sobol`, and the default for plausible values.
        proposal: Where `importance` puts its nodes: independent normals, by default with the
            population's means and standard deviations.
        parameter_error: Whether to add the bank's calibration error to each standard error.
        precision: float64, or float32, which is quicker and keeps about five digits.

    Returns:
        `Scores`, with the arrays `theta`, `se` and `status`, and a row a person in `to_frame()`.

    Examples:
        >>> bank = jp.calibrate(jp.datasets.lsat7()).bank
        >>> jp.score(bank, [[1, 0, 1, 1, 0], [1, 1, 1, 1, 1]]).theta.round(2)
        array([-0.29,  0.73])
    """
    scoring = Scoring.checked(
        bank, method, population=population, integration=integration, nodes=nodes, seed=seed,
        proposal=proposal, precision=precision, parameter_error=parameter_error, groups=groups,
    )  # fmt: skip
    responses, notes = in_parts_if_dask(responses), Notes()
    if not isinstance(responses, Parts):
        return scoring.whole(responses, id, missing, notes)
    each = list(scoring.each(responses, id, missing, notes, _without_responses))
    return concatenated(each, notes=tuple(notes))


def _without_responses(scores: Scores) -> Scores:
    return dataclasses.replace(scores, _source=None)
