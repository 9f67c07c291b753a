"""Caches on disk."""

import os
import sqlite3
from contextlib import closing
from dataclasses import replace
from random import Random

import pytest

from ndnweave.coding.codec import encode, split
from ndnweave.control.orders import Order
from ndnweave.router.cache import index
from ndnweave.router.cache.cache import Cache
from ndnweave.router.cache.database import Database
from ndnweave.scenario.model import Content
from ndnweave.testbed.experiments.traffic import Traffic
from ndnweave.wire import names

from rig.faults.disks import Disk, Holdings, files_in, rot, symbols_in
from rig.memory import MemoryFile, MemoryNetwork
from rig.rounds import rounds
from rig.scenarios import line, random_scenario, shrunk
from rig.survival import mesh, protected


def restart(network, name, meanwhile=lambda: None, is_clean=False):
    network.clock.run(0.2)
    network.kill_router(name, is_clean)
    meanwhile()
    network.clock.run(3)
    network.start_router(name)
    network.until_ready()


def filled_at(network, name):
    return sum(flow.fill.obtained for flow in network.routers[name].tables.flows)


def site(sizes, capacity, disks, **settings):
    """A cache with no plan in front of the files /f0, /f1 and so on."""
    contents = tuple(Content(f"/f{n}", ("origin",), size) for n, size in enumerate(sizes))
    scenario = replace(
        line("edge", "origin", caches={"edge": capacity}, demand=False), contents=contents
    )
    return MemoryNetwork(scenario, disks=disks, routes_only=True, **settings)


def from_origin(network, *wanted, **options):
    before = network.tallies().total()
    for name in wanted:
        network.finish(
            [network.begin("edge", name if isinstance(name, str) else f"/f{name}", **options)]
        )
    return network.tallies().total() - before


def disk_bytes(folder):
    return sum(file.stat().st_size for file in files_in(folder))


@pytest.fixture(params=["memory", "disk"])
def disks(request, tmp_path):
    return tmp_path if request.param == "disk" else None


@pytest.mark.parametrize("coding", ["deterministic", "random"])
@pytest.mark.parametrize("seed", rounds([0, 1, 2, 3, 4, 6, 7, 8], 2))
def test_after_a_restart_a_router_refetches_nothing(tmp_path, seed, coding):
    """Long enough for the controller to plan around the router meanwhile."""
    scenario = random_scenario(seed)
    scenario = replace(scenario, routers=tuple(replace(r, cache=70_000) for r in scenario.routers))
    network = MemoryNetwork(scenario, seed, disks=tmp_path, coding=coding)
    network.round()
    name, cached = max(network.cached().items(), key=lambda pair: sum(pair[1].values()))
    restart(network, name)
    assert network.cached()[name] == cached
    network.round()
    assert filled_at(network, name) == 0


@pytest.mark.parametrize("seed", range(12))
def test_a_damaged_file_costs_a_refill_and_never_a_wrong_byte(tmp_path, seed):
    network, rng = MemoryNetwork(shrunk("three-caches"), disks=tmp_path), Random(seed)
    network.round()
    file = tmp_path / "v3/cache.sqlite"

    def damage():
        content = bytearray(file.read_bytes())
        if seed % 3 == 0:
            return rot(file.parent)
        if seed % 3 == 1:
            del content[rng.randrange(len(content) - 16_384) :]
        else:  # two pages change places
            content[-16_384:] = content[-8192:] + content[-16_384:-8192]
        return file.write_bytes(content)

    restart(network, "v3", damage, is_clean=True)
    assert network.fetch("v1", "/demo/f1").outcome.repairs == 0
    assert filled_at(network, "v3") > 0
    assert network.cached()["v3"] == {"/demo/f1": 1}


@pytest.mark.parametrize("seed", rounds(range(20), 3))
def test_a_cache_recovers_from_a_bad_page_among_those_of_its_index(tmp_path, seed):
    network = site([20_000] * 200, 10**7, tmp_path)
    from_origin(network, *range(200))

    def damage():
        with (tmp_path / "edge/cache.sqlite").open("r+b") as file:
            file.seek(8192 * Random(seed).randrange(1, 30))
            file.write(Random(seed).randbytes(8192))

    restart(network, "edge", damage, is_clean=True)
    first = from_origin(network, *range(200))
    network.clock.run(2)
    assert from_origin(network, *range(200)) <= 20_000 * bool(first)
    assert sorted(os.listdir(tmp_path / "edge")) == ["cache.sqlite", "cache.sqlite-wal"]


