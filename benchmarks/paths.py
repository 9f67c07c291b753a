"""Fetches over long, lossy and parallel paths, with real processes, and `ndnget` beside them.

usage: paths.py [PART ...]

A fetch is timed from its first Interest. `ndnget` needs ndn-tools on PATH, and is stopped after ten
seconds. `udp` needs root, iproute2 and nftables.
"""

import asyncio
import os
import shutil
import signal
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise
from json import loads

import uvloop
from measure import scratch

from ndnweave import Failure, fetch
from ndnweave.scenario.model import Scenario
from ndnweave.terminal.tables import print_table

from rig import paths, peers
from rig.namespaces import lossy_pair
from rig.processes import UpTestbed, ndnweave

NDNGET_SECONDS = 10
Rows = Iterator[list[str]]


@contextmanager
def running(scenario: Scenario) -> Iterator[UpTestbed]:
    tables = scenario.to_json()
    for table, link in zip(tables["link"], scenario.links, strict=True):
        table |= {"delay": f"{link.delay}s", "loss": link.loss}
    with scratch() as daemons:
        testbed = daemons.testbed(tables)
        time.sleep(1.2)  # until the links have been greeted
        yield testbed


def seconds_for(testbed: UpTestbed, name: str = "/f0") -> float:
    return uvloop.run(fetch(name, os.devnull, router=testbed.uri("edge"))).seconds


def totals(testbed: UpTestbed) -> tuple[int, int, int]:
    """The bytes from the origin, those that links sent again, and all on links."""
    status = ndnweave("status", "--json", "--broker", testbed.info["broker"]["url"])
    routers = [router for router in loads(status.stdout)["routers"].values() if router["alive"]]
    links = [f["counters"] for router in routers for f in router["faces"] if f["neighbour"]]
    sums = (sum(link[key] for link in links) for key in ("resent_bytes", "out_bytes"))
    return sum(router["origin_bytes"] for router in routers), *sums


def ndnget(testbed: UpTestbed, names: list[str], meanwhile=lambda: None) -> list[tuple[int, float]]:
    """The bytes and the seconds of each, all at once."""
    env, started = peers.environment(testbed.out, testbed.uri("edge")), time.monotonic()

    async def one(name: str) -> tuple[int, float]:
        command = "timeout", str(NDNGET_SECONDS * (1 + 3 * (len(names) > 1))), "ndnget", "-q", name
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        process, size = await asyncio.create_subprocess_exec(*command, env=env, **pipes), 0
        while part := await process.stdout.read(1 << 20):
            size += len(part)
            meanwhile()
        await process.wait()
        return size, time.monotonic() - started

    async def together() -> list[tuple[int, float]]:
        return await asyncio.gather(*map(one, names))

    return asyncio.run(together()) if shutil.which("ndnget") else []


def share(label: str, scenario: Scenario, bandwidth: float, runs: int = 1) -> list[str]:
    with running(scenario) as testbed:
        seconds = statistics.median(seconds_for(testbed) for _ in range(runs))
        _, resent, carried = totals(testbed)
        stock = [f"{8 * size / took / bandwidth:.0%}" for size, took in ndnget(testbed, ["/f0"])]
    ours = 8 * scenario.contents[0].size / seconds / bandwidth
    return [label, f"{ours:.0%}", "".join(stock), f"{resent / carried:.1%}"]


def long() -> Rows:
    yield share("120 ms, 64 MB", paths.long_path([64_000_000]), 100e6)
    for loss in (0.02, 0.1):
        yield share(f"{loss:.0%} loss, 16 MB", paths.long_path([16_000_000], loss), 100e6, 3)
    yield share("10% loss, 64 MB", paths.long_path([64_000_000], 0.1), 100e6)


def small() -> Rows:
    for loss, runs in ((0, 10), (0.02, 100)):
        with running(paths.long_path([100_000], loss)) as testbed:
            times = sorted(seconds_for(testbed) / paths.RTT for _ in range(runs))
            stock = [took / paths.RTT for _ in range(5) for _, took in ndnget(testbed, ["/f0"])]
        ours = f"{times[runs // 2]:.1f}, {times[round(0.95 * runs) - 1]:.1f}"
        yield [
            f"100 kB, {loss:.0%} loss: RTTs, median and 95%",
            ours,
            *(f"{t:.1f}" for t in sorted(stock)[2:3]),
        ]


def fat() -> Rows:
    yield share("400 Mbit/s, 280 ms, 600 MB", paths.one_link([600_000_000], 400e6, 0.28), 400e6)


