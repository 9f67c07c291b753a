"""Connects to a Dask cluster."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from ndnweave.errors import BadInput, Failure

_CONNECT_SECONDS = 10
"""Enough for a scheduler that is still starting."""


@contextmanager
def connect(scheduler: str) -> Iterator[Any]:
    """A client, whose cluster has workers."""
    try:
        distributed = import_module("distributed")
    except ImportError:
        raise BadInput("a scheduler needs the extra 'dask': pip install '.[dask]'") from None
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise Failure(f"no Dask scheduler at {scheduler}: {error}") from None
    with client, client.as_current():
        if not client.nthreads():
            raise Failure(f"the Dask scheduler at {scheduler} has no workers")
        yield client
