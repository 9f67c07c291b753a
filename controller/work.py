"""Work that a controller has done outside its event loop."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Work(NamedTuple):
    run: Callable[[], Any]
    done: Callable[[Any], None]
    """Is called in the event loop with the result, or with None if there is none."""


Start = Callable[[Work], None]
