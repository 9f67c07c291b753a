"""Goodput of a verified fetch across one router, from its server and from its cache."""

import os
import statistics
import tempfile
from pathlib import Path

from ndnweave import daemon, fetch
from ndnweave.controller.options import Settings
from ndnweave.scenario.model import Content, Demand, Link, Router, Scenario
from ndnweave.tables import print_table
from ndnweave.testbed.network import running

SIZE = 200_000_000
RUNS = 5


async def goodput(uri: str) -> str:
    await fetch("/file", os.devnull, router=uri)
    runs = [(await fetch("/file", os.devnull, router=uri)).seconds for _ in range(RUNS)]
    return f"{SIZE / statistics.median(runs) / 1e6:.0f}"


async def main() -> None:
    scenario = Scenario(
        "goodput",
        (Router("origin"), Router("edge", SIZE)),
        (Link(("origin", "edge")),),
        (Content("/file", ("origin",), SIZE),),
        (Demand("edge", "/file"),),
    )
    with tempfile.TemporaryDirectory() as out:
        async with running(scenario, Path(out), Settings()) as network:
            rows = [
                ["from the server", await goodput(network.uris["origin"])],
                ["from the cache", await goodput(network.uris["edge"])],
            ]
    print_table([f"{SIZE // 10**6} MB across one router", ">MB/s"], rows)


if __name__ == "__main__":
    daemon.run(main())