def parallel() -> Rows:
    yield share("three paths, 48 MB", paths.three_paths([48_000_000]), 60e6)
    yield share("1 Mbit/s beside 1 Gbit/s, 50 MB", paths.slow_and_fast([50_000_000], 2), 1e9)


def crowd() -> Rows:
    async def one(name: str) -> float:
        with suppress(Failure):
            return 1 / (await fetch(name, os.devnull, router=testbed.uri("edge"))).seconds
        return 0.0

    async def together() -> list[float]:
        return await asyncio.gather(*map(one, names))

    def verdict(speeds: list[float], before: int) -> str:
        copies = (totals(testbed)[0] - before) / 50e6
        return f"{speeds.count(0)}, {copies:.2f}, {paths.jain(speeds):.2f}" if any(speeds) else ""

    names = [f"/f{n}" for n in range(50)]
    with running(paths.one_link([1_000_000] * 50, 15e6, 0.02)) as testbed:
        ours, before = verdict(uvloop.run(together()), 0), totals(testbed)[0]
        stock = verdict([(size == 10**6) / took for size, took in ndnget(testbed, names)], before)
    yield ["50 fetches behind 15 Mbit/s: failed, copies, Jain", ours, stock]


def frozen() -> Rows:
    def on_progress(*_: int) -> None:
        times.append(time.monotonic())
        if times[-1] > times[0] + 0.5:
            os.kill(pid, signal.SIGSTOP)

    for cached in (True, False):
        with running(paths.two_ways(10_000_000, cached)) as testbed:
            seconds_for(testbed)
            pid, stalls = testbed.info["routers"]["first"]["pid"], []
            for is_ours in (True, False):
                times: list[float] = []
                if is_ours:
                    uri = testbed.uri("edge")
                    uvloop.run(fetch("/f0", os.devnull, router=uri, progress=on_progress))
                else:
                    ndnget(testbed, ["/f0"], on_progress)
                os.kill(pid, signal.SIGCONT)
                time.sleep(1.5)
                stalls.append(f"{max(b - a for a, b in pairwise(times)):.1f}" if times else "")
        yield [f"a {'cache' if cached else 'transit router'} freezes: seconds of stall", *stalls]


def sharing() -> Rows:
    async def race() -> tuple[float, float]:
        got, tasks = {"near": 0, "far": 0}, []
        for number, at in enumerate(got):

            def progress(written: int, size: int, at: str = at) -> None:
                got[at] = written

            work = fetch(f"/f{number}", os.devnull, router=testbed.uri(at), progress=progress)
            tasks.append(asyncio.create_task(work))
            await asyncio.sleep(1.5)
        before = dict(got)
        await asyncio.sleep(5)
        for task in tasks:
            task.cancel()
        return got["near"] - before["near"], got["far"] - before["far"]

    async def beside() -> float:
        large = asyncio.create_task(fetch("/f0", os.devnull, router=(uri := testbed.uri("edge"))))
        await asyncio.sleep(1)
        times = [(await fetch("/f1", os.devnull, router=uri)).seconds for _ in range(9)]
        await large
        return statistics.median(times)

    with running(paths.two_rtts([60_000_000] * 2)) as testbed:
        near, far = uvloop.run(race())
    yield ["RTTs of 20 and 120 ms: their rates' ratio", f"{near / far:.2f}"]
    with running(paths.long_path([64_000_000, 100_000])) as testbed:
        alone = statistics.median(seconds_for(testbed, "/f1") for _ in range(5))
        yield [
            "100 kB beside a large fetch: ms more",
            f"{1000 * (uvloop.run(beside()) - alone):.0f}",
        ]


def udp() -> Rows:
    with scratch() as daemons, lossy_pair(daemons, 100_000_000) as pair:
        times = {}
        for percent in (0, 1) * 3:
            pair.drop(percent)
            times.setdefault(percent, []).append(pair.fetch())
    clean, lossy = map(statistics.median, times.values())
    yield [f"UDP, 1% dropped by the kernel: of {100 / clean:.0f} MB/s", f"{clean / lossy:.0%}"]


def main(*chosen: str) -> None:
    rows = []
    for part in (long, small, fat, parallel, crowd, frozen, sharing, udp):
        for row in part() if part.__name__ in chosen or not chosen else ():
            print(*row, sep=" | ", file=sys.stderr)
            rows.append(row)
    print_table(["path", ">ndnweave", ">ndnget", ">resent"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
