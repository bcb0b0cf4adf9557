"""`--scheduler`: the connection to a Dask cluster."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from jaxpsy.errors import InputError

Scheduler = Annotated[
    str | None,
    typer.Option(
        "--scheduler",
        metavar="ADDRESS",
        help="Work on the Dask cluster whose scheduler is there, such as tcp://host:8786.",
    ),
]


@contextmanager
def connected(address: str | None) -> Iterator[Any]:
    """A client of the scheduler at an address, or None for no address."""
    if address is None:
        yield None
        return
    from jaxpsy.api.scale.failures import cluster_failures

    with (
        _quiet(),
        _client(address) as client,
        client.as_current(),
        cluster_failures(client),
        warnings.catch_warnings(),
    ):
        # The file is read here, since workers may not see it, so its rows do travel in tasks.
        warnings.filterwarnings("ignore", "Sending large graph")
        if not client.nthreads():
            typer.echo(f"Waiting for a worker to join the cluster at {address}.", err=True)
            client.wait_for_workers(1)
        yield client


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs a traceback for each failed attempt to reach a scheduler."""
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        yield
    finally:
        logging.disable(before)


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask. Run: pip install "dask[complete]"') from None
    if not address.strip():  # Dask would take that for a request to start a cluster
        raise InputError("--scheduler needs an address, such as tcp://host:8786.")
    try:
        # A default client that fails to connect leaves Dask's global scheduler set for good.
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Can't reach a Dask scheduler at {address} ({error}). Check that it runs, and "
            "write its address like tcp://host:8786."
        ) from None
