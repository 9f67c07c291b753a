"""Flags that say how to read a trace."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

FORMATS = ("csv", "webcachesim", "twitter", "squid", "clf", "ids", "arc", "oracle-general")
TICKS_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9, "d": 1 / 86_400}
DATE_ORDERS = "dmy", "mdy"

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
        help="The unit of the trace's times; d for a spreadsheet's days.  [default: s]",
    ),
    click.option(
        "--date-order",
        type=click.Choice(DATE_ORDERS, case_sensitive=False),
        help="Whether dates like 03/04/2026 start with the day.  [default: as the file shows]",
    ),
)


def trace_options(command: _Command) -> _Command:
    """Adds the keyword arguments `trace_format`, `trace_columns`, `time_unit` and `date_order`."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command
