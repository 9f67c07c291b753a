"""Caches on disk."""

import errno
import os
import struct
import zlib
from dataclasses import replace
from random import Random

import pytest

from ndnweave import BadInput
from ndnweave.coding.layout import Layout
from ndnweave.router.store import rows
from ndnweave.router.store.folder import CacheFolder
from ndnweave.router.store.rows import DiskRow, rows_in
from ndnweave.testbed.experiments.traffic import Traffic
from ndnweave.wire.packets import coded_data

from rig.memory import MemoryFile, MemoryNetwork
from rig.rounds import rounds
from rig.scenarios import line, random_scenario, shrunk


def restart(network, name, meanwhile=lambda: None):
    network.kill_router(name)
    meanwhile()
    network.clock.run(3)
    network.start_router(name)
    network.until_ready()


def filled_at(network, name):
    return sum(flow.fill.obtained for flow in network.routers[name].tables.flows)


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
    (file,) = (tmp_path / "v3").glob("*.row")

    def damage():
        content = bytearray(file.read_bytes())
        if seed % 3 == 0:
            content[rng.randrange(1024 if seed % 2 else len(content))] ^= 1
        elif seed % 3 == 1:
            del content[rng.randrange(len(content)) :]
        else:  # two whole slots change places
            content[1034:17046] = content[9040:17046] + content[1034:9040]
        file.write_bytes(content)

    restart(network, "v3", damage)
    assert network.fetch("v1", "/demo/f1").outcome.repairs == 0
    assert filled_at(network, "v3") > 0
    assert network.cached()["v3"] == {"/demo/f1": 1}


def test_a_full_disk_costs_refills(tmp_path, monkeypatch, caplog):
    def full(descriptor, data, at):
        if at > 30_000:
            raise OSError(errno.ENOSPC, "")
        return write(descriptor, data[: 30_000 - at], at)

    write = os.pwrite
    monkeypatch.setattr(os, "pwrite", full)
    network = MemoryNetwork(
        line("edge", "origin", size=80_000, chunks=1, caches={"edge": 80_000}), disks=tmp_path
    )
    for refill in (80_000, 56_000):
        before = network.statuses()
        assert network.fetch("edge", "/file").outcome.repairs == 0
        assert Traffic(before, network.statuses()).payload.total() == refill
    assert caplog.text.count("No space left") == 1


def test_the_disk_is_held_to_the_capacity(tmp_path):
    network = MemoryNetwork(
        line("edge", "origin", chunks=4, caches={"edge": 50_000}), disks=tmp_path
    )
    (tmp_path / "edge/notes.txt").write_text("not ours")
    for version in range(1, 4):
        network.files["/file"] = MemoryFile(Random(version).randbytes(100_000), 4, version)
        network.offer("origin", network.files)
        network.until_ready()
        network.fetch("edge", "/file")
        network.clock.run(1)
        suffixes = sorted(path.suffix for path in (tmp_path / "edge").iterdir())
        assert suffixes == [".description", ".json", ".row", ".row", ".txt"]


def test_format_1_stays_readable_and_a_later_one_is_left_alone(tmp_path, monkeypatch):
    """The file is made here from the documented layout, so a change of format fails this test."""
    header = (b"ndnweave" + struct.pack("!HQHH", 1, 6, 2, 4) + b"stem").ljust(1020, b"\0")
    symbol = b"\1\2abc"
    seal = zlib.crc32(b"stem" + bytes(8) + symbol).to_bytes(4)
    file = DiskRow(CacheFolder(tmp_path), b"stem", Layout(6, 2)).file
    file.write_bytes(header + zlib.crc32(header).to_bytes(4) + b"\1" + seal + symbol)
    (row,) = rows_in(CacheFolder(tmp_path))
    assert (file.name[:8], row.get(0).content) == ("919a11f9", symbol)
    with monkeypatch.context() as later:
        later.setattr(rows, "FORMAT", 2)
        row.put(0, coded_data(b"", symbol, 2))
    with pytest.raises(BadInput, match="has format 2"):
        list(rows_in(CacheFolder(tmp_path)))
    assert file.exists()
