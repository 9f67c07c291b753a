"""Reads a folder: the listings of all the servers that have a part of it, merged."""

import asyncio
import io
import time
from collections.abc import AsyncGenerator, Sequence
from dataclasses import dataclass, field

from ndnweave.client.connection import Connection
from ndnweave.client.download import UNKNOWN_SECONDS, Unknown
from ndnweave.client.folders.query import ServerQuery
from ndnweave.client.output import Sink
from ndnweave.errors import Failure
from ndnweave.wire import listing, manifest, names
from ndnweave.wire.listing import Kind, Listed
from ndnweave.wire.tlv import Malformed

_AT_ONCE = 8
_ANY_SERVER = b""


@dataclass
class Folder:
    name: bytes
    servers: Sequence[bytes]
    files: dict[bytes, Listed] = field(default_factory=dict)
    folders: dict[bytes, list[bytes]] = field(default_factory=dict)
    """Each with the servers that have it."""
    pending: set[bytes] = field(default_factory=set)
    """What a server has seen, and not yet published."""
    exists: bool = False
    is_whole: bool = True
    """False while a server is still looking through it."""
    missed: Sequence[str] = ()
    """The servers that may have a part of it, and cannot be reached."""
    earlier: set[bytes] = field(default_factory=set)
    """What `read_rest` has left out."""


async def open_folder(
    connection: Connection, name: bytes, patience: float = UNKNOWN_SECONDS
) -> Folder:
    """Raises `Unknown` if no server has had it for `patience` seconds."""
    deadline = time.monotonic() + patience
    while True:
        query = ServerQuery(name, connection.timeout, connection.rng, time.monotonic())
        servers = await connection.run(query)
        reached = [server for server, is_up in servers.items() if is_up]
        folder = await _read(
            connection, name, reached if servers else [_ANY_SERVER], min(patience, 1)
        )
        folder.missed = [s.decode(errors="replace") for s in servers if s not in reached]
        is_late = time.monotonic() >= deadline
        if folder.exists and (folder.is_whole or is_late):
            return folder
        if is_late and folder.missed:
            raise Failure(f"{names.uri(name)}: no path to a server is left")
        if is_late:
            raise Unknown(
                f"{names.uri(name)}: unknown folder: no server that the router can reach has it"
            )
        await asyncio.sleep(0.1)


async def walk(connection: Connection, top: Folder) -> AsyncGenerator[Folder]:
    """A folder and all below it, each before its own. Take a folder out of `folders` to skip it."""
    yield top
    waiting = [top]
    while waiting:
        parent = waiting.pop()
        below = [
            (parent.name + names.generic(part), s) for part, s in sorted(parent.folders.items())
        ]
        for first in range(0, len(below), _AT_ONCE):
            reads = (
                _read(connection, name, s, UNKNOWN_SECONDS)
                for name, s in below[first : first + _AT_ONCE]
            )
            for found in await asyncio.gather(*reads, return_exceptions=True):
                if isinstance(found, BaseException):
                    raise found
                yield found
                waiting.append(found)


async def read_rest(connection: Connection, before: Folder) -> Folder:
    """What has been published in a folder since. Only what was pending then counts as pending."""
    folder = await _read(connection, before.name, before.servers, UNKNOWN_SECONDS)
    folder.earlier = before.earlier.union(before.files, before.folders)
    for part in folder.earlier:
        folder.files.pop(part, None)
        folder.folders.pop(part, None)
    if before.is_whole:
        folder.pending &= before.pending
    return folder


async def _read(
    connection: Connection, name: bytes, servers: Sequence[bytes], patience: float
) -> Folder:
    folder = Folder(name, servers)
    for server in servers:
        kind, entries = await _listing(connection, name, server, patience)
        folder.exists |= kind is not Kind.ABSENT
        folder.is_whole &= kind is not Kind.PENDING
        for entry in entries:
            known = folder.files.get(entry.name)
            if entry.kind is Kind.FOLDER:
                folder.folders.setdefault(entry.name, []).append(server)
            elif not entry.is_file:
                folder.pending.add(entry.name)
            elif known is None or (entry.modified, entry.version) > (known.modified, known.version):
                folder.files[entry.name] = entry
    folder.pending -= folder.files.keys()
    return folder


async def _listing(
    connection: Connection, folder: bytes, server: bytes, patience: float
) -> tuple[Kind, list[Listed]]:
    def check_size(written: int, size: int) -> None:
        if written > listing.MAX_BYTES:
            raise Failure(f"it is larger than the limit of {listing.MAX_BYTES} bytes")

    if len(folder) > names.MAX_CONTENT_NAME:
        raise Failure(f"a listing names a folder of more than {names.MAX_CONTENT_NAME} bytes")
    content, wire = folder + names.LISTING + names.generic(server) * bool(server), io.BytesIO()
    label = f"the listing of {names.uri(folder)}"
    try:
        sink = Sink(wire, check_size, rewind=True)
        fetched = await connection.fetch(content, sink, patience=patience, label=label)
        if manifest.version_of(wire.getvalue()) != fetched.version:
            raise Failure(f"{label}: it does not match its version")
        return listing.decode(wire.getvalue())
    except Malformed as error:
        raise Failure(f"{label}: {error}") from None
    except Unknown:
        if server:
            raise Failure(
                f"{label}: no path to the server {server.decode(errors='replace')!r}"
            ) from None
        return Kind.ABSENT, []
