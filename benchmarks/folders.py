"""Large folders: publishing, idling, copying, and the gateway.

usage: folders.py [files [COUNT ...] | copy [TREE] | gateway]

The network is a line of three routers, with the server at one end and the client at the other.
`copy` needs nginx and wget, and `gateway` curl. They alternate between sides, and report medians.
"""

import asyncio
import filecmp
import io
import json
import os
import re
import shutil
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from itertools import pairwise
from pathlib import Path
from random import Random
from urllib.parse import urlsplit

from measure import cpu_seconds, scratch, timed

from ndnweave import Failure, fetch
from ndnweave.control.messages import ControllerPresence
from ndnweave.control.observer import observing
from ndnweave.control.url import BrokerUrl
from ndnweave.scenario.model import Link, Router, Scenario
from ndnweave.terminal.tables import print_table
from ndnweave.testbed.experiments.traffic import Traffic

from rig.brokers import program
from rig.processes import NDNWEAVE, Daemons, accepts, free_port, peak_memory, wait_for
from rig.site import start_gateway

ROUTERS = "edge", "middle", "origin"
RUNS = 3
IDLE_SECONDS = 60
LARGE = 500_000_000


class Network:
    """Each daemon is started by its own command, as an operator would."""

    def __init__(self, daemons: Daemons) -> None:
        self.daemons, self.url = daemons, f"mqtt://127.0.0.1:{free_port()}"
        self.uris = {name: f"tcp://127.0.0.1:{free_port()}" for name in ROUTERS}
        self.edge = self.uris["edge"]
        scenario = Scenario(
            "line", tuple(map(Router, ROUTERS)), tuple(map(Link, pairwise(ROUTERS))), (), ()
        )
        (described := daemons.folder / "line.json").write_text(json.dumps(scenario.to_json()))
        self.processes = {"broker": daemons.start("broker", "--listen", self.url)}
        self._start("controller", "controller", described)
        for name, uri in self.uris.items():
            self._start(name, "router", "--name", name, "--listen", uri)
        wait_for(lambda: accepts(urlsplit(self.url).port))
        self.watch(lambda told: told.ready)

    def _start(self, role: str, *arguments: object) -> None:
        self.processes[role] = self.daemons.start(*arguments, "--broker", self.url)

    def serve(self, root: Path, count: int) -> float:
        """Seconds until the controller has so many files."""
        started, state = time.perf_counter(), self.daemons.folder / "state"
        options = "--prefix=/d", "--name=s", "--dotfiles", "--state-dir", state
        self._start("server", "server", root, *options, "--router", self.uris["origin"])
        self.watch(lambda told: (s := told.servers.get("s")) and s.files >= count)
        return time.perf_counter() - started

    def stop_server(self) -> None:
        self.processes["server"].terminate()
        self.processes.pop("server").wait()
        self.watch(lambda told: not told.servers["s"].router)

    def watch(self, condition: Callable[[ControllerPresence], object]) -> None:
        async def until() -> None:
            async with observing(BrokerUrl.parse(self.url)) as seen, asyncio.timeout(1800):
                await seen.until(lambda: seen.controller and condition(seen.controller))

        asyncio.run(until())

    def statuses(self) -> dict:
        async def poll() -> dict:
            async with observing(BrokerUrl.parse(self.url)) as seen:
                return await seen.poll(60, ROUTERS)

        return asyncio.run(poll())

    def cpu(self) -> float:
        return sum(cpu_seconds(process.pid) for process in self.processes.values())

    def mqtt_bytes(self) -> int:
        """What the kernel says that the broker's open sockets have sent and received."""
        listed = subprocess.check_output(["ss", "-tinH", f"sport = :{urlsplit(self.url).port}"])
        return sum(map(int, re.findall(rb"bytes_(?:sent|received):(\d+)", listed)))

    def has(self, name: str) -> bool:
        with suppress(Failure):
            return bool(asyncio.run(fetch(name, io.BytesIO(), router=self.edge)))
        return False


