"""A real router under a flood, and under SIGKILL while it writes its cache."""

import asyncio
import io
import json
import socket
import threading
from contextlib import suppress
from random import Random

import pytest

from ndnweave import Failure, fetch
from ndnweave.coding.codec import encode, split
from ndnweave.control.observer import observing
from ndnweave.control.url import BrokerUrl
from ndnweave.router.node import Router
from ndnweave.router.tables.faces import MAX_BACKLOG, MAX_FACES
from ndnweave.router.tables.pit import MAX_LOAD, MAX_LOAD_OF_APPLICATION
from ndnweave.wire import names
from ndnweave.wire.packets import make_interest

from rig.faults.disks import symbols_in
from rig.processes import free_port, ndnweave, peak_memory, wait_for
from rig.scenarios import line
from rig.wires import Probe, feed


def connected(path):
    client = socket.socket(socket.AF_UNIX)
    client.connect(str(path))
    return client


def discard(client):
    def read():
        with suppress(OSError):
            while client.recv(1 << 20):
                pass

    threading.Thread(target=read, daemon=True).start()
    return client


@pytest.mark.exhaustive
def test_a_flood_leaves_the_router_small_and_an_honest_client_served(daemons, socket_path):
    uri, plain = f"unix://{socket_path}", Random(0).randbytes(2_000_000)
    (folder := daemons.folder / "files").mkdir()
    (folder / "file").write_bytes(plain)
    with socket.create_server(("127.0.0.1", 0)) as void:
        route = "--route", "/void", f"tcp://127.0.0.1:{void.getsockname()[1]}"
        router = daemons.start("router", "--name=r", "--listen", uri, *route, afresh=True)
        upstream = discard(void.accept()[0])
    server = daemons.start("server", folder, "--prefix=/", "--router", uri)
    wait_for(lambda: "publishing" in server.log.read_text())
    peak = 0

    def honest():
        nonlocal peak
        fetched = asyncio.run(fetch("/file", output := io.BytesIO(), router=uri, timeout=60))
        assert output.getvalue() == plain
        peak = max(peak, peak_memory(router.pid))
        return names.versioned(names.parse("/file"), fetched.version)

    base, rng = honest(), Random(0)
    deaf = connected(socket_path)
    deaf.setblocking(False)
    greedy = b"".join(
        make_interest(base + names.segment(n % 250), n.to_bytes(4)) for n in range(9999)
    )
    floods = [discard(connected(socket_path)) for _ in range(10)]
    for batch in range(100):  # a million Interests in all, some of them large
        prefix = names.parse(f"/void/{batch}")
        large = prefix + names.generic(bytes(8000))
        asked = [(prefix if n % 100 else large) + names.segment(n) for n in range(10_000)]
        junk = [bytes([rng.choice((5, 6, 100)), 9]) + rng.randbytes(9) for _ in range(500)]
        floods[batch % 10].sendall(
            b"".join([*(make_interest(n, b"1234", 600) for n in asked), *junk])
        )
        with suppress(BlockingIOError):
            greedy = greedy[deaf.send(greedy) :]
        if batch % 20 == 19:
            honest()
    assert peak < 300e6
    for client in (deaf, upstream, *floods):
        client.close()


def test_past_the_limits_come_nacks_and_refusals():
    router = Router("r", Random(0))
    faces = [Probe() for _ in range(MAX_FACES + 1)]
    for face in faces:
        router.on_face_up(face, 0)
    assert [face.up for face in faces[-2:]] == [True, False]
    feed(
        router,
        faces[0],
        make_interest(
            names.MANAGEMENT + b"\x08\x03rib\x08\x08register\x08\x04\x68\x02\x07\x00", b"1234"
        ),
        0,
    )
    for number, face in enumerate(faces[1:7]):
        for index in range(MAX_LOAD_OF_APPLICATION + 5):
            feed(
                router,
                face,
                make_interest(names.segment(number) + names.segment(index), b"1234", 9999),
                0,
            )
    assert [face.pending for face in faces[1:7]] == [MAX_LOAD_OF_APPLICATION] * 4 + [32, 32]
    assert [nack.reason for nack in faces[1].take()] == [50] * 5
    assert router.forwarder.pit.load < MAX_LOAD
    router.tick(60)
    assert (len(router.forwarder.pit), router.forwarder.pit.load) == (0, 0)


