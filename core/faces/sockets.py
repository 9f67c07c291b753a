"""Listening for faces, and making faces that reconnect."""

import asyncio
import logging
import os
import socket
import ssl
import stat
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn, cast

from ndnweave.errors import Failure, cause_of
from ndnweave.faces import tls
from ndnweave.faces.face import Admits, Endpoint, Face, Persistency
from ndnweave.faces.stream import StreamTransport
from ndnweave.faces.uri import FaceUri
from ndnweave.trust.sites import Credentials, why_down
from ndnweave.wire.packets import LP_PACKET

if TYPE_CHECKING:
    from ndnweave.faces.datagram import DatagramTransport

DEFAULT_MTU = 1452
"""The UDP payload that fits in an Ethernet frame, over IPv6 too."""
CONNECT_SECONDS = 3.0
"""Long enough for one lost SYN."""
_REFUSAL_SECONDS = 0.02
"""In which a nearby host says that nothing listens at a UDP port."""
log = logging.getLogger(__name__)


async def connect(
    uri: FaceUri,
    endpoint: Endpoint | Face,
    mtu: int = DEFAULT_MTU,
    *,
    patient: bool = False,
    credentials: Credentials | None = None,
) -> "StreamTransport | DatagramTransport":
    """Make one connection. Raises OSError when nothing answers, unless it is `patient` UDP.

    An endpoint gets a new face for it. A face that is given carries on over it.
    """
    loop = asyncio.get_running_loop()
    face = endpoint if isinstance(endpoint, Face) else Face(endpoint, Persistency.PERSISTENT)
    if uri.udp and not uri.tls:
        from ndnweave.faces.datagram import Channel  # most clients start sooner without it

        channel = Channel(lambda: face, mtu, dialled=True, patient=patient)
        await loop.create_datagram_endpoint(lambda: channel, remote_addr=(uri.host, uri.port))
        # UDP has no handshake, but a host where nothing listens refuses an empty link packet.
        for opened in list(channel.peers.values()):
            if not patient:
                face.send(bytes((LP_PACKET, 0)))
                await asyncio.sleep(_REFUSAL_SECONDS)
            if face.up:
                return opened
        raise channel.error or ConnectionAbortedError
    stream = StreamTransport(face)
    if uri.tls:
        return await _connect_tls(uri, stream, cast(Credentials, credentials))
    async with asyncio.timeout(CONNECT_SECONDS):
        if uri.path:
            await loop.create_unix_connection(lambda: stream, uri.path)
        else:
            await loop.create_connection(lambda: stream, uri.host, uri.port)
    return stream


async def _connect_tls(
    uri: FaceUri, stream: StreamTransport, credentials: Credentials
) -> StreamTransport:
    layer = tls.TlsLayer(stream, credentials, dials=True)
    async with asyncio.timeout(CONNECT_SECONDS):
        socket, _ = await stream.loop.create_connection(lambda: layer, uri.host, uri.port)
    try:
        async with asyncio.timeout(tls.HANDSHAKE_SECONDS):
            await layer.settled.wait()
    except BaseException:
        socket.abort()
        raise
    if stream.error and not stream.peer:
        raise stream.error
    return stream


async def stay_connected(
    uri: FaceUri,
    endpoint: Endpoint | Face,
    mtu: int = DEFAULT_MTU,
    *,
    patient: bool = False,
    credentials: Callable[[], Credentials] | None = None,
    on_failure: Callable[[Exception], None] = lambda error: None,
    again: asyncio.Event | None = None,
) -> NoReturn:
    """Keep a face to `uri`, trying at least twice a second, until cancelled. When `again` is set,
    it makes another beside the one that is up, and leaves that to the endpoint."""
    failures, again = 0, again or asyncio.Event()
    while True:
        again.clear()
        try:
            own = credentials and credentials()
            transport = await connect(uri, endpoint, mtu, patient=patient, credentials=own)
        except OSError as error:
            if not failures:
                log.info(
                    "cannot reach %s: %s", uri, why_down(error) if uri.tls else cause_of(error)
                )
            on_failure(error)
            failures += 1
        else:
            waits = [asyncio.create_task(event.wait()) for event in (transport.closed, again)]
            try:
                await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
            finally:
                for wait in waits:
                    wait.cancel()
                if not again.is_set():
                    transport.close()
            if transport.error:  # in TLS 1.3, who dials hears of a refusal after the handshake
                on_failure(transport.error)
            failures = failures + 1 if isinstance(transport.error, ssl.SSLError) else 0
        await asyncio.sleep(min(0.5, 0.1 * (1 + failures)))


@asynccontextmanager
async def listen(
    uri: FaceUri,
    endpoint: Endpoint,
    mtu: int = DEFAULT_MTU,
    *,
    admits: Admits = Admits.ANYONE,
    credentials: Callable[[], Credentials] | None = None,
    takes_plain: Callable[[], bool] = lambda: True,
) -> AsyncIterator[FaceUri]:
    """Accept faces. Yields the address in use, which tells the port when 0 was asked for.

    With `credentials`, a TCP port takes TLS too.
    """

    def new_stream() -> StreamTransport:
        return StreamTransport(new_face())

    loop, new_face = asyncio.get_running_loop(), partial(Face, endpoint, admits=admits)
    server: asyncio.Server | asyncio.DatagramTransport
    try:
        if uri.udp:
            from ndnweave.faces.datagram import Channel

            channel = Channel(new_face, mtu, dialled=False)
            server, _ = await loop.create_datagram_endpoint(lambda: channel, (uri.host, uri.port))
            uri = FaceUri.parse(channel.uri) if not uri.port else uri
        elif uri.path:
            mode = 0o600 if admits is Admits.TRUSTED else 0o666  # as NFD's
            server = await loop.create_unix_server(new_stream, sock=bound(uri.path, mode))
        else:
            accept = tls.Acceptor(new_stream, credentials, takes_plain) if credentials else None
            server = await loop.create_server(accept or new_stream, uri.host, uri.port)
            host, port = server.sockets[0].getsockname()[:2]
            uri = replace(uri, host=uri.host if uri.port else host, port=port)
    except OSError as error:
        raise Failure(f"cannot listen on {uri}: {cause_of(error)}") from None
    try:
        yield uri
    finally:
        server.close()
        if uri.path:
            with suppress(OSError):
                os.unlink(uri.path)


def bound(path: str, mode: int) -> socket.socket:
    """A Unix socket that has its mode before it listens. Its folder's mode can narrow that."""
    _make_folder(Path(path).parent)
    _refuse_if_taken(path)
    Path(path).unlink(missing_ok=True)
    made = socket.socket(socket.AF_UNIX)
    try:
        made.bind(path)
        os.chmod(path, mode)
    except OSError:
        made.close()
        raise
    return made


def _make_folder(folder: Path) -> None:
    """What is made here, every user can enter, whatever the umask."""
    if not folder.is_dir():
        _make_folder(folder.parent)
        with suppress(FileExistsError):
            folder.mkdir()
            folder.chmod(0o755)


def _refuse_if_taken(path: str) -> None:
    if not os.path.lexists(path):
        return
    if not stat.S_ISSOCK(os.stat(path).st_mode):
        raise OSError("it exists and is not a socket")
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        with suppress(ConnectionRefusedError):
            probe.connect(path)
            raise OSError("another program listens there")