def make_files(root: Path, indices: range) -> list[str]:
    """Of 1 kB, a thousand to a folder."""
    paths = [f"{index // 1000}/{index}" for index in indices]
    for path in paths:
        (root / path).parent.mkdir(parents=True, exist_ok=True)
        (root / path).write_bytes(path.encode().ljust(1000))
    return [f"/d/{path}" for path in paths]


def many_files(count: int) -> dict[str, str]:
    with scratch() as daemons:
        network, rng = Network(daemons), Random(0)
        names = make_files(root := daemons.folder / "files", range(count))
        before = network.cpu()
        first = network.serve(root, count)
        cpu = network.cpu() - before
        assert all(map(network.has, rng.sample(names, 100)))
        time.sleep(2)
        network.stop_server()
        again = network.serve(root, count)
        assert all(map(network.has, rng.sample(names, 100)))

        time.sleep(30)  # for the plan that those fetches cause, and the lists for release 0.1
        before, sent = network.cpu(), network.mqtt_bytes()
        time.sleep(IDLE_SECONDS)
        idle_cpu, idle_bytes = network.cpu() - before, network.mqtt_bytes() - sent

        sent, started = network.mqtt_bytes(), time.perf_counter()
        assert network.has(*make_files(root, range(count, count + 1)))
        one_more = time.perf_counter() - started
        time.sleep(1)
        one_more_bytes = network.mqtt_bytes() - sent

        with ThreadPoolExecutor() as pool:
            added = pool.submit(make_files, root, range(count + 1, count + 10_001))
            known = pool.submit(network.watch, lambda s: s.servers["s"].files > count + 10_000)
            fetches = []
            while not (added.done() and known.done()):
                started = time.perf_counter()
                fetches.append((network.has(rng.choice(names)), time.perf_counter() - started))
        memory = {role: peak_memory(p.pid) / 1e6 for role, p in network.processes.items()}
    return {
        "s until all are fetchable": f"{first:.1f}",
        "CPU s of all daemons for that": f"{cpu:.1f}",
        "s after a restart with --state-dir": f"{again:.1f}",
        "idle: share of a core": f"{idle_cpu / IDLE_SECONDS:.1%}",
        "idle: kB of MQTT a minute": f"{idle_bytes / IDLE_SECONDS * 60 / 1e3:.0f}",
        "one more file: s until fetched": f"{one_more:.2f}",
        "one more file: kB of MQTT": f"{one_more_bytes / 1e3:.1f}",
        "10,000 more: old files fetched": f"{sum(ok for ok, _ in fetches)} of {len(fetches)}",
        "10,000 more: s for the slowest": f"{max(seconds for _, seconds in fetches):.2f}",
        "peak MB: a router": f"{max(memory[name] for name in ROUTERS):.0f}",
        "peak MB: server": f"{memory['server']:.0f}",
        "peak MB: controller": f"{memory['controller']:.0f}",
    }


def files(*counts: str) -> None:
    runs = {f">{int(n):,} files": many_files(int(n)) for n in counts or (10_000, 100_000)}
    labels = next(iter(runs.values()))
    print_table(["", *runs], [[label, *(run[label] for run in runs.values())] for label in labels])


def start_nginx(daemons: Daemons, root: Path) -> str:
    port, folder = free_port(), daemons.folder
    kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
    temporary = " ".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)
    (configuration := folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {folder}/nginx.pid; events {{}}"
        f"http {{ access_log off; sendfile on; {temporary} types {{}}"
        f'server {{ listen 127.0.0.1:{port}; root "{root}"; autoindex on; index .none; }} }}'
    )
    daemons.spawn([program("nginx"), "-e", "stderr", "-c", configuration])
    wait_for(lambda: accepts(port))
    return f"http://127.0.0.1:{port}/"


