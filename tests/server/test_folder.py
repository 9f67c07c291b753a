"""What a server publishes of a folder, and when."""

import os
import shutil
import sqlite3
import sys
import threading
from contextlib import closing, contextmanager

import pytest

from ndnweave import BadInput
from ndnweave.server import hashing
from ndnweave.server.folder import Folder
from ndnweave.server.options import Options
from ndnweave.server.publication import Publication
from ndnweave.server.remote.state import RemoteState
from ndnweave.server.state import ServerState
from ndnweave.server.tree import Tree
from ndnweave.server.watch import Watch
from ndnweave.wire import listing, names
from ndnweave.wire.listing import Kind

from rig.folders import Followed, write
from rig.mounts import mounting
from rig.processes import wait_for


@pytest.fixture
def root(tmp_path):
    return write(tmp_path / "root", {"f": b"f" * 20_000})


@pytest.fixture
def reads(monkeypatch):
    """The file that each slice was read from."""
    paths, digests = [], hashing.digests

    def noting(path, *rest):
        paths.append(os.path.basename(path).decode())
        return digests(path, *rest)

    monkeypatch.setattr(hashing, "digests", noting)
    return paths


def test_what_is_left_out(root):
    write(root, {"sub/a b+#": b"x", ".hidden": b"x", ".z/.zarray": b"x", "../secret": b"x"})
    (root / "inside").symlink_to(root / "f")
    (root / "outside").symlink_to(root.parent / "secret")
    (root / "above").symlink_to(root.parent)
    (root / "loop").symlink_to(root / "loop")
    os.mkfifo(root / "pipe")
    usual = {"/p/f", "/p/inside", "/p/sub/a%20b%2B%23"}
    assert Followed(root).published.keys() == usual
    dotted = usual | {"/p/.hidden", "/p/.z/.zarray"}
    assert Followed(root, dotfiles=True).published.keys() == dotted


def test_the_servers_own_files_are_never_published(root):
    write(root, {"state/digests": b"x", "lab.key": b"x"})
    (root / "link").symlink_to(root / "lab.key")
    assert list(Followed(root, hidden=(root / "state", root / "lab.key")).published) == ["/p/f"]


def test_only_changed_files_are_read_again(root, reads):
    followed = Followed(root)
    write(root, {"g": b"g"})
    assert followed.look(root).keys() == {"/p/f", "/p/g"}
    assert reads == ["f", "g"]
    followed.folder.plan({names.parse("/p/f"): 7})
    assert followed.look()["/p/f"].layout.chunks == 7


def test_a_new_hard_link_never_withdraws_the_file(root):
    followed = Followed(root)
    version, followed.history = followed.published["/p/f"].manifest.version, []
    os.link(root / "f", root / "g")
    followed.look(root)
    states = [item for name, item in followed.history if name == names.parse("/p/f")]
    assert all(item.manifest.version == version for item in states)
    assert followed.published.keys() == {"/p/f", "/p/g"}


def kind_and_entries(followed, path):
    tree = Tree()
    for name, item in followed.items.items():
        tree.set(name, item)
    kind, entries, *_ = listing.decode(tree.listing(names.parse(path)))
    return kind, {entry.name: entry.kind for entry in entries}


def test_what_has_not_been_looked_at_or_cannot_be_published_is_not_called_absent(root, monkeypatch):
    write(root, {f"wide/{index}/deep/f": b"" for index in range(600)} | {"shut/f": b"", "x/y": b""})
    listdir = os.listdir
    monkeypatch.setattr(
        os, "listdir", lambda p: os.close(-1) if p.endswith(b"shut") else listdir(p)
    )
    followed = Followed(root, work=False, max_files=1)
    followed.step()
    assert kind_and_entries(followed, "/p/wide/99/deep") == (Kind.SCANNING, {})
    followed.look()
    assert kind_and_entries(followed, "/p/wide/99/none") == (Kind.ABSENT, {})
    assert kind_and_entries(followed, "/p/x") == (Kind.FOLDER, {b"y": Kind.REFUSED})
    assert kind_and_entries(followed, "/p")[1][b"shut"] == Kind.REFUSED


def test_a_change_that_keeps_size_and_time_is_seen(root):
    followed, before = Followed(root), (root / "f").stat()
    version = followed.published["/p/f"].manifest.version

    def rewrite():
        (root / "f").write_bytes(b"g" * 20_000)
        os.utime(root / "f", ns=(before.st_atime_ns, before.st_mtime_ns))
        return (root / "f").stat().st_ctime_ns != before.st_ctime_ns

    wait_for(rewrite)
    assert followed.look(root / "f")["/p/f"].manifest.version != version


def test_files_and_folders_take_each_others_place(root):
    followed = Followed(root)
    (root / "f").unlink()
    write(root, {"f/deep/x": b"x"})
    assert list(followed.look(root / "f/deep/x")) == ["/p/f/deep/x"]
    (root / "f").rename(root / "g")
    assert list(followed.look(root / "f", root / "g")) == ["/p/g/deep/x"]
    shutil.rmtree(root / "g")
    write(root, {"g": b"x"})
    assert list(followed.look(root / "g")) == ["/p/g"]


def test_a_large_file_gives_way_to_small_ones(root):
    with (root / "large").open("wb") as file:
        file.truncate(4 << 30)
    followed = Followed(root, work=False)
    followed.step()
    wait_for(lambda: followed.step() or followed.published)
    write(root, {"later": b"x"})
    followed.folder.look(os.fsencode(root / "later"))
    followed.step()
    assert followed.published.keys() == {"/p/f", "/p/later"}


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells who has a file open")
def test_a_file_is_not_published_while_its_writer_has_it_open(root):
    with (root / "slow").open("wb", buffering=0) as file:
        file.write(b"half")
        followed = Followed(root)
        assert list(followed.look(root / "slow")) == ["/p/f"]
        file.write(b" and half")
    assert wait_for(lambda: followed.look().get("/p/slow")).layout.size == 13