def test_the_slowest_readers_are_closed_when_too_much_is_unsent():
    router = Router("r", Random(0))
    faces = [Probe(), Probe(), Probe()]
    for face, share in zip(faces, (0.4, 0.5, 0.3), strict=True):
        face.transport.backlog = int(MAX_BACKLOG * share)
        router.on_face_up(face, 0)
    router.tick(0)
    assert [face.up for face in faces] == [True, False, True]


@pytest.mark.exhaustive
async def test_fifty_sigkills_during_cache_writes(daemons, tmp_path):
    size, chunks = 6_400_000, 4
    plain, url, port = Random(0).randbytes(size), f"mqtt://127.0.0.1:{free_port()}", free_port()
    (tmp_path / "files").mkdir()
    (tmp_path / "files/file").write_bytes(plain)
    scenario = line("edge", "origin", size=size, chunks=chunks, caches={"edge": size})
    (tmp_path / "s.json").write_text(json.dumps(scenario.to_json()))
    origin, edge = f"tcp://127.0.0.1:{free_port()}", f"tcp://127.0.0.1:{port}"
    daemons.start("broker", "--listen", url)
    daemons.start("controller", tmp_path / "s.json", "--broker", url)
    daemons.start("router", "--name=origin", "--listen", origin, "--broker", url)
    daemons.start(
        "server",
        tmp_path / "files",
        "--prefix=/",
        "--router",
        origin,
        "--broker",
        url,
        "--chunks",
        chunks,
    )
    command = (
        "router",
        "--name=edge",
        "--listen",
        edge,
        "--broker",
        url,
        "--cache-dir",
        tmp_path / "cache",
    )

    async def start():
        router = daemons.start(*command)
        await asyncio.to_thread(
            wait_for, lambda: "active: 1" in router.log.read_text() or router.poll()
        )
        assert router.poll() is None, router.log.read_text()
        return router

    checked = 0
    for kill in range(1, 51):
        router = await start()

        def progress(written, _, router=router, frontier=kill * size // 200):
            if written >= frontier:  # the window runs ahead of this, so rows are being written
                router.kill()
                router.wait()
                raise OSError("killed")

        with pytest.raises(Failure, match="killed"):
            await fetch("/file", io.BytesIO(), router=edge, timeout=60, progress=progress)
        for *_, symbols in symbols_in(tmp_path / "cache"):
            for generation, gev, payload in symbols:
                checked += 1
                sources = split(plain[generation * 32_000 :][:32_000], chunks)
                assert gev + payload == encode(gev, sources)
        assert "damaged" not in router.log.read_text()
    assert checked > 1000

    async def whole_fetch():
        fetched = await fetch("/file", output := io.BytesIO(), router=edge, timeout=60)
        assert (output.getvalue() == plain, fetched.repairs) == (True, 0)
        return (await observer.poll(30, ["edge"]))["edge"]

    async def start_and_settle():
        """Until the controller has caught up, routes from the router's absence may still come."""
        await observer.until(lambda: observer.placement and not observer.placement.contents)
        router = await start()
        await observer.until(lambda: observer.controller.ready and observer.placement.contents)
        return router

    async with observing(BrokerUrl.parse(url)) as observer, asyncio.timeout(120):
        router = await start_and_settle()
        while (await whole_fetch()).cached != {"/file": chunks}:
            pass
        assert "another run is using" in ndnweave(*command).stderr
        router.terminate()
        assert router.wait() == 0
        await start_and_settle()
        (fill,) = (await whole_fetch()).flows["/file"]
        assert (fill.purpose, fill.allowed, fill.obtained) == ("fill", chunks, 0)
