"""`ndnweave pin`, `unpin` and `prefetch`."""

import sys
import time
from collections.abc import Callable
from typing import Any

import click

from ndnweave.backoff import Backoff
from ndnweave.control.access import operator_options
from ndnweave.control.observer import observing
from ndnweave.control.orders import Order, Progress
from ndnweave.control.url import BrokerUrl
from ndnweave.daemon import lifecycle
from ndnweave.errors import Failure
from ndnweave.operator.orders import Answers, give, routers_of, uri_of
from ndnweave.terminal.progress import progress_bar

_LINES_APART = 1.0, 30.0
"""Seconds between two lines of progress, where there is no terminal for a bar."""


def _options(command: Callable[..., None]) -> Any:
    wait = click.option("--wait", is_flag=True, help="Until it is done, and show how far it is.")
    at = click.option("--at", metavar="ROUTER", required=True, help="The router with the cache.")
    return click.command()(click.argument("name")(at(operator_options(wait(command)))))


def _order(action: str, name: str, at: str, broker: BrokerUrl, wait: bool) -> Progress:
    async def work() -> Answers:
        async with observing(broker) as observer:
            routers = await routers_of(observer, at)
            return await give(observer, Order, routers, is_enough, show, action=action, name=uri)

    def is_enough(answer: Progress) -> bool:
        return answer.is_accepted and not wait and action != "unpin"

    def show(answers: Answers) -> None:
        if (answer := answers.get(at)) and answer.is_accepted and wait and action != "unpin":
            update(completed=answer.done_bytes, total=answer.bytes)
            if not (sys.stderr.isatty() or answer.is_over) and time.monotonic() >= lines.due:
                lines.on_try(time.monotonic())
                click.echo(f"fetched {answer.done_bytes:,} of {answer.bytes:,} bytes", err=True)

    uri, lines = uri_of(name), Backoff(*_LINES_APART)
    with progress_bar(uri, transfer=True) as update:
        answer = lifecycle.run(work())[at]
    if answer.cause:
        state = "is incomplete" if answer.is_accepted else "is refused"
        stays = ". The pin stays, and the router tries on" * (
            answer.is_accepted and action == "pin"
        )
        raise Failure(f"the {action} of {uri} at {at!r} {state}: {answer.cause}{stays}")
    return answer


def _figures(answer: Progress) -> str:
    return f"{answer.contents:,} content{'s' * (answer.contents != 1)} ({answer.bytes:,} bytes)"


@_options
def pin(name: str, at: str, broker: BrokerUrl, wait: bool) -> None:
    """Keep all that is at or under NAME whole in a cache, with its new versions and new files."""
    answer = _order("pin", name, at, broker, wait)
    click.echo(f"{'pinned' if answer.is_over else 'pinning'} {_figures(answer)} at {at}")


@_options
def unpin(name: str, at: str, broker: BrokerUrl, wait: bool) -> None:
    """End the pins at or under NAME. What they kept stays until its room is needed."""
    answer = _order("unpin", name, at, broker, wait)
    click.echo(f"unpinned {_figures(answer)} at {at}")


@_options
def prefetch(name: str, at: str, broker: BrokerUrl, wait: bool) -> None:
    """Bring all that is at or under NAME into a cache, as if it had just been read there."""
    answer = _order("prefetch", name, at, broker, wait)
    click.echo(f"{'prefetched' if answer.is_over else 'prefetching'} {_figures(answer)} at {at}")
