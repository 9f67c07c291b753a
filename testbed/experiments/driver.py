"""Drives many clients from a few processes."""

import asyncio
import json
import os
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import click

from ndnweave.client.fetch import fetch
from ndnweave.daemon import lifecycle
from ndnweave.errors import Failure
from ndnweave.trust.anchor import load_anchor

if TYPE_CHECKING:
    from ndnweave.testbed.processes.network import ProcessNetwork

LEAD_SECONDS = 0.3
"""For the processes to start."""
_MOST_PROCESSES = 4
"""Few, since the clients share the machine with the network that they measure."""
_MOST_AT_ONCE = 100
"""Fetches in one process. Each holds a connection, so a backlog must not use up descriptors."""


class TimedRequest(NamedTuple):
    """One fetch that a client is to make, and when."""

    at: float
    """Seconds from the start of its phase."""
    router: str
    content: str


class Outcome(NamedTuple):
    """The result of one fetch: how long it took, and its error if it failed."""

    seconds: float
    """From when the request was due, so that waiting for its turn counts too."""
    error: str | None


async def drive(
    network: "ProcessNetwork",
    requests: Sequence[TimedRequest],
    label: str,
    say: Callable[[str], None],
) -> list[Outcome]:
    """The outcome of each request. `say` hears how far the phase has come."""
    count = min(_MOST_PROCESSES, lifecycle.cores(), len(requests))
    start, started = time.time() + LEAD_SECONDS, []
    for number in range(count):
        job = network.out / f".{label}-{number}.json"
        share = [(start + r.at, network.uris[r.router], r.content) for r in requests[number::count]]
        job.write_text(json.dumps(share))
        name = f"clients-{label}-{number}"
        arguments = "drive", str(job), str(network.trust)
        started.append((job, network.children.start(name, name, *arguments, watched=False)))
    while any(child.status is None for _, child in started):
        say(f"{max(0, time.time() - start):.0f} of {requests[-1].at:.0f} s")
        await asyncio.sleep(0.1)
        network.children.refresh()
    outcomes = [Outcome(0, None)] * len(requests)
    for number, (job, child) in enumerate(started):
        if child.status:
            raise Failure(child.ending())
        outcomes[number::count] = [Outcome(*outcome) for outcome in json.loads(job.read_text())]
        job.unlink()
    return outcomes


async def _work(job: Path, trust: str) -> None:
    load_anchor(Path(trust))  # now, so that the first request does not wait for it
    turns = asyncio.Semaphore(_MOST_AT_ONCE)

    async def one(due: float, uri: str, name: str) -> Outcome:
        try:
            async with turns:
                await fetch(name, nowhere, router=uri, trust=trust)
        except Failure as error:
            return Outcome(time.time() - due, str(error))
        return Outcome(time.time() - due, None)

    with open(os.devnull, "wb") as nowhere:
        fetches = []
        for due, uri, name in json.loads(job.read_text()):
            await asyncio.sleep(due - time.time())
            fetches.append(asyncio.create_task(one(due, uri, name)))
        job.write_text(json.dumps(await asyncio.gather(*fetches)))


@click.command(hidden=True)
@click.argument("job", type=click.Path(path_type=Path))
@click.argument("trust")
def command(job: Path, trust: str) -> None:
    """Make the requests in JOB, and replace them with their outcomes."""
    lifecycle.follow_parent()
    lifecycle.run(_work(job, trust))
