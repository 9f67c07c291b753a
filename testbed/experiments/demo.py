"""The example of the paper's Fig. 1, in its three cases."""

from dataclasses import replace

from ndnweave.scenario.model import Content, Demand, Router, Scenario
from ndnweave.scenario.reader import load_scenario


def cases() -> dict[str, Scenario]:
    coded = load_scenario("three-caches")
    return {
        "no caches": replace(coded, routers=tuple(Router(r.name) for r in coded.routers)),
        "uncoded": uncoded(coded),
        "coded": coded,
    }


def uncoded(scenario: Scenario) -> Scenario:
    """Each chunk as a content of its own, so that nothing can be combined."""
    parts = {
        content.name: [
            Content(f"{content.name}/{chunk}", content.servers, content.layout.chunk_bytes, 1)
            for chunk in range(content.layout.chunks)
        ]
        for content in scenario.contents
    }
    return replace(
        scenario,
        contents=tuple(part for chunks in parts.values() for part in chunks),
        demands=tuple(
            Demand(demand.router, part.name, demand.rate)
            for demand in scenario.demands
            for part in parts[demand.content]
        ),
    )