def test_a_damaged_index_is_kept_until_its_protected_rows_have_been_saved(tmp_path):
    network, folder = protected(mesh(1, 0, told=False), disks=tmp_path), tmp_path / "r1"
    network.kill_router("r1", is_clean=True)
    with closing(sqlite3.connect(folder / "cache.sqlite")) as connection, connection:
        connection.execute("UPDATE notes SET value = x'00' WHERE key = 'totals'")
    for full, whole in (({folder}, 0), ({folder}, 0), (set(), 4)):
        cache = Cache(Disk(folder, full))
        assert (cache.database.totals.whole_rows, any(folder.glob("damaged-*"))) == (
            whole,
            not whole,
        )
        cache.close()
    assert Holdings([folder]).survives("/d/f0", network.files["/d/f0"].manifest.version)


def test_a_full_disk_costs_refills(tmp_path, caplog):
    network, full = (
        MemoryNetwork(
            line("edge", "origin", size=80_000, chunks=1, caches={"edge": 80_000}),
            start=False,
            disks=tmp_path,
        ),
        {tmp_path / "edge"},
    )
    network.database_of = lambda name: Disk(tmp_path / name, full)
    network.start()
    for refill in (80_000, 80_000):
        before = network.statuses()
        assert network.fetch("edge", "/file").outcome.repairs == 0
        assert Traffic(before, network.statuses()).payload.total() == refill
    assert caplog.text.count("No space left") == 1


def test_the_disk_is_held_to_the_capacity(tmp_path):
    network = MemoryNetwork(
        line("edge", "origin", size=6_000_000, chunks=4, caches={"edge": 3_000_000}), disks=tmp_path
    )
    (tmp_path / "edge/notes.txt").write_text("not ours")
    for version in range(1, 4):
        network.files["/file"] = MemoryFile(Random(version).randbytes(6_000_000), 4, version)
        network.offer("origin", network.files)
        network.until_ready()
        network.fetch("edge", "/file")
        assert 3_000_000 <= disk_bytes(tmp_path / "edge") + 100_000 < 1.25 * 3_000_000
    assert (tmp_path / "edge/notes.txt").read_text() == "not ours"


