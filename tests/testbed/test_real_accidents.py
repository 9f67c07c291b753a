"""Accidents that need real processes, sockets or mounts."""

import os
import shutil
from contextlib import closing, suppress
from random import Random

import pytest

from rig.deployment import Deployment
from rig.folders import read, write
from rig.mounts import mounting
from rig.processes import ndnweave, wait_for
from rig.relay import Relay
from rig.site import Site, ask, start_gateway

FILES = {f"f{number}": Random(number).randbytes(30_000) for number in range(10)}
NAMES = [f"/d/{name}" for name in FILES]
STALE = "ndnweave; hit; ttl=-1; detail=stale"


@pytest.fixture
def mounts():
    with mounting() as made:
        yield made


def mirror(network, *options):
    return network.run("fetch", "-r", "--delete", "/d", "-o", network.folder / "copy", *options)


@pytest.mark.parametrize(
    "accident",
    ["unmount", *(pytest.param(a, marks=pytest.mark.exhaustive) for a in ("rename", "below"))],
)
def test_a_source_that_goes_is_an_outage_and_a_deletion_is_not(mounts, daemons, accident):
    home, below = daemons.folder, "disk/" * (accident == "below")
    root, names = home / "files", [f"/d/{below}{name}" for name in FILES]
    write(root if accident == "rename" else home / "disk", FILES)
    if accident != "rename":
        mounts.bind(home / "disk", root / below)
    network = Deployment(daemons)
    network.serve("s", root, "/d", "--state-dir", home / "state")
    url = start_gateway(daemons, network.uri("c1")).url
    network.until_protected(names)
    assert (mirror(network).returncode, read(home / "copy" / below)) == (0, FILES)
    assert ask(url, names[0]).getheader("Cache-Status") == "ndnweave; fwd=miss"

    root.rename(home / "aside") if accident == "rename" else mounts.unmount(root / below)
    status = network.until(lambda status: status["orphans"] == len(FILES))
    assert "10 files" in status["servers"]["s"]["outage"]
    assert "has an outage" in ndnweave("status", "--broker", network.broker.url).stdout
    (home / "copy/extra").touch()
    done = mirror(network)
    assert (done.returncode, "last known" in done.stderr) == (1, True), done.stderr
    assert read(home / "copy").keys() >= {"extra", *(below + name for name in FILES)}
    for name, plain in zip(names, FILES.values(), strict=True):
        response = ask(url, name)
        assert (response.body, response.getheader("Cache-Status")) == (plain, STALE)

    (home / "aside").rename(root) if accident == "rename" else mounts.bind(
        home / "disk", root / below
    )
    network.until(lambda status: not (status["orphans"] or status["servers"]["s"]["outage"]))
    network.until_protected(names)
    (root / below / "f0").unlink()
    network.until(lambda s: all(names[0] not in r["cached"] for r in s["routers"].values()), 10)
    done = mirror(network)
    assert (done.returncode, ask(url, names[0]).status) == (0, 404), done.stderr
    assert sorted(read(home / "copy" / below)) == sorted(FILES)[1:]


@pytest.mark.exhaustive
def test_purge_ends_what_a_server_came_back_without(daemons):
    network = Deployment(daemons)
    network.serve("s", root := write(daemons.folder / "files", FILES), "/d")
    network.until_protected(NAMES)
    assert mirror(network).returncode == 0
    network.kill("s")
    for name in list(FILES)[1:]:
        (root / name).unlink()
    network.start("s")
    network.until(lambda s: s["orphans"] == 9 and s["servers"]["s"]["files"] == 1)
    done = mirror(network)
    assert (done.returncode, read(daemons.folder / "copy")) == (1, FILES)
    assert "ndnweave purge" in done.stderr
    done = ndnweave("purge", "/d", "--wait", "--broker", network.broker.url)
    assert (done.returncode, "9" in done.stdout + done.stderr) == (0, True), done.stderr
    assert (mirror(network).returncode, list(read(daemons.folder / "copy"))) == (0, ["f0"])


@pytest.mark.exhaustive
def test_a_mirror_keeps_the_files_of_a_server_that_nobody_remembers(daemons):
    home, network = daemons.folder, Deployment(daemons, caches=1, protect=None)
    network.serve("one", write(home / "one", {"a": b"a"}), "/d")
    network.serve("two", write(home / "two", {"b": b"b"}), "/d")
    network.until(lambda s: [each["files"] for each in s["servers"].values()] == [1, 1])
    wait_for(lambda: mirror(network).returncode == 0 and len(read(home / "copy")) == 2)
    for forgetful in ([], ["controller", "origin", "c0"]):
        network.kill(*["two"] * (not forgetful), *forgetful)
        for router in forgetful[1:]:
            shutil.rmtree(home / router)
        network.restart_broker()
        network.start(*forgetful)
        network.until(lambda s: s["servers"].get("one", {}).get("router"))
        wait_for(lambda: network.run("fetch", "/d/a", "-o", home / "a").returncode == 0)
        done = mirror(network)
        cause = "'two' too, which is unknown" if forgetful else "deleted nothing"
        assert (done.returncode, cause in done.stderr) == (1, True), done.stderr
        assert sorted(read(home / "copy")) == ["a", "b"]
    assert (mirror(network, "--force").returncode, list(read(home / "copy"))) == (0, ["a"])


