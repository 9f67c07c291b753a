"""A server follows its folder where events, leases or permissions let it down."""

import os
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from rig.brokers import program
from rig.folders import write
from rig.processes import NDNWEAVE, wait_for
from rig.site import Site

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="inotify and leases are Linux's")
TWENTY = {f"folder-{n}/file": b"x" for n in range(20)}


@pytest.fixture
def site(daemons, socket_path):
    return Site(daemons, socket_path)


def serve_under(site, *wrapper):
    """Returns once the first file is published."""
    root = write(site.folder / "files", {"first": b"x"})
    command = *NDNWEAVE, "server", root, "--prefix=/d", "--router", site.uri
    if subprocess.run([*wrapper, "true"], check=False).returncode:
        pytest.skip(f"this user may not run {wrapper[0]}")
    server = site.daemons.spawn([*wrapper, *command])
    wait_for(lambda: "/d/first" in sizes(site))
    return server


def sizes(site):
    return {entry["name"]: entry.get("size") for entry in site.listed("-r", "/d")}


def until_all_twenty(site):
    wait_for(lambda: sizes(site).keys() >= {f"/d/{path}" for path in TWENTY})


def without(*capabilities):
    dropped = ",".join(f"-{capability}" for capability in capabilities)
    return program("setpriv"), f"--bounding-set={dropped}", f"--inh-caps={dropped}"


def test_an_unreadable_folder_and_a_link_to_one_hide_nothing_else(site):
    root = write(site.folder / "files", dict.fromkeys(TWENTY.keys() | {"lost+found/x"}, b"old"))
    (root / "lost+found").chmod(0)
    (root / "a-link").symlink_to(root / "folder-3")
    serve_under(
        site, *(without("dac_override", "dac_read_search") if os.getuid() == 0 else ["env"])
    )
    write(root, {f"{path}-new": plain for path, plain in TWENTY.items()})
    wait_for(lambda: sum(name.endswith("-new") for name in sizes(site)) == 20)
    done = site.run("fetch", "-r", "--delete", "/d", "-o", site.folder / "copy")
    (root / "lost+found").chmod(0o700)
    assert done.returncode == 0, done.stderr


def test_past_the_limit_on_watches_it_says_so_and_polls(site):
    limit = 'echo 5 > /proc/sys/user/max_inotify_watches && exec "$@"'
    server = serve_under(site, program("unshare"), "--map-root-user", "sh", "-c", limit, "sh")
    for path in TWENTY:
        (site.folder / "files" / path).parent.mkdir()
    wait_for(lambda: "max_user_watches" in server.log.read_text())
    write(site.folder / "files", TWENTY)
    until_all_twenty(site)


def test_events_that_the_kernel_drops_are_made_good(site):
    most = int(Path("/proc/sys/fs/inotify/max_queued_events").read_text())
    if most > 100_000:
        pytest.skip("the queue is too long to fill")
    server, root = serve_under(site, "env"), site.folder / "files"
    server.send_signal(signal.SIGSTOP)
    try:
        pair = write(root, {".a": b"", ".b": b""}).glob(".[ab]")
        for path in list(pair) * most:  # in turn, as the kernel merges events that are alike
            os.utime(path)
        write(root, TWENTY)
    finally:
        server.send_signal(signal.SIGCONT)
    until_all_twenty(site)
    assert "dropped events" in server.log.read_text()


@pytest.mark.exhaustive
def test_a_slow_scan_finds_what_gives_no_event(site):
    serve_under(site, "env")
    os.link(site.folder / "files/first", outside := site.folder / "other-name")
    outside.write_bytes(b"longer")
    wait_for(lambda: sizes(site)["/d/first"] == 6)


def test_a_file_that_is_appended_to_is_served_as_far_as_it_is_published(site):
    published, is_over = bytes(range(256)) * 1_000, threading.Event()
    site.serve({"log": published})

    def append(file):
        while not is_over.wait(0.005):
            file.write(b"one more line\n")

    with (site.folder / "files/log").open("ab", 0) as file:
        (writer := threading.Thread(target=append, args=[file])).start()
        try:
            wait_for(lambda: file.tell() > len(published))
            got = [site.run("fetch", "/d/log", "-o", site.folder / f"got-{n}") for n in range(3)]
        finally:
            is_over.set()
            writer.join()
    assert [done.returncode for done in got] == [0] * 3, got[-1].stderr
    assert {(site.folder / f"got-{n}").read_bytes() for n in range(3)} == {published}
    wait_for(lambda: sizes(site)["/d/log"] == (site.folder / "files/log").stat().st_size)


@pytest.mark.skipif(os.getuid() != 0, reason="only root can make a file of another user")
def test_with_no_lease_a_half_written_file_is_not_served(site):
    serve_under(site, *without("lease"))
    with (path := site.folder / "files/slow").open("wb", 0) as file:
        shutil.chown(path, 12345)
        file.write(b"half")
        for number in range(2):  # each is published only after it has been still for a while
            write(site.folder / "files", {f"later-{number}": b"x"})
            wait_for(lambda number=number: f"/d/later-{number}" in sizes(site))
        done = site.run("fetch", "/d/slow", "-o", site.folder / "got")
        assert (done.returncode, "still being written" in done.stderr) == (1, True), done.stderr
        file.write(b" and half")
    wait_for(lambda: sizes(site).get("/d/slow") == 13)
