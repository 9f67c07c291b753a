"""A soak: shifting demand, replanning and random SIGKILLs, with every file checked.

usage: soak.py [MINUTES [SEED]]

Contents are protected. One daemon is down at a time, edge routers included, and now and then both
servers with it.
"""

import asyncio
import hashlib
import io
import os
import signal
import statistics
import sys
import tempfile
import time
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path
from random import Random

import psutil
import uvloop

from ndnweave import Failure, fetch, load_scenario
from ndnweave.scenario.model import Content, Link
from ndnweave.terminal.tables import print_table

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from rig.processes import Daemons, is_gone, sha256_of

EDGES = "v1", "v4", "v6"
SPARED = "router v1", "router v2", "router s1"
"""Never killed, so that their memory over the whole run can be compared."""
SHIFT_SECONDS = 40
GROWTH = 1.15


class Soak:
    def __init__(self, daemons: Daemons, seconds: float, seed: int) -> None:
        base = load_scenario("three-caches")
        contents = tuple(Content(f"/f{n}", ("s1", "s2"), 1_000_000, 4, protect=1) for n in range(6))
        routers = tuple(replace(router, cache=router.cache * 4) for router in base.routers)
        links = *base.links, Link(("s1", "s2"), 3)
        scenario = replace(base, routers=routers, contents=contents, demands=(), links=links)
        self.daemons, self.rng, self.seconds = daemons, Random(seed), seconds
        self.testbed = daemons.testbed(scenario, "--cold", "--period=1")
        info = self.testbed.info
        self.children = {name: info[name] for name in ("broker", "controller")}
        self.children |= {f"router {name}": child for name, child in info["routers"].items()}
        self.children |= {f"server {child['router']}": child for child in info["servers"]}
        files = sorted((self.testbed.out / "contents").iterdir())
        self.digests = {c.name: sha256_of(file) for c, file in zip(contents, files, strict=True)}
        self.counts: Counter[str] = Counter()
        self.samples: dict[str, list[tuple[int, int]]] = defaultdict(list)
        self.started = time.monotonic()

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started

    async def client(self, router: str) -> None:
        while self.elapsed < self.seconds:
            rank = min(5, int(self.rng.expovariate(0.9)))
            name, output = f"/f{(rank + int(self.elapsed // SHIFT_SECONDS)) % 6}", io.BytesIO()
            try:
                await fetch(
                    name, output, router=self.testbed.uri(router), trust=self.testbed.info["trust"]
                )
                right = hashlib.sha256(output.getvalue()).hexdigest() == self.digests[name]
                self.counts["whole" if right else "wrong"] += 1
            except Failure as failure:
                is_refused = str(failure).startswith("no router at")  # its own is down just now
                self.counts["refused" if is_refused else "failed"] += 1
                if not is_refused:
                    print(f"{self.elapsed:.0f} s, at {router}: {failure}")
            await asyncio.sleep(self.rng.expovariate(10))

    async def killer(self) -> None:
        victims = [name for name in self.children if name not in SPARED]
        while self.elapsed < self.seconds - 15:
            await asyncio.sleep(self.rng.uniform(4, 9))
            doomed = {self.rng.choice(victims)}
            if self.rng.random() < 0.3:
                doomed |= {"server s1", "server s2"}
                self.counts["origins"] += 1
            for name in doomed:
                os.kill(self.children[name]["pid"], signal.SIGKILL)
            self.counts["kills"] += len(doomed)
            await asyncio.sleep(self.rng.uniform(0.1, 3))
            for child in map(self.children.__getitem__, doomed):
                child["pid"] = self.daemons.spawn(child["command"]).pid

    async def sampler(self) -> None:
        while self.elapsed < self.seconds:
            for name, child in self.children.items():
                if not is_gone(child["pid"]):
                    process = psutil.Process(child["pid"])
                    self.samples[name].append((process.memory_info().rss, process.num_fds()))
            await asyncio.sleep(1)

    async def run(self) -> None:
        await asyncio.gather(*map(self.client, EDGES * 2), self.killer(), self.sampler())

    def verdict(self) -> bool:
        rows, flat = [], True
        for name, samples in self.samples.items():
            quarter = len(samples) // 4
            (memory, files), (late_memory, late_files) = (
                map(statistics.median, zip(*part, strict=True))
                for part in (samples[quarter : 2 * quarter], samples[-quarter:])
            )
            flat &= late_memory <= GROWTH * memory and late_files <= files + 3
            rows.append(
                [name, f"{memory / 1e6:.0f}", f"{late_memory / 1e6:.0f}", files, late_files]
            )
        print_table(["median of", ">MB, 2nd quarter", ">last", ">descriptors, 2nd", ">last"], rows)
        logs = [*self.daemons.folder.rglob("*.log")]
        self.counts["plans"] = (
            (self.testbed.out / "logs/router-v1.log").read_text().count(", active:")
        )
        self.counts["tracebacks"] = sum(log.read_text().count("Traceback") for log in logs)
        print(
            ", ".join(
                f"{key} {self.counts[key]}"
                for key in (
                    "whole",
                    "wrong",
                    "failed",
                    "refused",
                    "kills",
                    "origins",
                    "plans",
                    "tracebacks",
                )
            )
        )
        return flat and not any(self.counts[key] for key in ("wrong", "failed", "tracebacks"))


def main(minutes: str = "10", seed: str = "0") -> None:
    daemons = Daemons(Path(tempfile.mkdtemp(prefix="soak-")))
    print(f"Logs are in {daemons.folder}")
    try:
        soak = Soak(daemons, float(minutes) * 60, int(seed))
        uvloop.run(soak.run())
    finally:
        daemons.stop()
    sys.exit(not soak.verdict())


if __name__ == "__main__":
    main(*sys.argv[1:])
