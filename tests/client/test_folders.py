"""`ls` and `fetch --recursive`, as real commands."""

import asyncio
import os
import resource
from itertools import count
from random import Random

import pytest

from ndnweave.server.tree import News
from ndnweave.wire import names

from rig.folders import read, write
from rig.memory import MemoryFile
from rig.processes import ndnweave, wait_for
from rig.site import Site, ask, start_gateway

LARGE = Random(0).randbytes(3_000_000)
ODD = "a b", "100%", "v=1", "é\n<b>", "-rf", ".zarray", os.fsdecode(b"\xff"), "x" * 255
FILES = {"large": LARGE, "empty": b"", "deep/er/tool": b"#!"} | {f"odd/{n}": b"odd" for n in ODD}
FILES |= {f"wide/{index}": b"%d" % index for index in range(300)}


@pytest.fixture
def site(daemons, socket_path):
    return Site(daemons, socket_path)


def test_a_tree_is_listed_copied_and_kept_in_step(site):
    source, copy = site.folder / "files", site.folder / "copy"
    write(source, FILES).joinpath("deep/er/tool").chmod(0o755)
    (source / "hollow").mkdir()
    site.daemons.start("server", source, "--prefix=/d", "--router", site.uri, "--dotfiles")

    def fetch(*options):
        done = site.run("fetch", "/d", "--recursive", "-o", copy, *options)
        assert done.returncode == 0, done.stderr
        return done.stderr

    wait_for(lambda: site.listed("/d"))
    assert f"fetched {len(FILES)} files" in fetch()
    assert read(copy) == read(source)
    assert [os.access(copy / path, os.X_OK) for path in ("deep/er/tool", "large")] == [True, False]
    times = [(root / "large").stat().st_mtime_ns // 1000 for root in (source, copy)]
    assert times[0] == times[1]
    assert f"fetched 0 files (0 bytes); {len(FILES)} were up to date" in fetch()

    assert site.listed("/d") == [
        {"name": "/d/deep"},
        {"name": "/d/empty", "size": 0},
        {"name": "/d/hollow"},
        {"name": "/d/large", "size": len(LARGE)},
        {"name": "/d/odd"},
        {"name": "/d/wide"},
    ]
    assert site.listed("/") == [{"name": "/d"}]
    assert site.listed("-r", "/d/deep") == [{"name": "/d/deep/er/tool", "size": 2}]
    assert site.run("ls", "/d/empty").stdout == "0  /d/empty\n"
    assert "/d/odd/%C3%A9%0A%3Cb%3E\n" in site.run("ls", "/d/odd").stdout

    write(copy, {"wide/7": b"8", "mine/own": b"mine"})
    assert "fetched 1 files (1 bytes)" in fetch()
    assert read(copy) == read(source) | {"mine": None, "mine/own": b"mine"}
    assert "deleted 1" in fetch("--delete")
    assert read(copy) == read(source)

    assert site.run("fetch", "/d/odd/a%20b", cwd=copy).returncode == 0
    assert (copy / "a b").read_bytes() == b"odd"
    assert "it is a file" in site.run("fetch", "-r", "/d/large", "--timeout=1", cwd=copy).stderr
    assert "it is a folder" in site.run("fetch", "/d/odd", "-o", "x", cwd=copy).stderr
    unknown = site.run("fetch", "-r", "/d/none", "--delete", "-o", copy)
    assert (unknown.returncode, "unknown folder" in unknown.stderr) == (1, True)
    assert (copy / "large").exists()


@pytest.mark.parametrize("arguments", [("/d/large", "-o", "copy/large"), ("/d", "-ro", "copy")])
def test_a_full_disk_names_the_partial_file_and_the_next_run_goes_on(site, arguments):
    site.serve({"large": LARGE})
    (copy := site.folder / "copy").mkdir()

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1_280_000, 1_280_000))

    failed = site.run("fetch", *arguments, cwd=site.folder, preexec_fn=limit)
    (partial,) = copy.iterdir()
    assert failed.returncode == 1
    assert "1,280,000 bytes are in " in failed.stderr
    assert f"copy/{partial.name}" in failed.stderr
    again = site.run("fetch", *arguments, cwd=site.folder).stderr
    assert "from 1,280,000 bytes" in again or "(1,720,000 bytes)" in again
    assert read(copy) == {"large": LARGE}


def test_two_servers_of_one_folder_are_merged_and_the_later_file_wins(site):
    os.utime(write(site.folder / "old", {"both": b"old", "sub/a": b"a"}) / "both", (1, 1))
    site.serve({}, folder="old")
    newer = site.serve({"both": b"newer", "sub/b": b"b"}, folder="new")
    expected = {"/d/both": 5, "/d/sub/a": 1, "/d/sub/b": 1}
    wait_for(lambda: {row["name"]: row["size"] for row in site.listed("-r", "/d")} == expected)
    assert site.run("fetch", "-r", "/d", cwd=site.folder).returncode == 0
    whole = {"both": b"newer", "sub": None, "sub/a": b"a", "sub/b": b"b"}
    assert read(site.folder / "d") == whole

    newer.kill()
    wait_for(lambda: "cannot be reached" in site.run("ls", "/d").stderr)
    assert site.run("fetch", "-r", "/d", "--delete", cwd=site.folder).returncode == 1
    assert read(site.folder / "d") == whole
    assert ask(start_gateway(site.daemons, site.uri).url, "/d/sub/b").status == 503


