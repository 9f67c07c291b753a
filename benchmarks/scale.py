"""Large caches on disk: the time to restart, the memory, and the pauses of forwarding.

usage: scale.py [CONTENTS [GENERATIONS]]

The caches are filled here, with no network, and then opened by a real router under a controller.
Contents have 100 bytes. The terabyte has its real index and metadata, and symbols of one byte.
"""

import json
import os
import socket
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from random import Random
from threading import Event

import psutil
from measure import cpu_seconds, scratch
from stalls import longest_round_trip

from ndnweave.coding import mds
from ndnweave.coding.layout import Layout
from ndnweave.retrieval.metadata import SignedMetadata
from ndnweave.router.cache import blocks
from ndnweave.router.cache.cache import Cache
from ndnweave.router.cache.database import Database, sealed
from ndnweave.router.cache.intake import Arrival
from ndnweave.router.cache.records import EXTENT
from ndnweave.terminal.tables import print_table
from ndnweave.wire import local, names
from ndnweave.wire.manifest import Manifest
from ndnweave.wire.packets import Data, make_data, make_interest
from ndnweave.wire.published import METADATA_FRESHNESS, metadata_content

from rig.edge import Edge
from rig.processes import peak_memory, wait_for

CAPACITY, SIZE, READS = 2 * 10**12, 100, 50_000
GENERATIONS_EACH = 2_048 * EXTENT
"""Files of 8.4 GB."""


def tiny(number: int) -> tuple[bytes, bytes, Manifest]:
    plain = number.to_bytes(SIZE)
    manifest = Manifest.of(Layout(SIZE, 1), [plain])
    content = names.parse(f"/d/old/{number % 1000}") + names.generic(b"%d" % number)
    return names.versioned(content, manifest.version), plain, manifest


def add_contents(cache: Cache, count: int) -> None:
    """As a router takes them in."""
    for number in range(count):
        versioned, plain, manifest = tiny(number)
        name = names.content_of(versioned) + names.METADATA + names.segment(0)
        wire = make_data(name, metadata_content(versioned, manifest), METADATA_FRESHNESS, ours=True)
        cache.metadata.put(SignedMetadata(versioned, wire, 1))
        symbol = Data(b"\1" + plain, b"", 0, SIZE + 1, 1)
        cache.take([Arrival(versioned, 0, {b"\0": symbol}, manifest.layout, 1.0)])
        if number % 2_000 == 0:
            cache.index.touched.clear()
            cache.commit()


