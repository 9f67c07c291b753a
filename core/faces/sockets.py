"""Listening for faces, and making faces that reconnect."""

import asyncio
import logging
import os
import socket
import stat
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from ndnweave.errors import Failure, cause_of
from ndnweave.faces.face import Endpoint, Face, Persistency
from ndnweave.faces.stream import StreamTransport
from ndnweave.faces.uri import FaceUri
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
    uri: FaceUri, endpoint: Endpoint | Face, mtu: int = DEFAULT_MTU, *, patient: bool = False
) -> "StreamTransport | DatagramTransport":
    """Make one connection. Raises OSError when nothing answers, unless it is `patient` UDP.

    An endpoint gets a new face for it. A face that is given carries on over it.
    """
    loop = asyncio.get_running_loop()
    face = endpoint if isinstance(endpoint, Face) else Face(endpoint, Persistency.PERSISTENT)
    if uri.udp:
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
    async with asyncio.timeout(CONNECT_SECONDS):
        if uri.path:
            await loop.create_unix_connection(lambda: stream, uri.path)
        else:
            await loop.create_connection(lambda: stream, uri.host, uri.port)
    return stream


async def stay_connected(
    uri: FaceUri,
    endpoint: Endpoint | Face,
    mtu: int = DEFAULT_MTU,
    *,
    patient: bool = False,
    on_failure: Callable[[str], None] = lambda cause: None,
) -> NoReturn:
    """Keep a face to `uri`, trying at least twice a second, until cancelled."""
    failures = 0
    while True:
        try:
            transport = await connect(uri, endpoint, mtu, patient=patient)
        except OSError as error:
            if not failures:
                log.info("cannot reach %s: %s", uri, cause_of(error))
            on_failure(cause_of(error))
            failures += 1
        else:
            failures = 0
            try:
                await transport.closed.wait()
            finally:
                transport.close()
        await asyncio.sleep(min(0.5, 0.1 * (1 + failures)))


@asynccontextmanager
async def listen(
    uri: FaceUri, endpoint: Endpoint, mtu: int = DEFAULT_MTU
) -> AsyncIterator[FaceUri]:
    """Accept faces. Yields the address in use, which tells the port when 0 was asked for."""
    loop = asyncio.get_running_loop()
    new_face, new_stream = partial(Face, endpoint), lambda: StreamTransport(Face(endpoint))
    server: asyncio.Server | asyncio.DatagramTransport
    try:
        if uri.udp:
            from ndnweave.faces.datagram import Channel

            channel = Channel(new_face, mtu, dialled=False)
            server, _ = await loop.create_datagram_endpoint(lambda: channel, (uri.host, uri.port))
            uri = FaceUri.parse(channel.uri) if not uri.port else uri
        elif uri.path:
            _make_folder(Path(uri.path).parent)
            _refuse_if_taken(uri.path)
            server = await loop.create_unix_server(new_stream, uri.path)
            os.chmod(uri.path, 0o666)  # as NFD's; the folder's mode can narrow that
        else:
            server = await loop.create_server(new_stream, uri.host, uri.port)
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


def _make_folder(folder: Path) -> None:
    """What is made here, every user can enter, whatever the umask."""
    if not folder.is_dir():
        _make_folder(folder.parent)
        with suppress(FileExistsError):
            folder.mkdir()
            folder.chmod(0o755)


def _refuse_if_taken(path: str) -> None:
    """The event loop replaces any socket file, even one that another forwarder listens on."""
    if not os.path.lexists(path):
        return
    if not stat.S_ISSOCK(os.stat(path).st_mode):
        raise OSError("it exists and is not a socket")
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        with suppress(ConnectionRefusedError):
            probe.connect(path)
            raise OSError("another program listens there")
