"""Fails routers and links when the scenario says so, and brings them back."""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from ndnweave.testbed.processes.network import ProcessNetwork


@asynccontextmanager
async def scheduled(
    network: ProcessNetwork,
    say: Callable[[str], None],
    lead: float = 0,
    on_change: Callable[[], None] = lambda: None,
) -> AsyncIterator[None]:
    """The scenario's outages, timed from `lead` seconds after the block starts."""
    outages = network.scenario.outages
    events = [(outage.at, 1, outage.ends) for outage in outages]
    events += [(outage.until, -1, outage.ends) for outage in outages if outage.until is not None]
    events.sort(key=lambda event: (event[0], -event[1]))
    causes: Counter[frozenset[str]] = Counter()

    async def happen(at: float, change: int, ends: tuple[str, ...]) -> None:
        causes[frozenset(ends)] += change
        if causes[frozenset(ends)] != (change > 0):  # outages overlap
            return
        say(f"{at:g} s: {' to '.join(ends)} {'fails' if change > 0 else 'returns'}")
        if len(ends) == 2:
            network.emulate({link for link in +causes if len(link) == 2})
        elif change > 0:
            await network.kill_router(ends[0])
        else:
            network.restart_router(ends[0])
            on_change()

    async def play(start: float) -> None:
        for event in events:
            await asyncio.sleep(start + event[0] - time.monotonic())
            await happen(*event)

    while events and not events[0][0]:  # what is down from the start is down before any request
        await happen(*events.pop(0))
    async with asyncio.TaskGroup() as tasks:
        playing = tasks.create_task(play(time.monotonic() + lead))
        yield
        playing.cancel()
