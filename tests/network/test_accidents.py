"""Accidents to protected content, one at a time, on the fault simulator's network."""

from dataclasses import replace
from random import Random

import pytest

from ndnweave.control.fields import TOMBSTONE_SECONDS
from ndnweave.control.messages import Purge
from ndnweave.controller.state import protection
from ndnweave.errors import Failure
from ndnweave.retrieval.download import Fetched
from ndnweave.retrieval.queries import Absent
from ndnweave.router.cache.cache import Cache
from ndnweave.scenario.model import Content
from ndnweave.wire import names

from rig.faults.accidents import Accidents
from rig.faults.disks import Holdings, rot, symbols_in
from rig.faults.network import ROOMY, FaultyNetwork, Shape
from rig.faults.promises import Promises
from rig.memory import MemoryFile
from rig.survival import mesh, protected, until_protected

TEN = [f"/d/f{number}" for number in range(10)]


class Estate:
    """Ten protected files of one server, in four caches."""

    def __init__(self, home, has_state=True):
        shape = Shape(mesh(4, 1, ROOMY, files=0), 2, {"r0": ("/d", has_state)})
        self.network = network = FaultyNetwork(shape, 0, home)
        self.promises, self.origin = Promises(network), network.origins["r0"]
        for name in TEN:
            self.write(name)
        Accidents(network, self.promises, Random(0)).repair_all()
        network.clock.until(lambda: network.state and len(network.state.losses) == len(TEN))
        self.settle()

    def write(self, name):
        self.promises.on_write(name, data := self.network.rng.randbytes(20_000))
        self.origin.write(name, data)

    def settle(self, seconds=10):
        self.network.clock.run(seconds)
        until_protected(self.network).clock.run(1)

    def read(self, name):
        return self.read_at("r0", name)

    def read_at(self, router, name):
        """Its bytes, or why there are none."""
        read = self.promises.read(router, name)
        self.network.clock.until(lambda: read.outcome)
        return read.output.getvalue() if isinstance(read.outcome, Fetched) else read.outcome

    def has_all(self):
        return {name: self.read(name) for name in self.origin.files} == self.origin.files

    def held(self):
        return Holdings([self.network.disks / cache for cache in self.network.caches]).versions()

    def holder_of(self, name):
        return next(iter(self.network.placement.contents[name].placement))

    def restart_control_plane(self):
        self.network.kill_controller()
        self.network.broker.crash()
        self.network.broker.up = True
        self.network.start_controller()


@pytest.fixture
def estate(request, tmp_path):
    made = Estate(tmp_path, getattr(request, "param", True))
    yield made
    made.network.close()


def fix_chunks(network, chunks):
    contents = tuple(Content(name, ("r0",), 20_000, chunks, protect=1) for name in TEN)
    network.follow(replace(network.scenario, contents=contents))


@pytest.mark.parametrize("is_controller_new", [False, True])
def test_a_server_that_has_yet_to_hear_the_scenarios_chunks_ends_nothing(estate, is_controller_new):
    network, before = estate.network, estate.held()
    fix_chunks(network, 2)
    estate.settle()
    network.kill_server("r0")
    network.chunks = 3
    network.start_server("r0")
    estate.restart_control_plane() if is_controller_new else None
    network.clock.run(20)
    network.kill_server("r0")
    estate.settle()
    assert (estate.held(), estate.has_all()) == (before, True)


def test_a_copy_counts_once_the_scenario_has_its_chunks(estate):
    network, before = estate.network, estate.held()
    fix_chunks(network, 2)
    network.kill_server("r0")
    network.chunks = 3
    network.start_server("r0")
    network.clock.run(10)
    fix_chunks(network, 3)
    estate.settle()
    assert (len(estate.held() - before), len(estate.held()), network.state.orphans) == (10, 10, 0)


@pytest.mark.parametrize("leaves_folder", [True, False])
def test_a_folder_that_goes_under_a_live_server_is_an_outage(estate, leaves_folder, caplog):
    estate.origin.unmount(leaves_folder)
    estate.settle()
    assert "10 files" in estate.network.state.servers["at-r0"].outage
    assert "Nothing is deleted" in caplog.text
    samples = {sample[0]: sample[3] for sample in estate.origin.server.samples()}
    assert (samples["source_outage"], samples["missing"], estate.has_all()) == (True, 10, True)
    estate.origin.mount()
    estate.settle()
    assert (estate.network.state.servers["at-r0"].outage, estate.network.state.orphans) == (None, 0)


@pytest.mark.parametrize("estate", [True, False], indirect=True, ids=["state", "no state"])
def test_nine_files_stay_when_one_is_restored_to_an_empty_disk_until_they_are_purged(estate):
    network = estate.network
    network.kill_server("r0")
    estate.origin.unmount(leaves_folder=True)
    network.start_server("r0")
    network.clock.run(10)
    estate.origin.put(TEN[0])
    estate.settle(30)
    assert (estate.has_all(), network.state.orphans) == (True, 9)
    assert type(estate.read("/d/f1x")) is (Failure if estate.origin._state else Absent)
    estate.origin.ever_deleted.update(TEN)
    network.broker.publish(Purge(name="/d", token="t"))
    estate.settle(2)
    assert [(done.ended, done.published) for done in network.state.purged] == [(9, 1)]
    assert {name for name, _ in estate.held()} == {TEN[0]}
    assert {type(estate.read(name)) for name in (TEN[1], "/d/f1x")} == {Absent}


