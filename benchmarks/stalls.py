"""The longest pause of a router while a folder that it caches is renamed at the server.

usage: stalls.py [COUNT]

A probe sends the router one Interest after another, and keeps the longest round trip.
"""

import json
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from random import Random
from threading import Event
from urllib.parse import urlsplit

from measure import scratch, timed

from ndnweave.scenario.model import Link, Router, Scenario
from ndnweave.terminal.tables import print_table
from ndnweave.wire import names
from ndnweave.wire.packets import make_interest

from rig.folders import write
from rig.processes import NDNWEAVE, accepts, free_port, ndnweave, wait_for

SIZE, CHUNKS = 16_000, 16
SETTLE_SECONDS = 20
"""For the old rows to go. With protection it is thrice that, for the next plans and listings."""
CASES = {  # whether on disk, and the scenario's `protect`
    "on the path, in memory": (False, None),
    "on the path, on disk": (True, None),
    "protected, on disk": (True, 0),
}


def longest_round_trip(port: int, stop: Event) -> float:
    longest, hello = 0.0, make_interest(names.HELLO, b"ping")
    with socket.create_connection(("127.0.0.1", port)) as probe:
        while not stop.wait(0.002):
            started = time.perf_counter()
            probe.sendall(hello)
            assert probe.recv(1000)
            longest = max(longest, time.perf_counter() - started)
    return longest


def pause(count: int, on_disk: bool, protect: int | None) -> float:
    with scratch() as daemons, ThreadPoolExecutor(1) as pool:
        folder, url = daemons.folder, f"mqtt://127.0.0.1:{free_port()}"
        write(folder / "files/old", {str(n): Random(n).randbytes(SIZE) for n in range(count)})
        routers = Router("edge", 3 * count * SIZE), Router("origin")
        scenario = Scenario("two", routers, (Link(("edge", "origin")),), (), (), protect=protect)
        (folder / "two.json").write_text(json.dumps(scenario.to_json()))
        edge, origin = (f"tcp://127.0.0.1:{free_port()}" for _ in range(2))
        daemons.start("broker", "--listen", url)
        for arguments in (
            ["controller", folder / "two.json"],
            ["router", "--name=edge", "--listen", edge, *["--cache-dir", folder / "c"] * on_disk],
            ["router", "--name=origin", "--listen", origin],
            ["server", folder / "files", "--prefix=/d", "--router", origin, f"--chunks={CHUNKS}"],
        ):
            daemons.start(*arguments, "--broker", url)

        def cached_bytes() -> int:
            """Beside protected rows there may be some that were cached on the path."""
            time.sleep(1)  # a status with thousands of flows is dear
            status = json.loads(ndnweave("status", "--json", "--broker", url).stdout)
            return int(status["routers"].get("edge", {}).get("cached_bytes", 0))

        wait_for(lambda: accepts(port := urlsplit(edge).port) and port)
        wait_for(lambda: ndnweave("ls", "/d/old", "--router", edge).stdout.count("\n") == count)
        timed([*NDNWEAVE, "fetch", "-r", "/d", "-o", str(folder / "copy"), "--router", edge])
        wait_for(lambda: cached_bytes() >= count * SIZE, 300)
        time.sleep(SETTLE_SECONDS / 2)
        probing = pool.submit(longest_round_trip, urlsplit(edge).port, stop := Event())
        try:
            (folder / "files/old").rename(folder / "files/new")
            time.sleep(SETTLE_SECONDS * (1 if protect is None else 3))
        finally:
            stop.set()
        longest = probing.result()
        wait_for(
            lambda: cached_bytes() >= count * SIZE if protect == 0 else not cached_bytes(), 300
        )
        return longest


if __name__ == "__main__":
    files = int(sys.argv[1]) if sys.argv[1:] else 4_000
    print_table(
        [f"{files:,} files of {CHUNKS} rows", ">longest pause, ms"],
        [[label, f"{1000 * pause(files, *case):.0f}"] for label, case in CASES.items()],
    )
