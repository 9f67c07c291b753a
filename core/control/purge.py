"""`ndnweave purge`."""

import asyncio
import secrets
from contextlib import suppress

import click

from ndnweave.control.access import broker_options
from ndnweave.control.messages import ControllerPresence, Purge, Purged
from ndnweave.control.observer import Observer, observing
from ndnweave.control.url import DEFAULT_BROKER, BrokerUrl
from ndnweave.daemon import lifecycle
from ndnweave.errors import Failure
from ndnweave.wire import names

_TRIES, _TRY_SECONDS = 10, 1.0
"""The order may be lost, or come while a controller starts. One that is repeated runs once."""
_WAIT_SECONDS = 120.0
"""For caches to drop what has ended: a withdrawal that was lost is sent again within it."""


async def _purge(url: BrokerUrl, name: str, wait: bool) -> list[Purged]:
    order = Purge(name=name, token=secrets.token_hex(8))
    async with observing(url) as observer:

        def answers() -> list[Purged]:
            parts = _controllers(observer)
            found = [each for part in parts for each in part.purged if each.token == order.token]
            return found if len(found) == len(parts) else []

        for _ in range(_TRIES):
            if not answers():
                observer.publish(order)
                with suppress(TimeoutError):
                    await asyncio.wait_for(observer.until(answers), _TRY_SECONDS)
        if not (found := answers()):
            cause = "a controller is down or of an older release, or this account may not purge"
            raise Failure(f"no answer: {cause}")
        try:
            async with asyncio.timeout(_WAIT_SECONDS):
                await observer.until(lambda: not wait or _is_dropped(observer))
        except TimeoutError:
            raise Failure(f"caches still hold some of it after {_WAIT_SECONDS:g} s") from None
    return found


def _controllers(observer: Observer) -> list[ControllerPresence]:
    return list(observer.domains.values()) or [observer.controller or ControllerPresence(session=0)]


def _is_dropped(observer: Observer) -> bool:
    return all(part.alive and not part.outdated for part in _controllers(observer))


@click.command()
@click.argument("name")
@broker_options(DEFAULT_BROKER)
@click.option("--wait", is_flag=True, help="Until every cache that is up has dropped them.")
def command(name: str, broker: BrokerUrl, wait: bool) -> None:
    """End the contents at or under NAME that no server vouches for, protected or not.

    Caches may hold the only copy. What a live server publishes stays.
    """
    uri = names.uri(names.parse(name, may_be_root=True))
    answers = lifecycle.run(_purge(broker, uri, wait))
    ended, published = sum(a.ended for a in answers), sum(a.published for a in answers)
    if published and not ended:
        raise Failure(f"{uri}: nothing was purged, since a live server publishes all that is there")
    kept = f"; kept {published:,} that a live server publishes" * bool(published)
    click.echo(f"purged {ended:,} contents{kept}")
