"""Fails routers and links when the scenario says so, and brings them back."""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from ndnweave.testbed.network import Network


@asynccontextmanager
async def scheduled(
    network: Network,
    say: Callable[[str], None],
    lead: float = 0,
    on_change: Callable[[], None] = lambda: None,
) -> AsyncIterator[None]:
    """The scenario's outages, timed from `lead` seconds after the block starts."""
    outages = network.scenario.outages
    events = [(outage.at, 1, outage.ends) for outage in outages]
    events += [(outage.until, -1, outage.ends) for outage in outages if outage.until is not None]

    async def play() -> None:
        start = time.monotonic() + lead
        causes: Counter[frozenset[str]] = Counter()
        for at, change, ends in sorted(events, key=lambda event: (event[0], -event[1])):
            await asyncio.sleep(start + at - time.monotonic())
            causes[frozenset(ends)] += change
            if causes[frozenset(ends)] != (change > 0):  # outages overlap
                continue
            say(f"{at:g} s: {' to '.join(ends)} {'fails' if change > 0 else 'returns'}")
            if len(ends) == 2:
                network.emulate({link for link in +causes if len(link) == 2})
            elif change > 0:
                await network.kill_router(ends[0])
            else:
                network.restart_router(ends[0])
                on_change()

    async with asyncio.TaskGroup() as tasks:
        playing = tasks.create_task(play())
        yield
        playing.cancel()
