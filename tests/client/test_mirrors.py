"""`fetch --recursive` as a mirror needs it: archives, patterns, rates and releases."""

import asyncio
import os
import shutil
import stat
import threading
import time
from itertools import count
from random import Random

import pytest

from ndnweave.client.command import _rate_of
from ndnweave.errors import BadInput
from ndnweave.retrieval.rate_limit import RateLimit
from ndnweave.server.tree import Health, News
from ndnweave.wire import names
from ndnweave.wire.listing import Attributes, Kind

from rig.brokers import program
from rig.folders import read, switch, write
from rig.memory import MemoryFile
from rig.processes import wait_for
from rig.site import Site, run

FILES = {"v2/f": b"2", "private": b"p", "tool": b"t", "old": b"o", "closed/in": b"i", "setid": b"s"}
LINKS = {"latest": "v2", "file": "v2/f", "v2/up": "..", "nowhere": "none", "away": "/etc/passwd"}
MODES = {"private": 0o600, "tool": 0o750, "closed": 0o555, "hollow": 0o1700, "closed/in": 0o444}


@pytest.fixture
def site(daemons, socket_path):
    return Site(daemons, socket_path)


def mirror(site, *options, name="/d", status=0):
    done = site.run("fetch", "-r", name, "-o", site.folder / "copy", *options)
    assert done.returncode == status, done.stderr
    return done.stderr


def odd_tree(site):
    root = write(site.folder / "files", FILES)
    (root / "hollow").mkdir()
    for name, target in LINKS.items():
        (root / name).symlink_to(target)
    for name, mode in MODES.items():
        (root / name).chmod(mode)
    for number, name in enumerate(("old", "latest", "hollow", "v2")):
        os.utime(root / name, ns=(0, -(10**17) + number), follow_symlinks=False)
    site.serve({}, "--settle=0.05")
    site.until_listed(len(FILES) + 1)
    return root, site.folder / "copy"


def test_an_archive_has_no_difference_under_rsync_through_updates(site):
    root, copy = odd_tree(site)

    def differences():
        options = "-anc", "--no-owner", "--no-group", "--delete", "--modify-window=-1", "-i"
        return run(program("rsync"), *options, f"{root}/", f"{copy}/").decode()

    assert "link " in site.run("fetch", "-ra", "/d", "-o", copy, "--dry-run").stdout
    assert not copy.exists()
    assert "1 links lead out" in mirror(site, "--archive")
    assert not differences()
    switch(root / "latest", "closed")
    (root / "file").unlink()
    (root / "nowhere").unlink()
    (root / "hollow").rmdir()
    (root / "hollow").symlink_to("v2")
    (root / "closed").chmod(0o755)
    write(root, {"nowhere/new": b"n", "closed/new": b"n"})
    (root / "closed").chmod(0o500)
    (root / "private").chmod(0o640)
    wait_for(lambda: not (site.run("fetch", "-ra", "--delete", "/d", "-o", copy) and differences()))
    assert "fetched 0 files" in mirror(site, "--archive", "--delete")
    (root / "setid").chmod(0o6755)
    wait_for(lambda: mirror(site, "--archive") and (copy / "setid").stat().st_mode & 0o100)
    assert stat.S_IMODE((copy / "setid").stat().st_mode) == 0o755


def test_without_archive_links_to_files_are_files_and_the_rest_is_reported(site):
    root, copy = odd_tree(site)
    os.mkfifo(root / "pipe")
    said = wait_for(lambda: "1 special" in (said := mirror(site)) and said)
    assert "left out 4 links" in said
    assert read(copy) == FILES | {"file": b"2"} | dict.fromkeys(("v2", "closed", "hollow"))
    assert not any(path.is_symlink() for path in copy.rglob("*"))
    assert "left out 5 links or special files" in site.run("ls", "-r", "/d").stderr
    shutil.rmtree(copy)
    mirror(site, name="/d/latest")
    assert read(copy) == {"f": b"2"}


