"""A server that publishes a link, which is switched between releases."""

import shutil

import pytest

from ndnweave.server import folder as folder_module
from ndnweave.server.state import ServerState
from ndnweave.server.tree import Missing
from ndnweave.wire import names
from ndnweave.wire.listing import Kind

from rig.folders import Followed, switch, write

OLD = {"same": b"s", "changed": b"1", "gone/f": b"g"}
NEW = {"same": b"s", "changed": b"2"} | {f"new/{n}": b"n" for n in range(1200)}


@pytest.fixture
def link(tmp_path):
    write(tmp_path / "new", NEW)
    switch(tmp_path / "current", write(tmp_path / "old", OLD))
    return tmp_path / "current"


def served(followed):
    return {name[3:]: found.read(0) for name, found in followed.published.items()}


@pytest.mark.parametrize("removes", [False, True], ids=["kept", "removed at once"])
def test_a_switch_is_one_change(link, removes):
    followed = Followed(link)
    before, count = followed.listing("/p"), len(followed.news)
    switch(link, "new")
    shutil.rmtree(link.with_name("old")) if removes else None
    followed.look()
    after = followed.listing("/p")
    assert (served(followed), len(followed.news) - count) == (NEW, 1)
    assert (list(followed.tombstones), followed.health.outage) == ([names.parse("/p/gone/f")], None)
    assert (after.sources, after.release == before.release) == (before.sources, False)


def test_a_release_that_fills_after_the_switch_deletes_nothing(link):
    followed = Followed(link)
    link.with_name("slow").mkdir()
    switch(link, "slow")
    followed.look()
    write(link.with_name("slow"), {"same": b"s"})
    followed.look()
    assert (served(followed), followed.tombstones, followed.health.missing) == (
        {"same": b"s"},
        {},
        2,
    )
    followed.look(write(link.with_name("slow"), OLD))
    assert (served(followed), followed.health.outage) == (OLD, None)


def test_a_release_that_is_overtaken_is_never_served(link):
    followed = Followed(link)
    switch(link, "new")
    followed.step()
    switch(link, "old")
    assert served(followed) == OLD
    followed.look()
    assert (served(followed), followed.tombstones) == (OLD, {})
    assert not any(item for name, item in followed.history if b"new" in name)


@pytest.mark.parametrize("target", ["empty", "none"])
def test_an_empty_folder_or_a_dangling_link_is_no_release(link, target):
    followed = Followed(link)
    link.with_name("empty").mkdir()
    switch(link, target)
    followed.look()
    assert (served(followed), followed.tombstones) == (OLD, {})


def test_a_switch_after_an_outage_deletes_nothing_that_is_missing(link):
    followed = Followed(link)
    link.with_name("old").rename(link.with_name("unmounted"))
    followed.look()
    switch(link, "new")
    followed.look()
    assert (served(followed), followed.tombstones) == (NEW, {})
    assert isinstance(followed.items[names.parse("/p/gone/f")], Missing)


def test_a_release_whose_disk_goes_while_it_is_read_deletes_nothing_that_it_has(link):
    followed = Followed(link)
    switch(link, "new")
    followed.step()
    link.with_name("new").rename(link.with_name("unmounted"))
    followed.look()
    followed.folder.rescan()
    followed.look()
    assert followed.health.outage
    assert set(map(names.uri, followed.tombstones)) <= {"/p/gone/f"}


def test_a_file_that_is_still_written_is_not_taken_from_the_last_release(link, monkeypatch):
    followed = Followed(link)
    switch(link, "new")
    monkeypatch.setattr(followed.folder.writers, "has_writer", lambda path: b"changed" in path)
    followed.look()
    assert served(followed) == OLD
    monkeypatch.setattr(folder_module, "_RELEASE_SECONDS", 0)
    followed.look()
    assert (followed.items[names.parse("/p/changed")], len(served(followed))) == (
        Kind.PENDING,
        1201,
    )


def test_the_state_follows_the_release_and_mirrors_see_the_same_disk(link, tmp_path):
    followed = Followed(link, state := ServerState(tmp_path))
    sources = followed.listing("/p").sources
    switch(link, "new")
    followed.look()
    state.close()
    state = ServerState(tmp_path)
    assert len(list(state.publications())) == len(NEW)
    again = Followed(link, state)
    assert (again.listing("/p").sources, again.tombstones) == (sources, followed.tombstones)
    state.close()


def test_a_key_in_each_release_stays_hidden(link):
    followed = Followed(link, hidden=(link / "same",))
    switch(link, "new")
    assert "/p/same" not in followed.look()


def test_a_folder_that_becomes_a_link_to_its_files_settles(tmp_path):
    followed = Followed(root := write(tmp_path / "root", {"latest/f": b"f"}))
    (root / "latest").rename(root / "v1")
    (root / "latest").symlink_to("v1")
    followed.folder.rescan()
    for _ in range(10):
        followed.step()
    assert (followed.folder.is_idle, list(followed.published)) == (True, ["/p/v1/f"])
    assert followed.listing("/p/latest/f").leads_to == names.parse("/p/v1/f")