def add_generations(cache: Cache, count: int) -> None:
    """In bulk, past the cache's own checks of lengths and digests."""
    database, totals, rng = cache.database, cache.database.totals, Random(0)
    symbols = {
        bytes([n]): Data(gev + b"x", b"", 0, 17, 16) for n, gev in enumerate(mds.gevs(16)[:16])
    }
    data, keys = blocks._encoded(symbols), blocks.join_keys(symbols)
    index = database.one("SELECT sql FROM sqlite_master WHERE name = 'by_digest'")
    database.run("DROP INDEX by_digest")
    for file in range(-(-count // GENERATIONS_EACH)):
        layout = Layout(GENERATIONS_EACH * 128_000, 16)
        version = cache.rows.version(names.versioned(names.parse(f"/d/large/{file}"), 1), layout)
        packets = sealed(rng.randbytes(32 * GENERATIONS_EACH), version.id)
        database.run("INSERT INTO metadata VALUES (?, ?)", (version.id, packets))
        version.signed_bytes, totals.signed = len(packets) - 8, totals.signed + len(packets) - 8
        ids = [database.new_id() for _ in range(GENERATIONS_EACH)]
        many = database._connection.executemany
        many(
            "INSERT INTO blocks VALUES (?, randomblob(33), 1, 128000, ?, NULL, NULL)",
            ((i, keys) for i in ids),
        )
        many("INSERT INTO symbols (id, data) VALUES (?, ?)", ((i, sealed(data, i)) for i in ids))
        totals.items, totals.stored = totals.items + len(ids), totals.stored + layout.size
        for number in range(version.extent_count):
            extent = cache.index.add_extent(version, number)
            extent.blocks = ids[number * EXTENT :][:EXTENT]
            cache.rows._hold(extent, symbols, (1 << EXTENT) - 1, is_held=True)
            cache.intake.prefetch(version.name, range(extent.first, extent.first + 1))
        cache.index.trim()
        cache.commit()
    database.run(index)


def fill(folder: Path, contents: int, generations: int) -> float:
    """Returns the CPU time of taking the contents in."""
    cache, started = Cache(Database(folder)), time.process_time()
    cache.configure(CAPACITY, True)
    add_contents(cache, contents)
    seconds = time.process_time() - started
    add_generations(cache, generations) if generations else None
    cache.close()
    return seconds


def has(port: int, numbers: list[int]) -> bool:
    """Whether the router gives all these contents from its cache."""
    with suppress(OSError), socket.create_connection(("127.0.0.1", port)) as face:
        stream = face.makefile("rb")
        for versioned, plain, _ in map(tiny, numbers):
            face.sendall(make_interest(local.run_name(versioned, 0, 1), os.urandom(4)))
            head = stream.read(local.HEAD_BYTES)
            if not stream.read(local.size_at(head, 0) - local.HEAD_BYTES).endswith(plain):
                return False
        return True
    return False


def until_idle(pid: int) -> None:
    """Its table has all gone to the controller. The probe and the scrubber take a tenth."""
    while psutil.Process(pid).cpu_percent(2) > 20:
        pass


def longest_pause(site: Edge, work: Callable[[], object]) -> str:
    with ThreadPoolExecutor(1) as pool:
        probing, started = pool.submit(longest_round_trip, site.port, stop := Event()), time.time()
        try:
            work()
        finally:
            stop.set()
        return f"{1000 * probing.result():.0f} ms in {time.time() - started:.0f} s"


def measure(contents: int, generations: int = 0, *, last: str = "") -> dict[str, str]:
    with scratch() as daemons:
        site = Edge(daemons, CAPACITY, {"file": b"x"}, broker="mosquitto")
        site.stop("edge")
        seconds = fill(site.cache_dir, contents, generations)
        site.start("edge")
        wait_for(lambda: has(site.port, [0]))
        site.stop("edge", is_clean=False)
        wait_for(lambda: not site.status()["routers"]["edge"]["alive"])
        started = time.monotonic()
        site.start("edge")
        wait_for(lambda: has(site.port, [contents - 1]))
        pid, restart = site.running["edge"].pid, time.monotonic() - started
        row = {"contents": f"{contents:,}", "generations": f"{generations + contents:,}"}
        row |= {"to fill, CPU": f"{seconds:.0f} s", "on disk": f"{site.disk_bytes() / 1e6:,.0f} MB"}
        row["to the first hit"] = f"{restart:.1f} s"
        row["pause, telling the controller"] = longest_pause(site, lambda: until_idle(pid))
        row["CPU until then"] = f"{cpu_seconds(pid):.0f} s"
        assert has(site.port, Random(0).choices(range(contents), k=READS))
        row["pause, scrubbing"] = longest_pause(site, lambda: time.sleep(10))
        if last:
            row[f"pause, {last}"] = longest_pause(site, lambda: LAST[last](site))
        return row | {"most memory": f"{peak_memory(pid) / 1e6:.0f} MB"}


def evict(site: Edge) -> None:
    scenario = json.loads((file := site.folder / "s.json").read_text())
    scenario["router"][0]["cache"] = 1
    file.write_text(json.dumps(scenario))
    site.until(lambda status: status["routers"]["edge"]["cached_contents"] == 0, 600)


def purge(site: Edge) -> None:
    done = site.order("purge", "/d/old", "--wait", timeout=600)
    assert done.returncode == 0, done.stderr
    assert site.status()["routers"]["edge"]["cached_contents"] == 0


LAST = {"evicting all": evict, "purging all": purge}

if __name__ == "__main__":
    most, terabyte = [*map(int, sys.argv[1:]), *(1_000_000, 7_812_500)[len(sys.argv) - 1 :]]
    results = [measure(most // 10, last=last) for last in LAST]
    results = [results[0] | results[1], measure(most), measure(1_000, terabyte)]
    labels = dict.fromkeys(label for result in results for label in result)
    print_table(
        ["", *[">"] * len(results)], [[k, *(r.get(k, "") for r in results)] for k in labels]
    )