def test_a_file_must_settle(root):
    assert Followed(root, settle=1000).published == {}
    followed = Followed(root, settle=0.2)
    assert list(wait_for(followed.look)) == ["/p/f"]


def test_past_the_limit_files_are_refused_and_the_rest_stay(root, caplog):
    followed = Followed(root, max_files=2)
    write(root, {"a": b"x", "b": b"x", "c": b"x"})
    assert followed.look(root).keys() == {"/p/f", "/p/a"}
    assert len(followed.folder.refused) == 2
    assert caplog.text.count("the limit of 2 is reached (--max-files)") == 1
    (root / "f").unlink()
    followed.look(root / "f")
    assert followed.look().keys() == {"/p/a", "/p/b"}
    assert Options().max_files >= 1_000_000


def restarted(root):
    store = ServerState(root.parent)
    followed = Followed(root, store)
    store.close()
    return {name: found.manifest.wire for name, found in followed.published.items()}


def test_a_restart_reads_only_what_has_changed(root, reads):
    write(root, {"g": b"one", "empty": b""})
    first = restarted(root)
    write(root, {"g": b"other"})
    reads.clear()
    second = restarted(root)
    assert reads == ["g"]
    assert [name for name in first if first[name] != second[name]] == ["/p/g"]


def run_sql(root, statement):
    with closing(sqlite3.connect(root.parent / "digests.sqlite")) as database, database:
        database.execute(statement)


DAMAGE = {
    "noise": lambda root: (root.parent / "digests.sqlite").write_bytes(b"noise" * 1000),
    "cut short": lambda root: os.truncate(root.parent / "digests.sqlite", 5000),
    "a digest": lambda root: run_sql(
        root, "UPDATE files SET record = CAST(substr(record, 1, 37) || zeroblob(32) AS BLOB)"
    ),
    "the schema": lambda root: (file := root.parent / "digests.sqlite").write_bytes(
        file.read_bytes().replace(b"CREATE TABLE files", b"CREATE \xff\xffBLE files")
    ),
    "a type": lambda root: run_sql(root, "UPDATE files SET record = 7"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_store_costs_one_reading(root, reads, damage):
    first = restarted(root)
    DAMAGE[damage](root)
    assert restarted(root) == restarted(root) == first
    assert reads == ["f", "f"]


def test_a_store_of_a_later_format_is_left_alone(root):
    restarted(root)
    run_sql(root, "PRAGMA user_version = 2")
    before = (root.parent / "digests.sqlite").read_bytes()
    with pytest.raises(BadInput, match="has format 2"):
        ServerState(root.parent)
    assert (root.parent / "digests.sqlite").read_bytes() == before


@pytest.mark.parametrize("kind", [ServerState, lambda folder: RemoteState(folder, "origin")])
def test_a_start_on_a_full_disk_keeps_the_store(kind, tmp_path):
    with mounting() as mounts:
        mounts.small_disk(disk := tmp_path / "disk", 300_000)
        with closing(kind(disk)) as state:
            state.put_tombstone(b"gone", 5)
            state.save()
        with pytest.raises(OSError, match="No space"):
            (disk / "ballast").write_bytes(bytes(300_000))
        with pytest.raises(BadInput, match="full"):
            kind(disk)
        (disk / "ballast").unlink()
        with closing(kind(disk)) as state:
            assert state.tombstones == [(b"gone", 5)]


@contextmanager
def watched(root, poll):
    watch = Watch(Folder(root, names.parse("/p"), Options(settle=0.02)), None, poll=poll)
    items = {}
    thread = threading.Thread(target=watch.run, args=(lambda news: items.update(news.items),))
    thread.start()
    try:
        yield lambda: {
            names.uri(n): p.layout.size
            for n, p in items.copy().items()
            if isinstance(p, Publication)
        }
    finally:
        watch.stopping.set()
        thread.join()


@pytest.mark.parametrize("poll", [False, True])
def test_changes_are_followed(root, poll):
    with watched(root, poll) as sizes:
        wait_for(lambda: sizes() == {"/p/f": 20_000})
        write(root, {"a/b/c": b"123", "f": b"1"})
        wait_for(lambda: sizes() == {"/p/f": 1, "/p/a/b/c": 3})
        (root / "a").rename(root / "z")
        wait_for(lambda: sizes() == {"/p/f": 1, "/p/z/b/c": 3})
        write(root, {"z/b/c": b"1234", os.fsdecode(b"\xff"): b"12"})
        wait_for(lambda: sizes() == {"/p/f": 1, "/p/z/b/c": 4, "/p/%FF": 2})
        shutil.rmtree(root)
        wait_for(lambda: sizes() == {})
        write(root, {"again": b""})
        wait_for(lambda: sizes() == {"/p/again": 0})


def test_a_change_reaches_every_name_of_a_file(root):
    write(root, {"one/m": b"1", "two/m": b"22"})
    (root / "current").symlink_to("one")
    (root / "model").symlink_to("current/m")
    with watched(root, poll=False) as sizes:
        wait_for(lambda: sizes().get("/p/model") == 1)
        (root / "current").unlink()
        (root / "current").symlink_to("two")
        wait_for(lambda: sizes().get("/p/model") == 2)
        os.link(root / "f", root / "twin")
        (root / "twin").write_bytes(b"333")
        wait_for(lambda: sizes().get("/p/f") == 3)