@pytest.mark.exhaustive
def test_a_gateway_never_says_404_while_its_router_restarts(daemons):
    network = Deployment(daemons, caches=1, protect=None)
    network.serve("s", write(daemons.folder / "files", FILES), "/d")
    url = start_gateway(daemons, network.uri("c0")).url
    wait_for(lambda: ask(url, NAMES[0]).status == 200)
    network.kill("c0", "controller")
    network.restart_broker()
    network.start("c0")
    fresh = start_gateway(daemons, network.uri("c0")).url
    seen = [ask(each, name).status for each in (url, fresh) for name in NAMES[:3]]
    network.start("controller")
    wait_for(lambda: seen.append(ask(fresh, NAMES[0]).status) or seen[-1] == 200)
    assert (set(seen), ask(url, "/d/none").status) == ({503, 200}, 404)


def test_nor_does_one_whose_router_has_no_controller(daemons, socket_path):
    site = Site(daemons, socket_path)
    server, url = site.serve(FILES), start_gateway(daemons, site.uri).url
    assert ask(url, NAMES[0]).status == 200
    for process in (server, site.router):
        process.kill()
        process.wait()
    site = Site(daemons, socket_path)
    seen = [ask(url, NAMES[0]).status]
    daemons.start("server", daemons.folder / "files", "--prefix=/d", "--router", site.uri)
    wait_for(lambda: seen.append(ask(url, NAMES[0]).status) or seen[-1] == 200)
    assert set(seen) == {503, 200}


@pytest.mark.exhaustive
def test_a_cache_whose_disk_fills_says_so_and_its_rows_go_elsewhere(mounts, daemons):
    mounts.small_disk(daemons.folder / "c0", 1_000_000)
    network = Deployment(daemons)
    with suppress(OSError):
        (daemons.folder / "c0/ballast").write_bytes(bytes(1_000_000))
    network.serve("s", write(daemons.folder / "files", FILES), "/d")
    full = network.until_protected(NAMES)["routers"]["c0"]
    assert (full["disk_error"], full["cached"]) == ("No space left on device", {})
    network.kill("s", "c1")
    done = network.run("fetch", NAMES[0], "-o", daemons.folder / "got")
    assert (daemons.folder / "got").read_bytes() == FILES["f0"], done.stderr
    os.unlink(daemons.folder / "c0/ballast")
    assert network.until_protected(NAMES)["routers"]["c0"]["cached"]


@pytest.mark.exhaustive
def test_many_files_are_published_over_a_slow_uplink(daemons):
    files = {f"a-folder-with-a-long-name/{n:040}": b"x" for n in range(16_000)}
    network = Deployment(daemons, caches=1, protect=None)
    with closing(Relay(network.broker.port, upload_rate=125_000)) as relay:
        where = "--router", network.uri("origin"), "--broker", f"mqtt://127.0.0.1:{relay.port}"
        root = write(daemons.folder / "files", files)
        server = daemons.start("server", root, "--prefix=/d", "--name=s", *where)
        network.until(lambda s: s["servers"].get("s", {}).get("files") == len(files), 120)
        write(root, {"last": b"x"})
        network.until(lambda s: s["servers"]["s"]["files"] == len(files) + 1)
        assert (relay.connections, "no connection" in server.log.read_text()) == (1, False)


def test_a_broker_that_resets_the_connection_costs_a_log_line(daemons, broker, socket_path):
    with closing(Relay(broker.port)) as relay:
        relay.resets_after = [0, 1, 2, 3]  # before and after CONNECT, SUBSCRIBE and PUBLISH
        where = "--router", f"unix://{socket_path}", "--broker", f"mqtt://127.0.0.1:{relay.port}"
        server = daemons.start("server", write(daemons.folder / "f", FILES), "--prefix=/d", *where)
        wait_for(
            lambda: relay.connections == 5 and server.log.read_text().count("connected to") == 2
        )
        relay.reset()
        wait_for(lambda: server.log.read_text().count("connected to") == 3)
    log = server.log.read_text()
    assert [word for word in ("Traceback", "ERROR", "timed out") if word in log] == [], log
    assert "no connection to the broker" in log
