"""`jaxpsy regress`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxpsy as jp
from jaxpsy.cli import common
from jaxpsy.cli.flags_named import fitted
from jaxpsy.errors import InputError

_PENALTY_FLAGS = {"penalty", "l1_ratio", "solver", "seed", "holdout", "epochs"}
# Each fit's name in messages, and the flags that it takes.
_FITS = {
    "logistic": ("logistic regression", {"event", *_PENALTY_FLAGS}),
    "lmm": ("a mixed model", {"reliability", "error_se", "ml", "solver", "variances", "effects"}),
    "eiv": ("errors-in-variables regression", {"reliability", "error_se", "cluster"}),
    "wls": ("weighted least squares", {"weights", "se", "cluster"}),
    "ols": ("least squares", {"se", "cluster", *_PENALTY_FLAGS}),
}


def _option(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help, show_default=False)


@common.with_reading_flags
def regress(
    formula: Annotated[str, typer.Argument(help="Such as 'math ~ prior + (1 | school)'.")],
    data: Annotated[Path, typer.Argument(help="A table; - for standard input.")],
    read: common.Reader,
    output: common.Output = None,
    family: Annotated[str, _option("NAME", "gaussian (the default) or logistic.")] = "gaussian",
    weights: Annotated[str | None, _option("COLUMN", "Weights, such as 1 / se².")] = None,
    se: Annotated[
        str | None, typer.Option("--se", metavar="KIND", help="classical, robust or HC3.")
    ] = None,
    cluster: Annotated[str | None, _option("COLUMN", "Cluster the standard errors.")] = None,
    reliability: Annotated[
        list[str] | None, _option("X=R", "Correct a predictor for its reliability: prior=0.85.")
    ] = None,
    error_se: Annotated[
        list[str] | None, _option("X=COLUMN", "Correct a predictor for each row's own error.")
    ] = None,
    ml: Annotated[bool, typer.Option("--ml", help="Fit a mixed model by ML, not REML.")] = False,
    variances: Annotated[Path | None, _option("FILE", "Write a mixed model's variances.")] = None,
    effects: Annotated[Path | None, _option("FILE", "Write its random effects.")] = None,
    penalty: Annotated[float | None, _option("SIZE", "An elastic-net penalty.")] = None,
    l1_ratio: Annotated[float | None, _option("SHARE", "0 is ridge, and 1 the lasso.")] = None,
    solver: Annotated[
        str | None, _option("NAME", "auto, newton, sgd, or fixed-point for a mixed model.")
    ] = None,
    event: Annotated[str | None, _option("LABEL", "The outcome that logistic models.")] = None,
    holdout: Annotated[float | None, _option("SHARE", "Rows to hold out for a loss.")] = None,
    epochs: Annotated[int | None, _option("N", "The most passes that SGD may make.")] = None,
    seed: Annotated[int | None, _option("N", "Fixes SGD and the held-out rows.")] = None,
) -> None:
    """Fit a linear, errors-in-variables, mixed or logistic model.

    The formula and the flags choose the model. Its coefficients go to standard output as a
    table, and its summary to standard error.
    """
    flags = {
        "weights": weights, "se": se, "cluster": cluster, "ml": ml or None,
        "reliability": _reliabilities(reliability),
        "error_se": common.comma_pairs(error_se, "--error-se"),
        "variances": variances, "effects": effects, "penalty": penalty, "l1_ratio": l1_ratio,
        "solver": solver, "event": event, "holdout": holdout, "epochs": epochs, "seed": seed,
    }  # fmt: skip
    given = {name: value for name, value in flags.items() if value is not None}
    if "~" in str(data) and "~" not in formula:
        formula, data = str(data), Path(formula)
    name = _fit_name(formula, family, given)
    outputs = [path for path in (output, variances, effects) if path is not None]
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise InputError("-o, --variances and --effects each need a file of their own.")
    for path in outputs:
        common.check_table_output(path, [data])

    options = {flag: value for flag, value in given.items() if flag not in ("variances", "effects")}
    if options.pop("ml", False):
        options["reml"] = False
    # An iterative fit gets the path itself, so that it can stream a large file.
    streams = not read.options and (name == "logistic" or given.keys() & _PENALTY_FLAGS)
    result = getattr(jp, name)(formula, data if streams else read(data), **options)
    typer.echo(fitted(result.summary()), err=True)
    if variances is not None:
        common.emit(result.variances, variances, [data])
    if effects is not None:
        common.emit(result.random_effects, effects, [data])
    common.emit(result.to_frame(), output, [data])


def _fit_name(formula: str, family: str, given: Mapping[str, object]) -> str:
    """The function that the formula and flags ask for, which must take every flag given."""
    from jaxpsy.api.notes import choose
    from jaxpsy.api.regression.random_terms import has_random_terms

    if choose("--family", family, ("gaussian", "logistic")) == "logistic":
        if has_random_terms(formula):
            raise InputError("Logistic regression takes no random terms. Leave them out.")
        name = "logistic"
    elif has_random_terms(formula):
        name = "lmm"
    elif given.keys() & {"reliability", "error_se"}:
        name = "eiv"
    else:
        name = "wls" if "weights" in given else "ols"
    title, allowed = _FITS[name]
    if stray := [flag for flag in given if flag not in allowed]:
        raise InputError(f"--{stray[0].replace('_', '-')} doesn't apply to {title}. Leave it out.")
    return name


def _reliabilities(texts: list[str] | None) -> dict[str, float] | None:
    pairs = common.comma_pairs(texts, "--reliability")
    if pairs is None:
        return None
    numbers = common.comma_numbers(list(pairs.values()), "--reliability") or []
    return dict(zip(pairs, numbers, strict=True))