def test_a_folder_stays_for_a_link_that_is_included(site):
    copy = odd_tree(site)[1]
    mirror(site, "--archive", "--include=up")
    assert (os.listdir(copy), os.listdir(copy / "v2")) == (["v2"], ["up"])


def test_a_folder_of_links_to_what_is_not_published_is_a_failure(site):
    write(site.folder, {"blobs/1": b"weights"})
    (site.folder / "files").mkdir()
    (site.folder / "files/model").symlink_to("../blobs/1")
    site.serve({})
    assert "nothing was copied" in mirror(site, status=1)


async def test_no_link_leads_a_copy_out_of_its_output(site):
    outside, top = write(site.folder / "outside", {"kept": b"kept"}), names.parse("/d")
    before, link = outside.stat(), Attributes(stat.S_IFLNK | 0o777, 0, os.fsencode(outside))
    folder = Attributes(stat.S_IFDIR | 0o777)
    bad = {top + names.generic(part): link for part in (b"..", b"../outside/x", b"way")}

    async def copied(*options):
        return await asyncio.to_thread(mirror, site, "--archive", *options, status=1)

    async with site.serving({top + names.generic(b"f"): MemoryFile(b"f")}) as server:
        server.update(News({}, attributes=bad | {top: folder}), 0)
        assert "2 failed" in await copied()
        way = names.parse("/d/way")
        items = {way: Kind.FOLDER, way + names.generic(b"kept"): MemoryFile(b"overwritten")}
        server.update(News(items, attributes={way: folder}), 0)
        assert "in the way" in await copied()
        await copied("--delete", "--force")
    assert read(site.folder / "copy/way") == {"kept": b"overwritten"}
    assert (read(outside), outside.stat().st_mode) == ({"kept": b"kept"}, before.st_mode)


def test_what_is_excluded_is_neither_copied_nor_deleted(site):
    files = {"a.csv": b"a", "b.log": b"b", "keep.log": b"k", "tmp/c.csv": b"c", "x/y/d.csv": b"d"}
    site.serve(files | {"x/z/e.txt": b"e"})
    local = {"mine.log": b"m", "tmp/mine": b"m", "gone/mine.log": b"m"}
    copy = write(site.folder / "copy", local | {"gone/extra": b"x", "b.log": b"mine"})
    mirror(site, "--delete", "--exclude=*.log", "--exclude=!keep.log", "--exclude=/tmp/")
    taken = {
        "a.csv": b"a",
        "keep.log": b"k",
        "x/y/d.csv": b"d",
        "x/z/e.txt": b"e",
        "b.log": b"mine",
    }
    assert {path: plain for path, plain in read(copy).items() if plain} == local | taken
    shutil.rmtree(copy)
    write(copy, {"notes.txt": b"n", "gone/old.csv": b"o"})
    mirror(site, "--delete", "--include=*.csv", "--exclude=tmp")
    assert set(read(copy)) == {"notes.txt", "a.csv", "x", "x/y", "x/y/d.csv"}
    assert "select no file" in mirror(site, "--include=*.none")
    (copy / "a.csv").unlink()
    write(copy, {"a.csv/mine.log": b"m"})
    for options in ((), ("--dry-run",)):
        assert "holds what is excluded" in mirror(
            site, "--delete", "--exclude=*.log", *options, status=1
        )
    assert "is no pattern" in mirror(site, "--exclude=#comment", status=2)


def test_what_a_server_excludes_is_not_published_and_not_deleted(site):
    root = write(site.folder / "files", {"a.tmp": b"t", "cache/b": b"b", "sub/cache": b"file"})
    (root / "back").symlink_to("a.tmp")
    site.serve({"f": b"f"}, "--exclude=*.tmp", "--exclude=cache/")
    site.until_listed(2)
    copy = write(site.folder / "copy", {"a.tmp": b"1", "cache/b": b"2", "deleted.tmp": b"3"})
    mirror(site, "--delete")
    assert [row["name"] for row in site.listed("-r", "/d")] == ["/d/f", "/d/sub/cache"]
    assert set(read(copy)) == {"a.tmp", "cache", "cache/b", "f", "sub", "sub/cache"}


