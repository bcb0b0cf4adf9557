"""What goes wrong on a Dask cluster, as one message each."""

import sys
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from jaxpsy.errors import InputError


@contextmanager
def cluster_failures(client: Any = None) -> Iterator[None]:
    """Explain a lost scheduler or dying workers. The client is by default the current one."""
    distributed = sys.modules.get("distributed")
    if distributed is not None and client is None:
        client = _current_client(distributed)
    if distributed is None or client is None:
        yield
        return
    address = getattr(client.scheduler, "address", None)
    try:
        yield
    except InputError:
        raise
    except distributed.KilledWorker as error:
        raise InputError(
            "Dask's workers kept dying on one part of the data, most often for lack of memory. "
            "Use smaller partitions or larger workers; their logs have the cause."
        ) from error
    except Exception as error:
        broken = isinstance(error, CancelledError | distributed.comm.CommClosedError)
        if not broken and client.status == "running":
            raise
        raise InputError(
            f"Lost the Dask scheduler{f' at {address}' if address else ''}, so the work wasn't "
            "finished. Check that it runs, connect again, and repeat the call."
        ) from error


@contextmanager
def reading_partitions() -> Iterator[None]:
    """Also explain a partition that Dask's own reader can't parse."""
    try:
        with cluster_failures():
            yield
    except InputError:
        raise
    except (ValueError, OSError) as error:
        raise InputError(
            f"Dask can't read a partition of the data ({' '.join(str(error).split())[:400]}). "
            "Mend the file. If a column changes its type, read it as text with dtype=str, and "
            "jaxpsy will name any cell that is no answer."
        ) from error


def _current_client(distributed: Any) -> Any:
    try:
        return distributed.Client.current()
    except ValueError:
        return None
