"""Flags that say how to read a trace."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

FORMATS = ("csv", "webcachesim", "twitter", "squid", "clf", "ids", "oracle-general")
TICKS_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}

_Command = TypeVar("_Command", bound=Callable[..., Any])
_OPTIONS = (
    click.option(
        "--trace-format",
        type=click.Choice(FORMATS, case_sensitive=False),
        help="The trace's format, if it is not detected. clf is an nginx or Apache access log.",
    ),
    click.option(
        "--trace-columns",
        metavar="ROLE=COLUMN,...",
        help="A CSV trace's columns, by header or by number from 1: time=1,content=5,size=bytes. "
        "The other roles are router, client, operation and status.",
    ),
    click.option(
        "--time-unit",
        type=click.Choice(tuple(TICKS_PER_SECOND), case_sensitive=False),
        help="The unit of the trace's times.  [default: s]",
    ),
)


def trace_options(command: _Command) -> _Command:
    """Adds the keyword arguments `trace_format`, `trace_columns` and `time_unit`."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command