@pytest.mark.parametrize("leaves_folder", [True, False])
def test_a_file_that_went_with_its_disk_before_it_was_published_is_unknown(estate, leaves_folder):
    origin, unseen = estate.origin, ["/d/new", "/d/sub/new"]
    origin.delete(TEN[0])
    estate.settle(1)
    for name in unseen:
        estate.write(name)
    origin.unmount(leaves_folder)
    estate.settle()
    assert [type(estate.read(name)) for name in (*unseen, TEN[0])] == [Failure, Failure, Absent]
    origin.mount()
    estate.settle()
    assert (estate.has_all(), type(estate.read("/d/never"))) == (True, Absent)


def test_protected_rows_outlast_smaller_caches_with_no_server(estate, caplog):
    network = estate.network
    network.close()
    network.resize(5_000)
    for router in network.names:
        network.start_router(router)
    network.clock.run(40)
    assert (estate.has_all(), network.state.protected) == (True, False)
    assert any(status.excess_bytes for status in network.statuses().values())
    assert "protected rows exceed the capacity" in caplog.text


def test_unprotected_rows_make_way_for_protected_ones(tmp_path):
    scenario = mesh(3, 0, 1_000_000, 96_000, 2, files=1, told=False)
    others = tuple(Content(f"/d/other{n}", ("r0",), 96_000, 2) for n in range(4))
    scenario = replace(scenario, contents=scenario.contents + others, protect=None)
    network = protected(scenario, disks=tmp_path)
    for content in others:
        for router in ("r1", "r2", "r3"):
            network.fetch(router, content.name)
    assert any(len(held) > 1 for held in network.cached().values())
    network.kill_server("r0")
    for router in ("r1", "r2", "r3"):
        network.kill_router(router)
    network.follow(scenario.with_caches({"r0": 0} | dict.fromkeys(("r1", "r2", "r3"), 48_000)))
    for router in ("r1", "r2", "r3"):
        network.start_router(router)
    network.clock.run(10)
    assert all(
        s.cached_bytes <= max(48_000, s.cached_bytes - s.unplanned_bytes)
        for s in network.statuses().values()
    )
    assert network.fetch("r0", "/d/f0").outcome.last_known


@pytest.mark.parametrize("days", [0, 45])
def test_what_ended_while_a_cache_was_down_never_comes_back(estate, days):
    network, away = estate.network, estate.holder_of(TEN[0])
    deleted, replaced = [n for n in TEN if away in network.placement.contents[n].placement][:2]
    network.kill_router(away)
    estate.origin.delete(deleted)
    estate.write(replaced)
    estate.settle()
    network.kill_server("r0")
    network.clock.jump(days * 86_400)
    for _ in range(2):
        estate.restart_control_plane()
        estate.settle()
    network.start_router(away)
    estate.settle()
    assert (estate.has_all(), isinstance(estate.read(deleted), bytes)) == (True, False)
    versions = {(n, estate.promises.written[n][data]) for n, data in estate.origin.files.items()}
    assert estate.held() == versions
    has_expired = days * 86_400 > TOMBSTONE_SECONDS
    assert {not network.cache(at).tombstones.after(b"", 1) for at in network.routers} == {
        has_expired
    }


@pytest.mark.parametrize("keeps_size", [False, True], ids=["cut", "zeroed"])
def test_torn_rows_are_found_and_healed(estate, keeps_size):
    network, torn = estate.network, estate.holder_of(TEN[0])
    network.kill_server("r0")
    network.kill_router(torn, is_clean=True)
    whole = (file := network.disks / torn / "cache.sqlite").read_bytes()
    file.write_bytes(whole[:-20_000] + bytes(20_000 * keeps_size))
    assert len(list(symbols_in(file.parent))) > 0
    network.start_router(torn)
    estate.settle()
    estate.promises.learn()
    network.kill_router(next(cache for cache in network.caches if cache != torn))
    assert (estate.has_all(), set(network.state.losses.values()) >= {1}) == (True, True)


def test_the_slow_check_finds_rot_that_nobody_reads(estate):
    network, rotten = estate.network, estate.holder_of(TEN[0])
    rot(network.disks / rotten)
    estate.settle(40)
    estate.promises.learn()
    assert network.statuses()[rotten].damaged_symbols in (1, 2)


def test_a_full_disk_is_reported_and_planned_around_until_it_has_room(estate):
    network, full = estate.network, estate.holder_of(TEN[0])
    network.full.add(network.disks / full)
    for name in TEN:
        estate.write(name)
    estate.settle(20)
    estate.promises.learn()
    assert network.statuses()[full].disk_error == "No space left on device"
    assert not any(full in content.placement for content in network.placement.contents.values())
    network.full.clear()
    estate.settle(20)
    assert (network.statuses()[full].disk_error, network.cache(full).room.limit) == (
        None,
        None,
    )


