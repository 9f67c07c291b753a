"""python-ndn's library and tools, unmodified, through our router."""

import asyncio
import io
import re
import sys
from pathlib import Path

import pytest
from ndn.appv2 import NDNApp, pass_all
from ndn.security import DigestSha256Signer
from ndn.transport.stream_face import UnixFace
from ndn.types import InterestNack

from ndnweave import Failure, fetch

from rig.processes import NDNWEAVE, free_port, wait_for

PYNFDC, TOOLS = (Path(sys.executable).with_name(name) for name in ("pynfdc", "pyndntools"))


def wait_for_route(host, prefix):
    wait_for(lambda: prefix.encode() in host.run(PYNFDC, "Get-Route"))


async def test_a_consumer_and_a_producer(host):
    producer, consumer = (NDNApp(UnixFace(host.uri.removeprefix("unix://"))) for _ in range(2))

    def on_interest(name, parameters, reply, context):
        reply(producer.make_data(name, b"hello", DigestSha256Signer()))

    async def consume():
        try:
            _, content, _ = await consumer.express("/app/1", pass_all)
            results.append(bytes(content))
            results.append(await producer.unregister("/app"))
            await consumer.express("/app/2", pass_all)
        except InterestNack as nack:
            results.append(nack.reason)
        finally:
            consumer.shutdown()

    async def produce():
        try:
            producer.attach_handler("/app", on_interest)
            results.append(await producer.register("/app"))
            await consumer.main_loop(consume())
        finally:
            producer.shutdown()

    results = []
    async with asyncio.timeout(60):
        await producer.main_loop(produce())
    assert results == [True, b"hello", True, 150]


def test_pyndntools_and_pynfdc(host):
    (host.file.parent / "empty").touch()
    host.serve()
    host.start(TOOLS, "serve-rdrcontent", "/theirs", host.file)
    wait_for_route(host, "/theirs")
    copy = host.daemons.folder / "copy"
    for name in ("/ours/file", "/ours/file", "/theirs", "/ours/empty"):
        host.run(TOOLS, "fetch-rdrcontent", name, "-o", copy)
        assert copy.read_bytes() == (b"" if "empty" in name else host.plain)
        copy.unlink()
    asyncio.run(fetch("/theirs", copy, router=host.uri))
    assert copy.read_bytes() == host.plain

    assert b"ndnweave" in host.run(PYNFDC, "Get-Status")
    faces = re.findall(rb"^(\d+) +fd://", host.run(PYNFDC, "Get-Face"), re.MULTILINE)
    assert len(faces) == 3
    assert b"LOCAL" in host.run(PYNFDC, "Get-Face", faces[0].decode())
    assert b"200" in host.run(PYNFDC, "New-Route", "/more", faces[0].decode())
    wait_for_route(host, "/more")
    assert b"best-route" in host.run(PYNFDC, "Get-Strategy")


@pytest.mark.parametrize("scheme", ["tcp", "udp"])
async def test_a_static_route_between_two_routers(make_host, scheme):
    uri = f"{scheme}://127.0.0.1:{free_port()}"
    near = make_host("--route", "/ours", uri, "--mtu=600", name="near")
    far = make_host("--listen", uri, "--mtu=600", name="far")
    far.serve()
    wait_for_route(near, "/ours")
    for router in (near.uri, uri):
        await fetch("/ours/file", output := io.BytesIO(), router=router)
        assert output.getvalue() == far.plain


def test_pynfdc_creates_a_face_and_destroys_it(make_host):
    uri = f"tcp4://127.0.0.1:{free_port()}"
    near = make_host(name="near")
    assert b"504" in near.run(PYNFDC, "New-Face", uri)
    far = make_host("--listen", uri, name="far")
    far.serve()
    assert b"200" in near.run(PYNFDC, "New-Face", uri)
    (face,) = re.findall(rb"^(\d+) +tcp4://", near.run(PYNFDC, "Get-Face"), re.MULTILINE)
    assert b"200" in near.run(PYNFDC, "New-Route", "/ours", face.decode())
    asyncio.run(fetch("/ours/file", output := io.BytesIO(), router=near.uri))
    assert output.getvalue() == far.plain
    near.run(PYNFDC, "Remove-Face", uri)
    wait_for(lambda: b"/ours" not in near.run(PYNFDC, "Get-Route"))


def test_the_socket_is_for_all_users_and_its_folder_is_made(daemons, socket_path):
    path = socket_path.parent / "run/nfd/nfd.sock"
    command = [*NDNWEAVE, "router", "--name=r", f"--listen=unix://{path}"]
    router = daemons.spawn(command, umask=0o077)
    wait_for(lambda: "listens" in router.log.read_text())
    modes = [place.stat().st_mode & 0o777 for place in (path, *path.parents[:3])]
    assert modes == [0o666, 0o755, 0o755, 0o700]


async def test_an_absent_udp_router_is_named():
    with pytest.raises(Failure, match="no router at udp"):
        await fetch("/a", io.BytesIO(), router=f"udp://127.0.0.1:{free_port()}")
