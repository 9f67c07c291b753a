"""The router beside NFD and the latest release, and how it scales. The ratios need ndn-tools.

Each comparison alternates between its sides, and reports medians.
"""

import asyncio
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path
from random import Random

import psutil
import uvloop
from measure import cpu_seconds, scratch, timed

from ndnweave import fetch
from ndnweave.scenario.model import Content, Demand, Link, Router, Scenario
from ndnweave.terminal.tables import print_table

from rig import peers, release
from rig.processes import NDNWEAVE, Daemons, accepts, is_gone, wait_for

SIZE = 200_000_000
RUNS = 7
SETTINGS = {  # the bytes of the file and of a segment, and ndnget's flags
    "default": (SIZE, 8000, []),
    "-p fixed -s 64": (SIZE, 8000, ["-p", "fixed", "-s", "64"]),
    "1,000-byte segments": (SIZE // 4, 1000, []),
}


def start_router(daemons: Daemons, socket: Path) -> subprocess.Popen:
    process = daemons.start("router", "--name=r", f"--listen=unix://{socket}")
    wait_for(lambda: accepts(socket))
    return process


def stock_tools(program: list[str] | None, file: Path, setting: str) -> dict[str, float]:
    """ndnserve to ndnget across a new forwarder: from the server, then again, then pings.
    With no program, the forwarder is NFD."""
    size, segment, flags = SETTINGS[setting]
    with scratch(program or NDNWEAVE) as daemons:
        start = start_router if program else peers.start_nfd
        forwarder = start(daemons, socket := daemons.folder / "sock")
        env = peers.environment(daemons.folder, f"unix://{socket}")
        with file.open("rb") as source:
            source.seek(SIZE - size)
            serve = ["ndnserve", "-S", peers.DIGEST, "-s", segment, "-f", "600000", "/file"]
            server = daemons.spawn(serve, env=env, stdin=source)
        daemons.spawn(["ndnpingserver", "-q", "/host"], env=env)
        wait_for(lambda: "Published" in server.log.read_text())
        for probe in (["ndnpeek", "-P", "-w100", "/file"], ["ndnping", "-c1", "-o100", "/host"]):
            wait_for(lambda p=probe: not subprocess.run(p, env=env, capture_output=True).returncode)
        before = cpu_seconds(forwarder.pid)
        first = timed(["ndnget", "-q", *flags, "/file"], env)
        cpu = cpu_seconds(forwarder.pid) - before
        again = timed(["ndnget", "-q", *flags, "/file"], env)
        pings = subprocess.check_output(
            ["ndnping", "-c", "200", "-i", "2", "/host"], env=env, text=True
        )
    latency = statistics.median(map(float, re.findall(r"time=([\d.]+) ms", pings)))
    return {
        "packets": 2 * size / segment / cpu,
        "server": size / first,
        "cache": size / again,
        "ping": latency,
    }


def coded(program: list[str], file: Path) -> dict[str, float]:
    """`ndnweave fetch` across one router, as a whole command: from a server, and from the cache."""
    scenario = Scenario(
        "one hop",
        (Router("origin"), Router("edge", SIZE)),
        (Link(("origin", "edge")),),
        (Content("/file", ("origin",), SIZE, file=file),),
        (Demand("edge", "/file"),),
    )
    with scratch(program) as daemons:
        testbed = daemons.testbed(scenario)
        command = [*program, "fetch", "/file", "-o", os.devnull, "--router"]
        server, _, cache = (timed([*command, testbed.uri(r)]) for r in ("origin", "edge", "edge"))
    return {"server": SIZE / server, "cache": SIZE / cache}


def against(rival: str, program: list[str] | None, file: Path) -> None:
    """With no program, the rival is NFD, whose plain transfer stands beside the coded ones."""

    def row(label: str, runs: list[list[dict[str, float]]], key: str, unit: float) -> list[str]:
        sides = ([side[key] / unit for side in each] for each in zip(*runs, strict=True))
        ratio = statistics.median(ours[key] / theirs[key] for ours, theirs in runs)
        return [label, *(f"{statistics.median(side):.3g}" for side in sides), f"{ratio:.2f}"]

    plain = {
        setting: [[stock_tools(p, file, setting) for p in (NDNWEAVE, program)] for _ in range(RUNS)]
        for setting in SETTINGS
    }
    fetches = [
        [coded(NDNWEAVE, file), coded(program, file) if program else theirs]
        for _, theirs in plain["default"]
    ]
    print_table(
        ["measure", ">ndnweave", f">{rival}", ">ratio"],
        [
            *(row(f"thousand packets a CPU second, {s}", plain[s], "packets", 1e3) for s in plain),
            *(row(f"MB/s, {setting}", plain[setting], "server", 1e6) for setting in plain),
            row("MB/s, coded, from the server", fetches, "server", 1e6),
            row("MB/s, coded, from the cache", fetches, "cache", 1e6),
            row("ms round trip, ndnping", plain["default"], "ping", 1),
        ],
    )


def fetch_all(uri: str, names: list[str], at_once: int = 1) -> float:
    async def client(share: list[str]) -> None:
        for name in share:
            await fetch(name, os.devnull, router=uri, timeout=60)

    async def together() -> None:
        await asyncio.gather(*(client(names[at::at_once]) for at in range(at_once)))

    started = time.perf_counter()
    uvloop.run(together())
    return time.perf_counter() - started


def by_hops(file: Path) -> None:
    names = [f"r{at}" for at in range(1, 6)]
    scenario = Scenario(
        "line",
        tuple(map(Router, names)),
        tuple(map(Link, pairwise(names))),
        (Content("/file", ("r1",), SIZE, file=file),),
        (Demand("r3", "/file"), Demand("r5", "/file")),
    )
    with scratch() as daemons:
        testbed = daemons.testbed(scenario, "--objective=independent")
        seconds = [
            [fetch_all(testbed.uri(f"r{n}"), ["/file"]) for n in (1, 3, 5)] for _ in range(RUNS)
        ]
    speeds = (f"{SIZE / statistics.median(runs) / 1e6:.0f}" for runs in zip(*seconds, strict=True))
    print_table(["routers crossed", ">1", ">3", ">5"], [["MB/s, coded", *speeds]])


def by_load() -> None:
    """The edge router's CPU for each packet, when it relays 100 contents of 1 MB."""
    busy = [Content(f"/busy/{at}", ("origin",), 1_024_000) for at in range(100)]
    cases = [(100, 1), (10_000, 1), (100, 10), (100, 100)]
    costs: dict[tuple[int, int], list[float]] = {case: [] for case in cases}
    with scratch() as one, scratch() as other:
        testbeds = {}
        for daemons, entries in ((one, 100), (other, 10_000)):
            contents = busy + [
                Content(f"/idle/{at}", ("origin",), 1) for at in range(entries - 100)
            ]
            demands = tuple(Demand("edge", content.name) for content in contents)
            routers, links = (Router("edge"), Router("origin")), (Link(("edge", "origin")),)
            testbeds[entries] = daemons.testbed(
                Scenario("load", routers, links, tuple(contents), demands)
            )
        for _ in range(RUNS):
            for entries, clients in cases:
                edge, names = testbeds[entries].info["routers"]["edge"], [c.name for c in busy] * 3
                before = cpu_seconds(edge["pid"])
                fetch_all(edge["uri"], names, clients)
                costs[entries, clients].append(
                    (cpu_seconds(edge["pid"]) - before) / (2 * 128 * len(names))
                )
    first = statistics.median(costs[cases[0]])
    print_table(
        [">flow entries", ">clients", ">µs for each packet", ">relative"],
        [
            [*case, f"{(m := statistics.median(c)) * 1e6:.1f}", f"{m / first:.2f}"]
            for case, c in costs.items()
        ],
    )


def fifty() -> None:
    scenario = {
        "topology": "sndlib/germany50",
        "cache": "5%",
        "catalogue": {"count": 20, "size": "256kB"},
        "demand": {"zipf": 0.8, "per_router": 3},
    }
    with scratch() as daemons:
        started = time.perf_counter()
        count = len(daemons.testbed(scenario).pids())
        print(f"50 routers ({count} processes) are up after {time.perf_counter() - started:.1f} s.")


def idle() -> None:
    """Of a router that is started by its own command. One that a testbed forks holds less."""
    with scratch() as daemons:
        forked = daemons.testbed("three-caches").info["routers"]["v2"]
        psutil.Process(forked["pid"]).kill()
        wait_for(lambda: is_gone(forked["pid"]))
        router = daemons.spawn(forked["command"])
        wait_for(lambda: "active: 1" in router.log.read_text())
        pid = router.pid
        before = cpu_seconds(pid)
        time.sleep(10)
        memory, cpu = psutil.Process(pid).memory_info().rss, cpu_seconds(pid) - before
    print(f"An idle router holds {memory / 1e6:.0f} MB and uses {cpu / 10:.1%} of a core.")


def main() -> None:
    """Arguments choose among the parts: nfd, release, hops, load, fifty, idle."""
    with tempfile.TemporaryDirectory() as folder:
        rng, path = Random(0), Path(folder, "file")
        with path.open("wb") as file:  # a server publishes it only once it is closed
            file.writelines(rng.randbytes(SIZE // 100) for _ in range(100))
        parts = {
            "nfd": lambda: against("NFD", None, path),
            "release": lambda: against("release", release.install(Path(folder)), path),
            "hops": lambda: by_hops(path),
            "load": by_load,
            "fifty": fifty,
            "idle": idle,
        }
        for name in sys.argv[1:] or parts:
            needed = {"nfd": peers.TOOLS, "release": set(peers.TOOLS) - {"nfd", "nfdc"}}
            if missing := [tool for tool in needed.get(name, ()) if not shutil.which(tool)]:
                print(f"{name} is left out, since {missing[0]} is not on PATH.")
            else:
                parts[name]()
            print()


if __name__ == "__main__":
    main()
