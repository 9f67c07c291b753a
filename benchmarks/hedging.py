"""Hedged reads with one slow holder in ten, for coded rows and for copies.

usage: hedging.py [simulated | processes]
"""

import asyncio
import os
import sys
from dataclasses import replace
from math import inf
from random import Random

import uvloop
from measure import scratch

from ndnweave import fetch
from ndnweave.controller.options import Settings
from ndnweave.terminal.tables import print_table
from ndnweave.testbed.experiments.traffic import Traffic
from ndnweave.testbed.processes.network import running

from rig.stragglers import HOLDERS, measure, slow_down, star, warmed

FETCHES, FETCHES_PER_TURN, READERS = 1000, 100, 4
Measured = tuple[list[float], Traffic]
"""The fetches' seconds in order of length, and what the links carried."""


def simulated(chunks: int, slowed: str, hedge_after: float | None) -> Measured:
    network = warmed(star(chunks, files=20), hedge_after=hedge_after)

    def before_each(number: int) -> None:
        turn, rest = divmod(number, FETCHES_PER_TURN)
        if slowed != "none" and not rest:
            slow_down(network, [HOLDERS[turn % len(HOLDERS) if slowed == "in turn" else 0]])

    return measure(network, FETCHES, before_each)


async def _on_processes(chunks: int, slowed: str, hedge_after: float | None) -> Measured:
    """Each reader has files of its own, so that no two fetches share their Interests."""
    scenario, rng = star(chunks, files=20), Random(1)

    async def read(names: list[str]) -> list[float]:
        return [(await fetch(n, os.devnull, router=network.uris["edge"])).seconds for n in names]

    with scratch() as daemons:
        settings = Settings(objective="independent", hedge_after=hedge_after)
        async with running(scenario, daemons.folder, settings) as network:
            await read(names := [content.name for content in scenario.contents])
            first, *others = scenario.links
            slow = replace(first, delay=first.delay * (1 if slowed == "none" else 10))
            network.scenario = replace(network.scenario, links=(slow, *others))
            network.emulate(set())
            before = await network.reading()
            own = (rng.choices(names[n::READERS], k=FETCHES // READERS) for n in range(READERS))
            found = await asyncio.gather(*map(read, own))
            await asyncio.sleep(1)  # for the losers' answers
            traffic = Traffic(before, await network.reading())
    return sorted(seconds for each in found for seconds in each), traffic


def processes(chunks: int, slowed: str, hedge_after: float | None) -> Measured:
    return uvloop.run(_on_processes(chunks, slowed, hedge_after))


def main(engine: str) -> None:
    rows, run = [], {"simulated": simulated, "processes": processes}[engine]
    for name, chunks in (("10 rows of 8", 8), ("3 copies", 1)):
        for slowed in ("none", "one", *["in turn"] * (run is simulated)):
            (plain, before), (hedged, after) = (run(chunks, slowed, at) for at in (inf, None))
            places = (FETCHES * share // 100 - 1 for share in (50, 99, 100))
            times = (f"{1000 * each[at]:.0f}" for at in places for each in (plain, hedged))
            more = after.wire.total() / before.wire.total() - 1
            rows.append([name, slowed, *times, f"{more:+.1%}"])
    times = [title for each in ("p50", "p99", "worst") for title in (f">{each}, ms", ">hedged")]
    print_table([f"{engine}: stored as", "slow", *times, ">bytes"], rows)


if __name__ == "__main__":
    for engine in sys.argv[1:] or ("simulated", "processes"):
        main(engine)
