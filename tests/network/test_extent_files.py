"""Large contents lie in files beside the index, and a gateway takes them from there."""

import errno
import os
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest

from ndnweave.control.orders import Order
from ndnweave.router.cache.database import Database
from ndnweave.router.cache.files import Files
from ndnweave.scenario.model import Content

from rig.faults.disks import Disk, Holdings, lose_unsynced, rot
from rig.faults.readers import Read
from rig.memory import MemoryFile, MemoryNetwork
from rig.scenarios import line
from rig.survival import mesh

SIZE, EXTENT, HEAD = 5_500_001, 4_096_000, 32


@pytest.fixture
def network(tmp_path):
    scenario = line("edge", "origin", caches={"edge": 10**8}, demand=False)
    scenario = replace(scenario, contents=(Content("/f", ("origin",), SIZE),))
    network = MemoryNetwork(scenario, disks=tmp_path, routes_only=True)
    network.fetch("edge", "/f")
    network.clock.run(2)
    return network


def read(network):
    """The bytes that came from the origin, and whether any came from an extent file."""
    before, client = network.tallies().total(), Read(network, "edge", "/f", lambda client: None)
    network.clock.until(lambda: client.outcome)
    assert client.output.getvalue() == network.files["/f"].data
    network.clock.run(2)
    return network.tallies().total() - before, client._sink.places > 0


def sizes(network):
    return sorted(file.stat().st_size - HEAD for file in network.disks.glob("edge/extents/*"))


def restart(network, meanwhile):
    network.kill_router("edge")
    meanwhile(network.disks / "edge")
    network.start_router("edge")
    network.until_ready()


def test_each_extent_has_a_file_until_it_is_purged(network):
    assert (sizes(network), read(network)) == ([1_404_016, EXTENT], (0, True))
    network.broker.publish(Order(token="", action="purge", name="/"))
    network.clock.run(3)
    assert sizes(network) == []


@pytest.mark.parametrize(
    ("harm", "refetched"),
    [
        (lambda file: rot(file.parents[1]), 128_000),
        (lambda file: os.truncate(file, EXTENT - 128_000), 256_000),
        (lambda file: file.unlink(), EXTENT),
        (lambda file: file.write_bytes(bytes(HEAD) + file.read_bytes()[HEAD:]), 0),
    ],
    ids=["rot", "cut", "gone", "no mark"],
)
def test_damage_to_a_file_costs_its_generations_and_leaves_nothing_behind(network, harm, refetched):
    harm(network.disks / "edge/extents/1")
    assert [read(network)[0] for _ in range(2)] == [refetched, 0]
    assert sum(sizes(network)) == SIZE + 15


def test_the_room_of_generations_that_an_edit_ended_comes_back(network):
    old = network.files["/f"].data
    network.files["/f"] = MemoryFile(bytes(3_840_000) + old[3_840_000:], 16, 1)
    network.offer("origin", network.files)
    network.clock.run(2)
    assert read(network)[0] <= 3_840_000
    network.clock.jump(86_400)
    network.clock.run(5)
    assert sum(sizes(network)) == network.cache("edge").database.totals.stored <= SIZE + 15
    assert read(network) == (0, True)


def test_files_that_no_commit_knows_go_at_the_start(network):
    restart(network, lambda home: [(home / f"extents/{n}").write_text("x") for n in (3, 4)])
    assert (len(sizes(network)), read(network)) == (2, (0, True))
    restart(network, lambda home: [file.unlink() for file in home.glob("cache.sqlite*")])
    assert sizes(network) == []


def test_the_files_outlast_a_damaged_index(network):
    def damage(home):
        with closing(sqlite3.connect(home / "cache.sqlite")) as connection, connection:
            connection.execute("UPDATE notes SET value = x'00' WHERE key = 'totals'")

    restart(network, damage)
    assert (read(network), list(network.disks.glob("edge/damaged*"))) == ((0, True), [])


def test_a_reader_who_cannot_open_the_files_gets_copies(network):
    (network.disks / "edge").rename(network.disks / "elsewhere")
    assert read(network) == (0, False)


def test_a_lack_of_descriptors_is_no_evidence_against_the_disk(network, monkeypatch):
    def fail(*arguments):
        raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))

    with monkeypatch.context() as patch:
        patch.setattr(Files, "_opened", fail)
        network.fetch("edge", "/f")
        network.clock.run(5)
    assert (read(network), network.cache("edge").room.limit) == ((0, True), None)


def test_what_no_file_will_take_stays_in_the_index(network):
    def block(home):
        shutil.rmtree(home)
        home.mkdir()
        (home / "extents").symlink_to("nowhere")

    restart(network, block)
    assert [read(network) for _ in range(2)] == [(SIZE + 15, False), (0, False)]


@pytest.mark.parametrize("is_safeguarded", [True, False])
def test_a_power_cut_spares_synced_rows_that_have_just_moved_to_a_new_file(
    tmp_path, monkeypatch, is_safeguarded
):
    synced, home = {}, tmp_path / "r1"
    monkeypatch.setattr(MemoryNetwork, "database_of", lambda _, n: Disk(tmp_path / n, (), synced))
    network = MemoryNetwork(mesh(1, None, 10**8, told=False), disks=tmp_path)
    network.fetch("r1", "/d/f0")
    network.clock.run(2)
    cache, version = network.cache("r1"), network.files["/d/f0"].manifest.version
    if not is_safeguarded:
        monkeypatch.setattr(Database, "on_filed", lambda *arguments: None)
    cache.database.run("INSERT INTO spoiled SELECT DISTINCT file FROM symbols")
    assert cache.rows.blocks.payloads.compact()
    cache.commit()
    network.kill_router("r1")
    lose_unsynced(home, synced)
    assert Holdings([home]).survives("/d/f0", version) == is_safeguarded
