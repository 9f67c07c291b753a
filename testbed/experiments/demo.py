"""The example of the paper's Fig. 1, in its three cases, and a content that outlives its origin."""

import io
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from ndnweave.client.fetch import fetch
from ndnweave.controller.options import Settings
from ndnweave.errors import Failure
from ndnweave.scenario.model import Content, Demand, Link, Router, Scenario
from ndnweave.scenario.reader import load_scenario
from ndnweave.testbed.processes.network import running

_VICTIM = "v3"


def cases() -> dict[str, Scenario]:
    coded = load_scenario("three-caches")
    return {
        "no caches": replace(coded, routers=tuple(Router(r.name) for r in coded.routers)),
        "uncoded": uncoded(coded),
        "coded": coded,
    }


def protected() -> Scenario:
    """The same routers, with a link between the servers', and a content that any cache can lose."""
    coded = load_scenario("three-caches")
    (content,) = coded.contents
    links = *coded.links, Link(("s1", "s2"), 3)
    return replace(coded, contents=(replace(content, protect=1),), links=links)


async def outlive(out: Path, say: Callable[[str], None]) -> None:
    """Kill every server and a cache, and fetch."""
    async with running(protected(), out, Settings()) as network:
        (content,), asker = network.scenario.contents, "v1"
        cached = sum(status.cached_bytes for status in (await network.reading()).values())
        say(f"{content.name} is protected by {cached / content.size:.2g} times its size in caches.")
        network.kill_servers()
        await network.kill_router(_VICTIM)
        say(f"Killed both servers, and the cache {_VICTIM}.")
        output = io.BytesIO()
        fetched = await fetch(content.name, output, router=network.uris[asker], trust=network.trust)
        if not (content.file and output.getvalue() == content.file.read_bytes()):
            raise Failure(f"{content.name}: the bytes differ from the file's")
        say(f"Fetched it at {asker}, whole and verified: {fetched.size:,} bytes.")


def uncoded(scenario: Scenario) -> Scenario:
    """Each chunk as a content of its own, so that nothing can be combined."""
    parts = {
        c.name: [
            Content(f"{c.name}/{chunk}", c.servers, c.layout.chunk_bytes, 1, protect=c.protect)
            for chunk in range(c.layout.chunks)
        ]
        for c in scenario.contents
    }
    contents = tuple(part for chunks in parts.values() for part in chunks)
    demands = (Demand(d.router, p.name, d.rate) for d in scenario.demands for p in parts[d.content])
    return replace(scenario, contents=contents, demands=tuple(demands))
