"""Work that a controller has done outside its event loop."""

from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any

Submit = Callable[[Callable[[], Any]], Future[Any]]
"""Starts some work. Its future is settled in the event loop."""


def attempt(work: Callable[[], Any], future: Future[Any]) -> Callable[[], None]:
    """Do the work, and return what settles its future."""
    try:
        return partial(future.set_result, work())
    except Exception as error:
        return partial(future.set_exception, error)


def at_once(work: Callable[[], Any]) -> Future[Any]:
    attempt(work, future := Future[Any]())()
    return future