@pytest.mark.parametrize("count", [3_000, pytest.param(24_000, marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize("is_planned", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
def test_tiny_files_stay_within_a_quarter_above_the_capacity(tmp_path, count, is_planned):
    contents = tuple(Content(f"/d/{n}", ("origin",), 100) for n in range(count))
    capacity = 2_400_000 if count > 3_000 else 1_800_000
    scenario = replace(
        line("edge", "origin", caches={"edge": capacity}, demand=False), contents=contents
    )
    network = MemoryNetwork(scenario, disks=tmp_path, routes_only=not is_planned, period=1.0)
    for start in [*range(0, count, 100)] * (1 + is_planned):
        network.finish([network.begin("edge", each.name) for each in contents[start : start + 100]])
        network.clock.run(0.1)
        assert disk_bytes(tmp_path / "edge") < 1.25 * capacity
    assert disk_bytes(tmp_path / "edge") > 0.9 * capacity
    assert len(os.listdir(tmp_path / "edge")) == 2


def test_the_disk_gets_its_room_back_after_a_purge(tmp_path):
    network = site([10_000_000], 12_000_000, tmp_path)
    from_origin(network, 0)
    network.broker.publish(Order(token="", action="purge", name="/"))
    network.clock.run(3)
    assert disk_bytes(tmp_path / "edge") < 600_000


def test_a_hot_range_of_a_large_file_enters_a_full_cache(disks):
    network = site([12_000_000] + [200_000] * 10, 2_000_000, disks)
    from_origin(network, *list(range(1, 11)) * 2, 0)
    sizes = [from_origin(network, 0, generations=range(70, 73)) for _ in range(8)]
    assert (sizes[0], sizes[4:]) == (384_000, [0] * 4)


def test_a_file_of_many_extents_that_is_read_again_and_again_is_kept_in_part(tmp_path):
    network = site([3_000_000], 1_000_000, tmp_path)
    network.files["/f0"] = MemoryFile(network.files["/f0"].data, 1, 1)  # extents of 256 kB
    network.offer("origin", network.files)
    network.clock.run(1)
    assert [from_origin(network, 0) for _ in range(4)] == [3_000_000] + [2_000_000] * 3


@pytest.mark.parametrize("change", ["rename", "copy", "append", "edit"])
def test_a_changed_file_reuses_the_generations_that_it_shares(disks, change):
    network = site([1_280_000], 10**7, disks)
    from_origin(network, 0)
    old = network.files["/f0"].data
    data = {"append": old + b"x" * 1600, "edit": old[:500_000] + b"x" + old[500_001:]}.get(
        change, old
    )
    name = "/g" if data == old else "/f0"
    network.files = (network.files if change == "copy" else {}) | {name: MemoryFile(data, 16, 1)}
    network.offer("origin", network.files)
    network.clock.run(2)
    assert from_origin(network, name) == {"append": 1600, "edit": 128_000}.get(change, 0)
    assert network.cache("edge").database.totals.stored <= 1_280_000 + 128_000


def test_symbols_left_in_a_block_that_was_shared_keep_no_planned_row_out(disks):
    network = site([128_000], 10**6, disks)
    network.offer("origin", network.files | {"/copy": network.files["/f0"]})
    network.files["/copy"] = network.files["/f0"]
    assert from_origin(network, 0, "/copy") == 128_000
    cache = network.cache("edge")
    one, other = (cache.index.version(v.name) for v in cache.index.after(b"", b"", 2))
    cache.rows._remove(cache.index.extent(one, 0), [bytes([n]) for n in range(1, 16)], 1)
    cache.rows._remove(cache.index.extent(other, 0), list(other.rows), 1)
    assert cache.rows.surplus == 120_000
    cache.rows.mark(one, b"\0", is_planned=True)
    assert cache.intake._fits(990_000)
    assert not cache.intake._fits(993_000)
    if disks:
        network.clock.until(lambda: cache.database.totals.stored == 8_000, 60)


def test_the_bytes_of_a_deleted_file_go_first_and_within_a_day(disks):
    network = site([400_000] * 3, 900_000, disks)
    from_origin(network, 0, 0, 0, 1)
    network.offer("origin", {name: network.files[name] for name in ("/f1", "/f2")})
    network.clock.run(1)
    totals = network.cache("edge").database.totals
    assert (network.status("edge").cached_bytes, totals.unused) == (400_000, 400_000)
    assert from_origin(network, 2, 1, 2) == 400_000
    network.offer("origin", {})
    network.clock.run(1)
    assert totals.stored == totals.unused >= 800_000
    network.clock.jump(86_400)
    network.clock.run(2)
    assert totals.stored == 0


@pytest.mark.parametrize("is_clean", [True, False])
def test_eviction_state_survives_a_restart(tmp_path, is_clean):
    """The hot files are neither the oldest nor the newest."""
    network = site([50_000] * 60, 1_001_000, tmp_path)
    from_origin(network, *range(20), *list(range(5, 15)) * 5)
    network.clock.run(0 if is_clean else 6)
    restart(network, "edge", is_clean=is_clean)
    from_origin(network, *(n for n in range(20, 30) for _ in range(2)))
    assert from_origin(network, *range(5, 15), *range(20, 30)) == 0


def test_the_worst_extent_goes_though_it_is_not_in_memory(disks, monkeypatch):
    monkeypatch.setattr(index, "RESIDENT", 8)
    monkeypatch.setattr(index, "_RETIRED_AT_ONCE", 3)
    network = site([10_000] * 150, 1_000_000, disks)
    from_origin(network, *range(100), *list(range(50, 100)) * 4)
    from_origin(network, *(n for n in range(100, 140) for _ in range(2)))
    assert len(network.cache("edge").index.extents) <= 8
    assert from_origin(network, *range(50, 140)) == 0


@pytest.mark.parametrize("kills", [40, pytest.param(1000, marks=pytest.mark.exhaustive)])
def test_after_a_kill_at_any_moment_the_cache_opens_and_has_no_wrong_byte(
    tmp_path, monkeypatch, kills
):
    """A kill in the middle of a commit leaves a part of it in the log."""
    monkeypatch.setattr(Database, "LEAST_FILED", 100_000)
    rng, checked = Random(kills), 0
    network = site([rng.choice((300, 20_000, 400_000)) for _ in range(12)], 900_000, tmp_path)
    for _ in range(kills):
        clients = [network.begin("edge", name) for name in rng.sample(sorted(network.files), 3)]
        network.clock.run(rng.choice((0.004, 0.03, 0.25)) * rng.random())
        log = tmp_path / "edge/cache.sqlite-wal"
        network.kill_router("edge")
        network.start_router("edge")
        before = log.stat().st_size
        network.clock.run(rng.random())
        network.kill_router("edge")
        os.truncate(log, rng.randint(min(before, size := log.stat().st_size), size))
        for versioned, _, chunks, _, symbols in symbols_in(tmp_path / "edge"):
            file = network.files.get(names.uri(names.content_of(versioned)))
            for generation, gev, payload in symbols:
                assert gev + payload == encode(gev, split(file.read(generation), chunks))
                checked += 1
        network.start_router("edge")
        network.finish(clients)
        assert (network.cache("edge").starts, network.cache("edge").damaged) == (1, 0)
    assert checked > 10 * kills
