"""`jaxpsy demo`."""

import typer

import jaxpsy as jp


def demo() -> None:
    """Calibrate and score the embedded LSAT7 data."""
    responses = jp.datasets.lsat7()
    fit = jp.calibrate(responses, model="2PL")
    scores = jp.score(fit.bank, responses)
    typer.echo("LSAT7 (Bock and Lieberman, 1970)\n")
    typer.echo(f"{fit!r}\n\n{scores!r}\n")
    typer.echo("Now your own data: jaxpsy calibrate answers.csv -o bank.json", err=True)
