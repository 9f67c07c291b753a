"""Cache folders of format 1. They are made here from its layout, with none of the router's code."""

import os
import shutil
import sqlite3
import struct
import zlib
from contextlib import closing
from hashlib import sha256
from itertools import count
from pathlib import Path
from random import Random

import pytest

from ndnweave import BadInput, Failure
from ndnweave.coding import mds
from ndnweave.coding.codec import encode, split
from ndnweave.router.cache import migration
from ndnweave.router.cache.cache import Cache
from ndnweave.wire import names
from ndnweave.wire.packets import make_data
from ndnweave.wire.published import METADATA_FRESHNESS, metadata_content

from rig.faults.disks import Disk, symbols_in
from rig.memory import MemoryFile, UnsyncedDatabase, kill

FILES = {
    f"/f{n}": MemoryFile(Random(n).randbytes(size), 2)
    for n, size in enumerate((5, 150_001, 40_000))
}
ROWS = 0, 77


def sealed(record):
    return record + zlib.crc32(record).to_bytes(4)


def versioned(name):
    return names.versioned(names.parse(name), FILES[name].manifest.version)


def write_row(folder, name, number, format_=1):
    file, gev = FILES[name], mds.gevs(2)[number]
    prefix, generations = names.of_row(versioned(name), gev), range(file.layout.generations)
    head = b"ndnweave" + struct.pack("!HQHH", format_, len(file.data), 2, len(prefix)) + prefix
    symbols = [encode(gev, split(file.read(g), 2)) for g in generations]
    slots = (zlib.crc32(prefix + g.to_bytes(8) + s).to_bytes(4) + s for g, s in enumerate(symbols))
    path = folder / f"{sha256(prefix).hexdigest()[:32]}.row"
    path.write_bytes(sealed(head.ljust(1020, b"\0")) + b"\1" * len(symbols) + b"".join(slots))
    return path


@pytest.fixture
def folder(tmp_path):
    """/f1 is protected, and /f2 has no signed metadata, as under release 0.1."""
    (folder := tmp_path / "cache").mkdir()
    for name, file in FILES.items():
        for number in ROWS:
            write_row(folder, name, number)
        discovery = names.parse(name) + names.METADATA + names.segment(0)
        content = metadata_content(versioned(name), file.manifest)
        packet = make_data(discovery, content, METADATA_FRESHNESS, ours=True)
        head = b"ndnweave" + struct.pack("!H?Q", 1, name == "/f1", 1234)
        (folder / f"{name[1:]}.description").write_bytes(sealed(head + packet))
    (folder / "f2.description").unlink()
    gone = names.parse("/gone")
    log = sealed(b"ndnweave\0\1") + sealed(struct.pack("!QH", 99, len(gone)) + gone)
    (folder / "tombstones").write_bytes(log)
    (folder / "servers.json").write_text('{"s": {"router": "r", "prefixes": ["/"]}}')
    return folder


def check_whole(folder):
    cache = Cache(UnsyncedDatabase(folder))
    protected = cache.index.version(versioned("/f1"))
    assert (protected.stamp, [row.is_protected for row in protected.rows.values()]) == (
        1234,
        [True] * 2,
    )
    assert (cache.tombstones.stamp(names.parse("/gone")), cache.database.totals.whole_rows) == (
        99,
        6,
    )
    assert '"prefixes"' in cache.database.note("servers")
    assert cache.rows.policy.planned + cache.rows.policy.unplanned == cache.database.totals.stored
    cache.close()
    assert set(os.listdir(folder)) <= {"cache.sqlite", "clean"}
    found = {
        name: (described, sorted(symbols)) for name, _, _, described, symbols in symbols_in(folder)
    }
    for name, file in FILES.items():
        symbols = (
            (g, gev, encode(gev, split(file.read(g), 2))[2:])
            for g in range(file.layout.generations)
            for gev in map(mds.gevs(2).__getitem__, ROWS)
        )
        assert found[versioned(name)] == (name != "/f2", sorted(symbols))


def test_it_opens_whole(folder):
    check_whole(folder)


class Killed(BaseException):
    pass


def test_a_kill_at_any_step_loses_nothing(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(migration, "_BATCH_BYTES", 40_000)
    for last in count():
        copy, steps = shutil.copytree(folder, tmp_path / f"copy{last}"), count()
        cache = Cache.__new__(Cache)

        def step(action, steps=steps, last=last):
            def run(*arguments, **options):
                if next(steps) == last:
                    raise Killed
                return action(*arguments, **options)

            return run

        with monkeypatch.context() as patch:
            for owner, name in ((Path, "unlink"), (os, "truncate"), (UnsyncedDatabase, "commit")):
                patch.setattr(owner, name, step(getattr(owner, name)))
            try:
                cache.__init__(UnsyncedDatabase(copy))
                break
            except Killed:
                pass
        kill(cache)
        check_whole(copy)
    assert last > 20


def test_a_large_row_shrinks_as_it_moves(folder, monkeypatch):
    monkeypatch.setattr(migration, "_BATCH_BYTES", 40_000)
    row, sizes, commit = write_row(folder, "/f1", 0), set(), UnsyncedDatabase.commit
    spy = lambda self: (sizes.add(row.exists() and row.stat().st_size), commit(self))[1]  # noqa: E731
    monkeypatch.setattr(UnsyncedDatabase, "commit", spy)
    check_whole(folder)
    assert len(sizes) > 3


def test_a_full_disk_stops_it_with_nothing_lost(folder):
    database = Disk(folder, {folder})
    database.commit = UnsyncedDatabase.commit.__get__(database)
    with pytest.raises(Failure, match=r"cannot migrate .*No space left"):
        Cache(database)
    database.close()
    check_whole(folder)


def test_a_torn_row_loses_only_its_damaged_symbols(folder):
    row = write_row(folder, "/f1", 0)
    row.write_bytes(row.read_bytes()[:-1])
    (folder / "junk.row").write_bytes(b"junk")
    Cache(UnsyncedDatabase(folder)).close()
    assert sorted(len(symbols) for *_, symbols in symbols_in(folder)) == [2, 6, 19]


def test_a_later_format_is_left_alone(folder, tmp_path):
    write_row(folder, "/f0", 5, format_=2)
    before = set(os.listdir(folder))
    with pytest.raises(BadInput, match="has format 2"):
        Cache(UnsyncedDatabase(folder))
    assert before <= set(os.listdir(folder))
    with closing(sqlite3.connect(tmp_path / "cache.sqlite")) as later:
        later.execute("PRAGMA user_version = 3")
    with pytest.raises(BadInput, match="has format 3"):
        Cache(UnsyncedDatabase(tmp_path))
