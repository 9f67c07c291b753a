import asyncio
import gc
import weakref

import pytest

from ndnweave import BadInput, Failure
from ndnweave.faces import sockets, stream
from ndnweave.faces.uri import FaceUri, router_uri
from ndnweave.wire import names
from ndnweave.wire.decoding import decode
from ndnweave.wire.packets import make_data, make_interest

ANY_PORT = FaceUri.parse("tcp://127.0.0.1:0")
INTEREST = make_interest(names.parse("/a"), b"1234")
DATA = make_data(names.parse("/a"), bytes(8000))


class Recorder:
    def __init__(self, reply=None):
        self.reply, self.faces, self.packets, self.downs = reply, [], [], 0

    def on_face_up(self, face, now):
        self.faces.append(face)

    def on_packets(self, face, packets, now):
        for packet in packets:
            self.packets.append(packet.wire)
            if self.reply:
                face.send(self.reply)

    def on_face_down(self, face, now):
        self.downs += 1


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.005)


async def test_packets_are_framed_however_the_stream_is_cut():
    seen = Recorder()
    async with sockets.listen(ANY_PORT, Recorder()) as uri:
        face = await sockets.connect(uri, seen)
        both = INTEREST + DATA + INTEREST
        for size in (1, 2, 3, 7, 5000):
            for start in range(0, len(both), size):
                part = both[start : start + size]
                face.get_buffer(-1)[: len(part)] = part
                face.buffer_updated(len(part))
        face.close()
    assert seen.packets == [INTEREST, DATA, INTEREST] * 5


@pytest.mark.parametrize(
    "junk", [b"GET / HTTP/1.1", b"\x06\xfd\xff\xff", b"\x05\xff" + b"\xff" * 8]
)
async def test_a_stream_that_cannot_be_framed_is_closed(junk):
    seen = Recorder()
    async with sockets.listen(ANY_PORT, seen) as uri:
        _, writer = await asyncio.open_connection(uri.host, uri.port)
        writer.write(INTEREST + junk)
        await until(lambda: seen.downs)
        writer.close()
    assert seen.packets == [INTEREST]


async def test_a_peer_that_does_not_read_is_not_read_either_and_loses_nothing():
    seen, count = Recorder(reply=DATA), 8000
    async with sockets.listen(ANY_PORT, seen) as uri, asyncio.timeout(60):
        reader, writer = await asyncio.open_connection(uri.host, uri.port)
        writer.write(INTEREST * count)
        await until(lambda: seen.faces and seen.faces[0].congested)
        assert len(seen.packets) * len(DATA) < stream.FULL_BYTES
        marks = 0
        for _ in range(count):
            head = await reader.readexactly(4)
            data = decode(head + await reader.readexactly(int.from_bytes(head[2:])))
            assert data.wire == DATA
            marks += data.marked
        assert marks
        writer.close()
    assert seen.faces[0].counters.dropped == 0


async def test_a_face_reconnects(socket_path):
    uri, near, far = FaceUri(path=str(socket_path)), Recorder(), Recorder()
    dialling = asyncio.create_task(sockets.stay_connected(uri, near))
    for times in (1, 2):
        async with sockets.listen(uri, far):
            await until(lambda times=times: len(far.faces) == times)
        far.faces[-1].close()
        await until(lambda times=times: near.downs == times)
    dialling.cancel()
    assert len(near.faces) == 2


async def test_a_socket_in_use_and_a_file_are_left_alone(socket_path):
    uri = FaceUri(path=str(socket_path))
    async with sockets.listen(uri, Recorder()):
        with pytest.raises(Failure, match="another program"):
            await sockets.listen(uri, Recorder()).__aenter__()
    socket_path.write_text("mine")
    with pytest.raises(Failure, match="not a socket"):
        await sockets.listen(uri, Recorder()).__aenter__()
    assert socket_path.read_text() == "mine"


def test_the_default_router_is_that_of_other_ndn_tools(tmp_path, monkeypatch):
    (tmp_path / ".ndn").mkdir()
    (tmp_path / ".ndn/client.conf").write_text(";transport=tcp://no\ntransport = tcp4://[::1]\n")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("NDN_CLIENT_TRANSPORT", "unix:///env.sock")
    assert str(router_uri("tcp://given:1")) == "tcp://given:1"
    assert str(router_uri(None)) == "unix:///env.sock"
    monkeypatch.delenv("NDN_CLIENT_TRANSPORT")
    assert str(router_uri(None)) == "tcp://[::1]:6363"


@pytest.mark.parametrize("text", ["", "host:1", "tcp://", "tcp://h:70000", "unix://x", "http://h"])
def test_bad_uris_are_refused(text):
    with pytest.raises(BadInput, match="not a face URI"):
        FaceUri.parse(text)


async def test_a_face_that_has_closed_is_freed_with_no_garbage_collection():
    seen = Recorder()
    async with sockets.listen(ANY_PORT, seen) as uri:
        near = await sockets.connect(uri, Recorder())
        await until(lambda: seen.faces)
        far = weakref.ref(seen.faces.pop())
        gc.disable()
        try:
            near.close()
            await until(lambda: seen.downs)
            assert far() is None
        finally:
            gc.enable()
