"""Sends an order to caches, and follows their answers."""

import asyncio
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ndnweave.control.observer import Observer
from ndnweave.control.orders import Order, Progress
from ndnweave.errors import BadInput, Failure
from ndnweave.wire import names

_REPEAT_SECONDS, _SILENT_SECONDS = 0.5, 10.0
"""Each repeat is answered. A router that has answered none for so long is given up."""
_RETAINED_SECONDS = 5.0
"""For the broker to say which routers there are."""

Answers = dict[str, Progress]


def uri_of(name: str) -> str:
    return names.uri(names.parse(name, may_be_root=True))


async def routers_of(observer: Observer, at: str | None) -> list[str]:
    """The one that is named, or all that are up and of a release that takes orders."""
    await observer.catch_up(_RETAINED_SECONDS)
    presences = observer.presences
    able = sorted(name for name, each in presences.items() if each.alive and each.numbered)
    if at is None or at in able:
        return able if at is None else [at]
    if at not in presences:
        raise BadInput(f"the broker knows no router {at!r}; it knows {sorted(presences)[:20]}")
    cause = "is of an older release" if presences[at].alive else "is down"
    raise Failure(f"the router {at!r} {cause}")


async def give(
    observer: Observer,
    kind: type[Order],
    routers: list[str],
    is_enough: Callable[[Progress], bool],
    on_progress: Callable[[Answers], object] = lambda answers: None,
    **fields: Any,
) -> Answers:
    """Until each router's answer is enough. Raises `Failure` if one falls silent."""
    at = routers[0] if len(routers) == 1 else None
    order = kind(token=secrets.token_hex(8), router=at, **fields)
    answers = observer.progress[order.token] = dict[str, Progress]()
    heard, seen = dict.fromkeys(routers, time.monotonic()), Answers()

    def awaited() -> list[str]:
        return [
            r
            for r in routers
            if not (r in answers and (answers[r].is_over or is_enough(answers[r])))
        ]

    while awaited():
        observer.publish(order)
        with suppress(TimeoutError):
            async with asyncio.timeout(_REPEAT_SECONDS):
                await observer.until(lambda: not awaited())
        now = time.monotonic()
        heard |= {
            router: now for router, answer in answers.items() if answer is not seen.get(router)
        }
        seen = dict(answers)
        on_progress(seen)
        if silent := [router for router in awaited() if now - heard[router] > _SILENT_SECONDS]:
            cause = "it is down, or the broker's ACL does not allow this account or this topic"
            raise Failure(f"no answer from the router {silent[0]!r}: {cause}")
    return {router: answers[router] for router in routers}