def test_listings_are_signed(site):
    for key in ("ours", "theirs"):
        ndnweave("keygen", "/lab", "--out", site.folder / key)
    site.serve({"a": b"a", "large": LARGE}, "--key", site.folder / "ours.key")
    for command in (("ls", "/d"), ("fetch", "-r", "/d")):
        refused = site.run(*command, "--trust=theirs.cert", cwd=site.folder)
        assert "not signed by the trusted key" in refused.stderr
        assert not (site.folder / "d").exists()
        assert site.run(*command, "--trust=ours.cert", cwd=site.folder).returncode == 0
    assert read(site.folder / "d") == {"a": b"a", "large": LARGE}


def test_a_file_that_stays_unpublished_fails_the_copy_and_nothing_is_deleted(site):
    site.serve({"a": b"a"}, "--max-files=2")
    url = start_gateway(site.daemons, site.uri).url
    copy = write(site.folder / "copy", {"open": b"earlier", "extra": b"x"})
    with (site.folder / "files/open").open("wb"):
        wait_for(lambda: "not published yet" in site.run("ls", "/d").stderr)
        write(site.folder / "files", {"extra": b"past the limit"})
        wait_for(lambda: "cannot publish" in site.run("ls", "/d").stderr)
        done = site.run("fetch", "-r", "/d", "-o", copy, "--delete", "--timeout=1")
        assert [ask(url, f"/d/{name}").status for name in ("open", "extra")] == [503, 503]
    assert (done.returncode, "/d/open: it is not published yet" in done.stderr) == (1, True)
    assert "/d/extra: its server cannot publish it" in done.stderr
    assert read(copy) == {"a": b"a", "open": b"earlier", "extra": b"x"}


async def test_a_listing_cannot_write_outside_the_folder(site):
    outside = write(site.folder / "outside", {"kept": b"kept"})
    (copy := site.folder / "copy").mkdir()
    (copy / "link").symlink_to(outside)
    (copy / "file").symlink_to(outside / "kept")
    bad = [
        [b"..", b"outside", b"kept"],
        [b"../outside/kept"],
        [os.fsencode(outside / "kept")],
        [b".", b"x"],
        [b"", b"x"],
        [b"a\0b"],
        [b"link", b"kept"],
    ]
    top, paths = names.parse("/d"), (*bad, [b"file"], [b"good"])
    files = {top + b"".join(map(names.generic, p)): MemoryFile(b"new") for p in paths}
    async with site.serving(files):
        for options, failures in (((), len(bad)), (("--delete",), len(bad))):
            done = await asyncio.to_thread(site.run, "fetch", "-r", "/d", "-o", copy, *options)
            assert (done.returncode, f"{failures} failed" in done.stderr) == (1, True), done.stderr
            assert read(outside) == {"kept": b"kept"}
    assert (copy / "good").read_bytes() == (copy / "file").read_bytes() == b"new"
    assert not (site.folder / "x").exists()


async def test_files_that_are_replaced_during_a_copy_each_arrive_whole(site):
    """Twice, each time when the server has read a part of the version before."""

    def version(number):
        return {str(n): Random(f"{number} {n}").randbytes(20_000) * 15 for n in range(100)}

    def published(files):
        return {names.parse(f"/d/{name}"): MemoryFile(plain) for name, plain in files.items()}

    versions, reads = [version(number) for number in range(3)], count()
    async with site.serving(published(versions[0])) as server:
        answer, later = server.responder.answer, {300: versions[1], 1500: versions[2]}

        def replace_in_time(interest):
            if files := later.pop(next(reads), None):
                server.update(News(published(files)), 0)
            return answer(interest)

        server.responder.answer = replace_in_time
        done = await asyncio.to_thread(site.run, "fetch", "-r", "/d", cwd=site.folder, timeout=60)
    assert (done.returncode, later) == (0, {}), done.stderr
    copy = read(site.folder / "d")
    assert copy.keys() == versions[0].keys()
    assert all(any(files[name] == plain for files in versions) for name, plain in copy.items())
    assert any(plain == versions[2][name] for name, plain in copy.items())


def test_deleting_is_guarded(site):
    source, copy = site.folder / "files", site.folder / "copy"
    site.serve({"a": b"a", "b": b"b", "sub/c": b"c"})

    def mirror(*options):
        done = site.run("fetch", "/d", "-r", "--delete", "-o", copy, *options)
        return done.returncode, done.stdout + done.stderr

    assert (mirror("--dry-run")[0], copy.exists()) == (0, False)
    assert mirror()[0] == 0
    before = read(write(copy, {"x": b"", "old/y": b""}))
    status, said = mirror("--dry-run")
    assert (status, said.count("delete /"), read(copy)) == (0, 3, before), said
    status, said = mirror("--max-delete=1")
    assert (status, "2 files are extra" in said, read(copy)) == (1, True, before), said
    assert (mirror("--max-delete=2")[0], read(copy)) == (0, before := read(source))

    for path in ("a", "b", "sub/c"):
        (source / path).unlink()
    wait_for(lambda: not site.listed("-r", "/d"))
    status, said = mirror()
    assert (status, "the source is empty" in said, read(copy)) == (1, True, before), said
    assert (mirror("--force")[0], read(copy)) == (0, {"sub": None})
