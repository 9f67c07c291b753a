"""`ndnweave purge`."""

import asyncio
import secrets
from collections import deque
from contextlib import suppress

import click

from ndnweave.control.access import operator_options
from ndnweave.control.messages import ControllerPresence, Purge, Purged
from ndnweave.control.observer import Observer, observing
from ndnweave.control.orders import Order
from ndnweave.control.url import BrokerUrl
from ndnweave.daemon import lifecycle
from ndnweave.errors import Failure
from ndnweave.operator.orders import Answers, give, routers_of, uri_of
from ndnweave.terminal.progress import progress_bar

_TRIES, _TRY_SECONDS = 10, 1.0
"""The order may be lost, or come while a controller starts. One that is repeated runs once."""
_SILENT_TRIES = round(ControllerPresence.REPEAT_SECONDS / _TRY_SECONDS) + 1
"""A controller that is up, and has said nothing for so many, is busy: a large purge takes long."""
_WAIT_SECONDS = 120.0
"""For a busy controller; and for caches to drop some of what has ended, since a lost withdrawal is
sent again within it."""


async def _purge(url: BrokerUrl, name: str, at: str | None, wait: bool) -> tuple[int, Answers]:
    """Returns how many orphans have ended, and what the caches have dropped."""
    async with observing(url) as observer:
        routers = await routers_of(observer, at)
        ended = 0 if at else await _end_orphans(observer, name, wait)
        with progress_bar(name) as update:

            def show(answers: Answers) -> None:
                update(completed=sum(answer.contents for answer in answers.values()))

            order = {"action": "purge", "name": name}
            return ended, await give(observer, Order, routers, lambda _: not wait, show, **order)


async def _end_orphans(observer: Observer, name: str, wait: bool) -> int:
    def answers() -> list[Purged]:
        parts = _controllers(observer)
        found = [each for part in parts for each in part.purged if each.token == order.token]
        return found if len(found) == len(parts) else []

    order = Purge(name=name, token=secrets.token_hex(8))
    seen = deque[list[ControllerPresence]](maxlen=_SILENT_TRIES + 1)
    for tries in range(round(_WAIT_SECONDS / _TRY_SECONDS)):
        seen.append(parts := _controllers(observer))
        is_busy = any(part.alive and part is old for part in parts for old in seen[0])
        if answers() or (tries >= _TRIES and not is_busy):
            break
        observer.publish(order)
        with suppress(TimeoutError):
            await asyncio.wait_for(observer.until(answers), _TRY_SECONDS)
    if not (found := answers()):
        cause = "a controller is down or of an older release, or this account may not purge"
        raise Failure(f"no answer: {cause}")
    await _until_dropped(observer) if wait else None
    return sum(answer.ended for answer in found)


async def _until_dropped(observer: Observer) -> None:
    """For as long as the caches make progress."""
    while not _is_dropped(observer):
        before = _outdated(observer)
        with suppress(TimeoutError):
            await asyncio.wait_for(observer.until(lambda: _is_dropped(observer)), _WAIT_SECONDS)
        if not _is_dropped(observer) and _outdated(observer) == before:
            raise Failure(f"caches still hold some of it, and dropped none in {_WAIT_SECONDS:g} s")


def _outdated(observer: Observer) -> int:
    return sum(part.outdated for part in _controllers(observer))


def _controllers(observer: Observer) -> list[ControllerPresence]:
    return list(observer.domains.values()) or [observer.controller or ControllerPresence(session=0)]


def _is_dropped(observer: Observer) -> bool:
    return all(part.alive and not part.outdated for part in _controllers(observer))


@click.command()
@click.argument("name")
@click.option("--at", metavar="ROUTER", help="Only drop this cache's copies, and end nothing.")
@operator_options
@click.option("--wait", is_flag=True, help="Until every cache that is up has dropped them.")
def command(name: str, at: str | None, broker: BrokerUrl, wait: bool) -> None:
    """Drop the cached copies of what is at or under NAME, unless they are pinned or protected.

    Without --at, it also ends the contents there that no server vouches for, pinned, protected or
    not. Caches may hold the only copy of those.
    """
    ended, answers = lifecycle.run(_purge(broker, uri_of(name), at, wait))
    if cause := next((f"{r!r}: {a.cause}" for r, a in answers.items() if a.cause), ""):
        raise Failure(f"the purge is refused at {cause}")
    copies, size, pinned, protected = (
        sum(getattr(answer, key) for answer in answers.values())
        for key in ("contents", "bytes", "pinned", "protected")
    )
    parts = [f"ended {ended:,} contents that no server vouches for"] * (not at)
    if all(answer.is_over for answer in answers.values()):
        parts += [f"dropped {copies:,} cached copies ({size:,} bytes)"]
        parts += [f"kept {pinned:,} pinned and {protected:,} protected"] * bool(pinned + protected)
    else:
        parts += ["the caches are dropping their copies"]
    click.echo("; ".join(parts))