def test_a_rate_limit_holds_over_all_its_users():
    limit, sent = RateLimit(80_000), 0
    for step in range(1000):
        sent += sum(limit.take(16, size, 100 + step / 100) * size for size in (8000, 100))
    assert sent == pytest.approx(800_000, abs=12_000)
    assert limit.take(1000, 8000, 1000.0) == 1


def test_rates_as_people_write_them():
    texts = "10MB/s", "80Mbps", "10MB", "500k", "2M", "1MiB", "1000"
    assert list(map(_rate_of, texts)) == [1e7, 1e7, 1e7, 512_000, 2 << 20, 1 << 20, 1000]
    for wrong in ("fast", "10Mb", "-1", ""):
        with pytest.raises(BadInput):
            _rate_of(wrong)


@pytest.mark.parametrize("arguments", [("-r", "/d"), ("/d/all",)], ids=["folder", "file"])
def test_a_limited_fetch_is_no_faster_than_its_rate(site, arguments):
    plain = Random(0).randbytes(300_000)
    many = {str(n): plain[n::100] for n in range(100)}
    site.serve(many if "-r" in arguments else {"all": plain})
    started = time.monotonic()
    done = site.run("fetch", *arguments, "--limit-rate=200kB/s", "-o", site.folder / "copy")
    assert (done.returncode, time.monotonic() - started > 1.3) == (0, True), done.stderr


def release(number):
    files = {f"{n % 5}/{n}": b"%d" % number * 500 for n in range(40)}
    swapped = "swapped/f" if number % 2 else "swapped"
    return files | {f"only {number}/f": b"f", swapped: b"s", "same": b"same"}


def as_published(files):
    return {names.parse(f"/d/{path}"): MemoryFile(plain) for path, plain in files.items()}


@pytest.mark.parametrize(("switches", "status"), [(2, 0), (100, 1)])
async def test_a_copy_starts_again_with_each_release_or_says_that_it_cannot(site, switches, status):
    """The switch comes each time that the copy has made the folder of the release's own."""
    copy, current = site.folder / "copy", [0]

    def publish(number, gone):
        items = dict.fromkeys(as_published(gone)) | as_published(release(number))
        server.update(News(items, health=Health(release=b"%d" % number)), 0)

    async with site.serving(as_published(release(0))) as server:
        answer = server.responder.answer
        publish(0, {})

        def switching(interest):
            if current[0] < switches and (copy / f"only {current[0]}").exists():
                current[0] += 1
                publish(current[0], release(current[0] - 1))
            return answer(interest)

        server.responder.answer = switching
        said = await asyncio.to_thread(mirror, site, "--timeout=2", status=status)
    if status:
        assert "may mix releases" in said
    else:
        assert read(copy) == read(write(site.folder / "expected", release(2)))


@pytest.mark.exhaustive
def test_with_a_release_every_second_no_good_copy_is_mixed(site):
    link, stop, good = site.folder / "current", threading.Event(), []
    switch(link, write(site.folder / "r0", release(0)))
    site.daemons.start("server", link, "--prefix=/d", "--router", site.uri)
    site.until_listed(len(release(0)))

    def releasing():
        for number in count(1):
            new = write(site.folder / f"r{number}", release(number))
            if stop.wait(1):
                return
            switch(link, new)
            shutil.rmtree(site.folder / f"r{number - 1}")

    (thread := threading.Thread(target=releasing)).start()
    try:
        for number in range(100):
            copy, options = site.folder / ("kept" if number % 2 else f"c{number}"), ["--delete"]
            done = site.run(
                "fetch", "-r", "/d", "-o", copy, "--limit-rate=200k", *options[: number % 2]
            )
            found = {path: plain for path, plain in read(copy).items() if plain}
            if not done.returncode:
                good.append(own := int(found["0/0"][: len(found["0/0"]) // 500]))
                assert found == release(own), done.stderr
    finally:
        stop.set()
        thread.join()
    print(f"{len(good)} copies ended well, with {len(set(good))} releases")
    assert len(set(good)) > 5  # how many end well depends on the machine's speed