def paths_in(root: Path) -> list[Path]:
    """Less the links that lead out of it."""
    inside = (
        p for p in root.rglob("*") if p.is_file() and p.resolve().is_relative_to(root.resolve())
    )
    return sorted(path.relative_to(root) for path in inside)


def copy(tree: str = sys.base_prefix) -> None:
    root = Path(tree)
    paths = paths_in(root)
    with scratch() as daemons:
        network, url = Network(daemons), start_nginx(daemons, root)
        network.serve(root, len(paths))
        ours, theirs = daemons.folder / "ours", daemons.folder / "theirs"
        wget = ["wget", "--no-config", "--no-proxy", "-q", "-r", "-l", "inf", "-nH", "-P", theirs]
        sides = {
            "wget -r from nginx": (theirs, [*wget, url]),
            **{
                label: (ours, [*NDNWEAVE, "fetch", "-r", "/d", "-o", ours, "--router", uri])
                for label, uri in (("one router", network.uris["origin"]), ("three", network.edge))
            },
        }
        rates: dict[str, list[float]] = {label: [] for label in sides}
        for _ in range(RUNS):
            for label, (folder, command) in sides.items():
                shutil.rmtree(folder, ignore_errors=True)
                os.sync()
                rates[label].append(len(paths) / timed(command))
        assert paths_in(ours) == paths == filecmp.cmpfiles(root, ours, paths, shallow=False)[0]
        before = network.statuses()
        again, traffic = timed(command), Traffic(before, network.statuses())
    size = sum((root / path).stat().st_size for path in paths)
    print(f"{len(paths):,} files, of {size / 1e6:.0f} MB in all, were copied identically.")
    print_table(["copy", ">files a second", ">ratio"], compared(rates))
    print(f"A second run took {again:.1f} s, and moved {traffic.payload.total()} bytes of payload.")


def compared(sides: dict[str, list[float]]) -> list[list[str]]:
    """Each side's median, and its median ratio to the first."""
    first, median = next(iter(sides.values())), statistics.median
    return [
        [
            label,
            f"{median(runs):.0f}",
            f"{median(a / b for a, b in zip(runs, first, strict=True)):.2f}",
        ]
        for label, runs in sides.items()
    ]


def gateway() -> None:
    with scratch() as daemons:
        (root := daemons.folder / "files").mkdir()
        with (root / "large").open("wb") as file:
            file.writelines(Random(part).randbytes(LARGE // 100) for part in range(100))
        network = Network(daemons)
        network.serve(root, 1)
        for label, uri in (("one router", network.uris["origin"]), ("three", network.edge)):
            process = start_gateway(daemons, uri)
            sides = {
                "ndnweave fetch": [*NDNWEAVE, "fetch", "/d/large", "-o-", "--router", uri],
                "curl": ["curl", "-qsf", "--noproxy", "*", f"{process.url}/d/large"],
            }
            runs = [[LARGE / timed(command) / 1e6 for command in sides.values()] for _ in range(5)]
            speeds = dict(zip(sides, zip(*runs, strict=True), strict=True))
            print_table([label, ">MB/s", ">ratio"], compared(speeds))
        with ExitStack() as stack:
            address = "127.0.0.1", urlsplit(process.url).port
            readers = [stack.enter_context(socket.create_connection(address)) for _ in range(100)]
            for reader in readers:
                reader.sendall(b"GET /d/large HTTP/1.1\r\nHost: localhost\r\n\r\n")
            for _ in range(300):
                assert all(reader.recv(10_000) for reader in readers)
                time.sleep(0.1)
        print(f"100 readers at 100 kB/s: a peak of {peak_memory(process.pid) / 1e6:.0f} MB.")


if __name__ == "__main__":
    parts = {"files": files, "copy": copy, "gateway": gateway}
    for part in sys.argv[1:2] or parts:
        parts[part](*sys.argv[2:])
        print()
