"""TLS faces on loopback: who is let in, what each end learns of a refusal, and back-pressure."""

import asyncio
import ssl
from contextlib import asynccontextmanager
from datetime import timedelta
from random import Random

import pytest

from ndnweave.daemon.watched import Watched
from ndnweave.deploy import authority
from ndnweave.errors import BadInput
from ndnweave.faces import sockets, tls
from ndnweave.faces.uri import FaceUri
from ndnweave.trust.sites import Credentials, why_down
from ndnweave.wire import names
from ndnweave.wire.packets import make_data, make_interest

OURS, THEIRS = (authority.Authority(authority.new_key()) for _ in range(2))
ODD = 'Zürich "+/#" $x'


@pytest.fixture
def credentials(tmp_path, monkeypatch):
    def make(site, issuer=OURS, days=(-1, 10)):
        monkeypatch.setattr(authority, "_SLACK", timedelta(days=-days[0]))
        monkeypatch.setattr(authority, "_LIFE", timedelta(days=days[1]))
        (tmp_path / "ca").write_text(OURS.certificate)
        (tmp_path / "own").write_text(issuer.issue(key := authority.new_key(), [], site) + key)
        return Credentials(tmp_path / "own", tmp_path / "ca")

    return make


class End:
    def __init__(self):
        self.faces, self.packets = asyncio.Queue(), asyncio.Queue()

    def on_face_up(self, face, now):
        self.faces.put_nowait(face)

    def on_packets(self, face, packets, now):
        for packet in packets:
            self.packets.put_nowait(packet)

    def on_face_down(self, face, now):
        pass


@asynccontextmanager
async def listening(own, takes_plain=False):
    options = {"credentials": lambda: own, "takes_plain": lambda: takes_plain}
    async with (
        asyncio.timeout(60),
        sockets.listen(FaceUri.parse("tls://127.0.0.1:0"), end := End(), **options) as uri,
    ):
        yield uri, end


async def test_packets_cross_whole_and_in_order_past_a_pause(credentials):
    rng = Random(0)
    wires = [make_data(names.segment(n), rng.randbytes(rng.randrange(8000))) for n in range(3000)]
    async with listening(credentials("a")) as (uri, acceptor):
        dialled = await sockets.connect(uri, dialler := End(), credentials=credentials(ODD))
        accepted = await acceptor.faces.get()
        assert (dialled.peer.site, accepted.transport.peer.site) == ("a", ODD)
        assert dialled.peer[1:] == accepted.transport.peer[:0:-1]
        assert (accepted.local, dialled.local) == (False, False)
        dialled.face.may_pause = False
        for face in (accepted, dialled.face):
            assert all(map(face.send, wires))  # 12 MB at once, after which `accepted` stops reading
        for end in (acceptor, dialler):
            assert [(await end.packets.get()).wire for _ in wires] == wires
        dialled.close()


@pytest.mark.parametrize(
    ("acceptor", "dialler", "cause"),
    [
        ({"issuer": THEIRS}, {}, "certificate: it is not of this deployment"),
        ({}, {"issuer": THEIRS}, "certificate: it refuses this host's"),
        ({"days": (1, 10)}, {}, "clock: its certificate is not valid yet"),
        ({}, {"days": (1, 10)}, "clock or certificate: it refuses this host's"),
        ({"days": (-9, -1)}, {}, "clock or certificate: by this host's clock"),
        ({}, {"days": (-9, -1)}, "clock or certificate: by its clock"),
    ],
)
async def test_who_dials_learns_why_it_has_no_link(credentials, acceptor, dialler, cause):
    async with listening(credentials("a", **acceptor)) as (uri, end):
        own, errors = credentials("b", **dialler), asyncio.Queue()
        dialling = asyncio.create_task(
            sockets.stay_connected(
                uri, End(), credentials=lambda: own, on_failure=errors.put_nowait
            )
        )
        assert why_down(await errors.get()).startswith(cause)
        dialling.cancel()
        assert end.faces.empty()


@pytest.mark.parametrize("takes_plain", [False, True])
async def test_a_peer_with_no_certificate_gets_no_face_by_tls(credentials, takes_plain):
    async with listening(credentials("a"), takes_plain) as (uri, end):
        anonymous = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        anonymous.check_hostname, anonymous.verify_mode = False, ssl.CERT_NONE
        reader, writer = await asyncio.open_connection(uri.host, uri.port, ssl=anonymous)
        with pytest.raises(ssl.SSLError, match="CERTIFICATE_REQUIRED"):
            await reader.read()
        writer.close()
        assert end.faces.empty()
        reader, writer = await asyncio.open_connection(uri.host, uri.port)
        writer.write(interest := make_interest(names.generic(b"x"), b"1234"))
        if takes_plain:
            assert (await end.packets.get()).wire == interest
        else:
            assert (await reader.read(), end.faces.qsize()) == (b"", 0)
        writer.close()


async def test_silent_strangers_cannot_keep_a_site_out(credentials, monkeypatch):
    monkeypatch.setattr(tls, "_MOST_HANDSHAKES", 5)
    async with listening(credentials("a")) as (uri, end):
        strangers = [await asyncio.open_connection(uri.host, uri.port) for _ in range(8)]
        dialled = await sockets.connect(uri, End(), credentials=credentials("b"))
        assert (await end.faces.get()).transport.peer.site == "b"
        assert await strangers[0][0].read() == b""
        dialled.close()
        for _, writer in strangers:
            writer.close()


def test_a_watched_file_keeps_its_last_good_value(tmp_path, caplog):
    def load():
        if not (text := path.read_text()).isdigit():
            raise BadInput(f"{text} is no number")
        return int(text)

    (path := tmp_path / "n").write_text("1")
    watched, seen = Watched([path], load), []
    for text in ("half", "22", None, "wrong", None, None):
        path.write_text(text) if text else None
        seen.append((watched.refresh(), watched.value))
    assert seen == [(False, 1), (True, 22), *[(False, 22)] * 4]
    assert caplog.messages == ["keeping the settings from before: wrong is no number"]
