"""NFD and ndn-tools, unmodified. These tests need them on PATH."""

import shutil
import socket
from contextlib import ExitStack, closing

import pytest

from rig import peers
from rig.bench import SocketBench
from rig.processes import NDNWEAVE, free_port, wait_for

pytestmark = pytest.mark.skipif(
    not all(map(shutil.which, peers.TOOLS)), reason="NFD and ndn-tools are not on PATH"
)


def wait_for_route(host, prefix, env=None):
    wait_for(lambda: prefix.encode() in host.run("nfdc", "fib", "list", env=env, check=False))


def test_ping_peek_and_poke(host):
    host.start("ndnpingserver", "/host")
    host.file.write_text("poked")
    host.start("ndnpoke", "-S", peers.DIGEST, "-f", "60000", "/poke/1")
    for prefix in ("/host/ping", "/poke/1"):
        wait_for_route(host, prefix)
    assert b"3 packets transmitted, 3 received" in host.run("ndnping", "-c3", "-i10", "/host")
    assert host.run("ndnpeek", "-p", "/poke/1") == b"poked"
    assert host.run("ndnpeek", "-p", "-P", "-f", "/poke") == b"poked"
    assert host.run("ndnpeek", "-p", "/nobody", check=False).strip() == b"NoRoute"


def test_ndnserve_ndnget_and_our_own_tools_in_every_pairing(host):
    host.start("ndnserve", "-S", peers.DIGEST, "/theirs")
    host.serve()
    wait_for_route(host, "/theirs")
    for name in ("/theirs", "/ours/file"):
        assert host.run("ndnget", "-q", name) == host.plain
        assert host.run("ndnget", "-q", "--fresh", name) == host.plain
        assert host.run(*NDNWEAVE, "fetch", name, "-o", "-") == host.plain


def test_nfdc(host):
    host.serve()
    with closing(SocketBench(host.uri.removeprefix("unix://"))) as bench:
        face = bench.connect()
        for index in range(600):  # so that datasets have several segments
            bench.command(face, "rib", "register", name=f"/{index:040}")
        check_nfdc(host)


def check_nfdc(host):
    assert host.run("nfdc", "route", "list").count(b"\n") == 601
    assert b"version=ndnweave" in host.run("nfdc", "status")
    report = host.run("nfdc", "status", "report")
    for heading in (
        b"Channels:",
        b"Faces:",
        b"FIB:",
        b"RIB:",
        b"CS information:",
        b"Strategy choices:",
    ):
        assert heading in report
    assert b"<nfdStatus" in host.run("nfdc", "status", "report", "xml")
    with ExitStack() as stack:
        for _ in range(300):
            stack.enter_context(socket.socket(socket.AF_UNIX)).connect(host.uri[len("unix://") :])
        assert host.run("nfdc", "status", "report").count(b"remote=fd://") >= 300


@pytest.mark.parametrize("scheme", ["tcp4", "udp4"])
def test_nfdc_manages_faces_routes_strategies_and_the_store(make_host, scheme):
    uri = f"{scheme}://127.0.0.1:{free_port()}"
    near, far = make_host(name="near"), make_host("--listen", uri, name="far")
    far.serve()

    def nfdc(line):
        return near.run("nfdc", *line.split()).decode()

    assert "face-created" in nfdc(f"route add /ours {uri} cost 7")
    assert "face-exists" in nfdc(f"face create {uri}")
    assert "persistency=permanent" in nfdc(f"face create {uri} persistency permanent")
    assert near.run("ndnget", "-q", "-p", "fixed", "-s", "64", "/ours/file") == far.plain
    assert nfdc("cs erase /ours count 8") == "cs-erased prefix=/ours count=8\n"
    assert nfdc("cs erase /") == "cs-erased prefix=/ count=30\n"
    assert "route-removed" in nfdc(f"route remove /ours {uri}")
    assert "/ours" not in nfdc("fib list")
    assert "strategy-set" in nfdc("strategy set /sync /localhost/nfd/strategy/multicast")
    assert "multicast/v=5" in nfdc("strategy show /sync")
    assert "strategy-unset" in nfdc("strategy unset /sync")
    assert "face-destroyed" in nfdc(f"face destroy {uri}")
    assert uri not in nfdc("face list")


def test_ndnget_fetches_from_a_planned_network(daemons, host):
    testbed = daemons.testbed("three-caches")
    (file,) = (testbed.out / "contents").iterdir()
    near, far = (peers.environment(daemons.folder, testbed.uri(name)) for name in ("v1", "v6"))
    assert host.run("ndnget", "-q", "/demo/f1", env=near) == file.read_bytes()
    host.start("ndnserve", "-S", peers.DIGEST, "/theirs", env=far)
    wait_for_route(host, "/theirs", near)
    assert host.run("ndnget", "-q", "/theirs", env=near) == host.plain


@pytest.mark.parametrize("scheme", ["tcp4", "udp4"])
def test_a_link_to_nfd_carries_fetches_both_ways(make_host, daemons, socket_path, scheme):
    uri = f"{scheme}://127.0.0.1:{free_port()}"
    host = make_host("--listen", uri, "--mtu=700")
    peers.start_nfd(daemons, socket_path, free_port())
    nfd = peers.environment(daemons.folder, f"unix://{socket_path}")
    host.serve()
    host.start("ndnserve", "-S", peers.DIGEST, "/theirs", env=nfd)
    wait_for_route(host, "/theirs", nfd)
    host.run("nfdc", "face", "create", uri, env=nfd)
    host.run("nfdc", "route", "add", "/ours", uri, env=nfd)
    assert host.run("ndnget", "-q", "/ours/file", env=nfd) == host.plain
    assert host.run(*NDNWEAVE, "fetch", "/ours/file", "-o", "-", env=nfd) == host.plain
    face = host.run("nfdc", "face", "list", "scheme", scheme).split()[0].removeprefix(b"faceid=")
    host.run("nfdc", "route", "add", "/theirs", face.decode())
    assert host.run("ndnget", "-q", "/theirs") == host.plain