def test_a_fact_that_could_not_be_written_is_written_later(estate):
    network, cache = estate.network, estate.holder_of(TEN[0])
    network.full.add(network.disks / cache)
    estate.origin.delete(TEN[0])
    network.clock.run(8)
    assert network.cache(cache).tombstones.stamp(names.parse(TEN[0]))
    network.full.clear()
    network.clock.run(2)
    network.kill_router(cache)
    assert Cache(network.database_of(cache)).tombstones.stamp(names.parse(TEN[0]))


def test_a_deletion_from_a_healthy_source_reaches_all_caches_at_once(estate):
    estate.origin.delete(TEN[0])
    estate.network.clock.run(1)
    assert {name for name, _ in estate.held()} == set(TEN[1:])
    assert isinstance(estate.read(TEN[0]), Absent)


def publishing(count):
    network = protected(mesh(3, 1, 100_000_000, files=0))
    network.start_server("r0")
    network.files = {f"/d/f{n}": MemoryFile(b"%d" % n) for n in range(count)}
    network.offer("r0", network.files)
    return network


@pytest.mark.parametrize("limit", [20, pytest.param(None, marks=pytest.mark.exhaustive)])
def test_files_past_the_limit_of_protection_are_counted(limit, monkeypatch):
    monkeypatch.setattr(protection, "MOST_PROTECTED", limit := limit or protection.MOST_PROTECTED)
    network = publishing(limit + 7)
    for _ in range(300):
        network.clock.run(1)
        assert not network.state.protected
        if network.state.unprotected_contents == 7:
            break
    assert (network.state.unprotected_contents, network.state.protected_contents) == (7, limit)


@pytest.mark.parametrize("files", [300, pytest.param(1_000, marks=pytest.mark.exhaustive)])
def test_replacing_one_protected_file_costs_in_proportion_to_the_change(files):
    def cost(count):
        network = publishing(count)
        until_protected(network, 120).clock.run(5)
        network.broker.log.clear()
        network.files["/d/f0"] = MemoryFile(b"new")
        network.offer("r0", network.files)
        until_protected(network).clock.run(2)
        network.kill_server("r0")
        spent = sum(len(message.payload()) for message in network.broker.log)
        assert network.fetch("r1", "/d/f0").outcome.last_known
        return spent

    assert cost(files) < min(50_000, 1.2 * cost(120))


def test_a_deletion_just_after_a_disk_is_back_is_a_deletion(estate):
    """A scan finds the files before the periodic check finds the disk."""
    origin, folder = estate.origin, estate.origin._folder
    origin.unmount(leaves_folder=True)
    estate.network.clock.run(6)
    origin.mount()
    folder.rescan()
    while not folder.is_idle:
        folder.work()
    origin.delete(TEN[0])
    estate.settle()
    assert (estate.network.state.losses.keys(), folder.absences.outage) == (set(TEN[1:]), None)


def test_that_a_name_was_once_absent_is_no_evidence_that_it_is(estate):
    network = estate.network
    assert isinstance(estate.read_at("r1", "/d/new"), Absent)
    network.kill_router("r1")
    estate.write("/d/new")
    estate.settle()
    network.kill_server("r0")
    network.clock.run(3)
    network.start_router("r1")
    assert not isinstance(estate.read_at("r1", "/d/new"), Absent)


@pytest.mark.parametrize("estate", [False], indirect=True)
def test_a_router_that_missed_the_news_of_orphans_does_not_call_them_absent(estate):
    network = estate.network
    network.kill_router("r1")
    network.clock.run(1)
    network.kill_server("r0")
    estate.origin.unmount(leaves_folder=True)
    estate.origin.put(TEN[0])
    network.start_server("r0")
    estate.settle()
    network.kill_controller()
    network.start_router("r1")
    network.clock.run(3)
    assert estate.read_at("r1", TEN[0]) == estate.origin.files[TEN[0]]
    for _ in range(2):
        assert type(estate.read_at("r1", TEN[1])) is Failure
    assert isinstance(estate.read_at("r1", "/d/never"), Absent)


def test_a_file_that_is_deleted_with_the_broker_down_is_not_served_from_caches(estate):
    estate.network.broker.crash()
    estate.origin.delete(TEN[0])
    estate.network.clock.run(1)
    assert [type(estate.read_at("r1", TEN[0])) for _ in range(2)] == [Failure] * 2


def test_a_disk_that_stays_full_gets_no_new_rows_in_place_of_those_that_end(estate):
    """With three caches, the cheapest protection has a row at each."""
    network = estate.network
    network.kill_router("r3")
    estate.settle()
    network.full.add(network.disks / "r2")
    for name in TEN[:8]:
        estate.write(name)
        estate.settle(6)
        assert "r2" not in network.placement.contents[name].placement
