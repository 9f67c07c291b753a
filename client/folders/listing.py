"""Reads a folder: the listings of all the servers that have a part of it, merged."""

import asyncio
import io
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

from ndnweave.client.connection import Reader
from ndnweave.client.output import FileSink
from ndnweave.errors import Failure
from ndnweave.retrieval.download import ABSENT_SECONDS
from ndnweave.retrieval.fetcher import Forbidden, Steps
from ndnweave.retrieval.queries import Absent, Query, Untrusted
from ndnweave.retrieval.task import FetchOptions, PathState
from ndnweave.wire import listing, manifest, names
from ndnweave.wire.listing import Attributes, Kind, Listed, Listing, marks_in
from ndnweave.wire.packets import Data, Reason
from ndnweave.wire.tlv import Malformed

_AT_ONCE = 8
"""Listings. More would only wait at the server, which makes one at a time."""
_ANY_SERVER = b""
NOT_YET = "it is not published yet: it is still being written, or its server is reading it"
UNLISTABLE = "its origin cannot list it, though its files can be fetched by name"
REFUSED = "its server cannot publish it, and logs why"

T = TypeVar("T")


@dataclass
class Folder:
    """A published folder, as all its servers list it."""

    name: bytes
    servers: Sequence[bytes]
    is_listed: bool
    """Whether each of them has said that it has this folder."""
    files: dict[bytes, Listed] = field(default_factory=dict)
    folders: dict[bytes, list[bytes]] = field(default_factory=dict)
    """Each with the servers that have it."""
    pending: set[bytes] = field(default_factory=set)
    """What a server has seen, and not yet published."""
    refused: set[bytes] = field(default_factory=set)
    """What a server has, and cannot publish."""
    kinds: set[Kind] = field(default_factory=set)
    """What the servers say that the name itself is."""
    is_whole: bool = True
    """False while a server is still looking through it."""
    missed: Sequence[str] = ()
    """The servers that may have a part of it, and cannot be reached."""
    earlier: set[bytes] = field(default_factory=set)
    """What has been left out of it, and is no extra file."""
    sources: dict[str, frozenset[str]] = field(default_factory=dict)
    """For each server that has answered, the digests of the file systems that it reads."""
    holders: set[str] = field(default_factory=set)
    """The servers that have the folder, whether they or caches said so."""
    has_outage: bool = False
    """Whether a server misses files in it, or beside it."""
    attributes: Attributes | None = None
    others: dict[bytes, Attributes] = field(default_factory=dict)
    """Its links and special files that are not published as files."""
    excluded: set[bytes] = field(default_factory=set)
    """The marks of the names that a server is told to leave out."""
    releases: dict[str, bytes] = field(default_factory=dict)
    """Of each server that publishes a link."""
    leads_to: bytes | None = None
    """The name that it stands for, if it has a link to a folder in it."""
    is_excerpt: bool = False
    is_unlistable: bool = False
    """Whether a server's origin may have more of it, and does not say what."""

    def only(self, part: bytes, entries: Mapping[bytes, object]) -> "Folder":
        """With just one of its `files`, `folders` or `others`."""
        files, folders, others = (
            {part: each[part]} if each is entries else {}
            for each in cast(list[dict[bytes, Any]], [self.files, self.folders, self.others])
        )
        first = self.name, self.servers, self.is_listed, files, folders
        return Folder(*first, others=others, releases=self.releases, is_excerpt=True)

    def leave_out(self, part: bytes) -> None:
        self.earlier.add(part)
        for entries in (self.files, self.folders, self.others):
            entries.pop(part, None)
        self.pending.discard(part)
        self.refused.discard(part)

    @property
    def linked_folders(self) -> list[bytes]:
        """Its links to folders, less those that would lead a crawler round in circles."""
        links = ((part, link.leads_to) for part, link in self.others.items())
        return [part for part, to in links if to is not None and not self.name.startswith(to)]

    @property
    def exists(self) -> bool:
        return not self.kinds.isdisjoint((Kind.FOLDER, Kind.SCANNING))


class Unlisted(Absent):
    """No server that the router knows of publishes under any prefix of the name."""


class Unlistable(Failure):
    """The name may be a folder of an origin that has no listings."""


class _Starting(Failure):
    """The router does not know of any server yet."""


class IsFolder(Absent):
    """The name is that of a folder, and not of a file."""


def name_of(parts: list[bytes]) -> bytes:
    if (name := b"".join(map(names.generic, parts))) and not names.is_content(name):
        raise Absent("no content can have this name")
    return name


def is_file_name(part: bytes) -> bool:
    """A server may list anything, also what would lead out of a folder."""
    return bool(part.strip(b".")) and b"/" not in part and b"\0" not in part


async def open_folder(reader: Reader, name: bytes, patience: float = ABSENT_SECONDS) -> Folder:
    """By its real name, if this has links in it. Raises `Absent` if no server has had it for
    `patience` seconds."""
    folder = await _look_up(reader, name, patience)
    if (real := _behind_link(folder)) is not None:
        folder = await _look_up(reader, real, patience)
    if folder.exists:
        return folder
    _check_known(folder)
    if folder.is_unlistable:
        raise Unlistable(f"{names.uri(name)}: {UNLISTABLE}")
    is_file = Kind.FILE in folder.kinds
    cause = "it is a file" if is_file else "no server that the router can reach has it"
    kind = Absent if folder.sources.keys() - {""} else Unlisted
    raise kind(f"{names.uri(name)}: unknown folder: {cause}")


async def explain(
    reader: Reader, name: bytes, error: Absent, again: Callable[[bytes], Awaitable[T]] | None = None
) -> T:
    """Raises why a content was refused, which stays `Absent` only if all that could have it say so.
    If the name has a link to a folder in it, this tries `again` with the real one instead."""
    folder = await _look_up(reader, name, 0)
    if Kind.FOLDER in folder.kinds or folder.leads_to == b"":
        raise IsFolder(f"{names.uri(name)}: unknown name: it is a folder; see --recursive")
    if again and (real := _behind_link(folder)):
        try:
            return await again(real)
        except Absent as further:
            return await explain(reader, real, further)
    _check_known(folder)
    if Kind.FILE in folder.kinds:
        raise Failure(f"{names.uri(name)}: it is listed, but its server cannot be reached yet")
    raise error if folder.sources.keys() - {""} else Unlisted(str(error))


def _behind_link(folder: Folder) -> bytes | None:
    """Another server may have something of the very name."""
    return folder.leads_to if folder.kinds == {Kind.ABSENT} else None


def _check_known(folder: Folder) -> None:
    """Raises `Failure` if a name that seems to be absent may not be."""
    name = names.uri(folder.name)
    if not folder.kinds.isdisjoint((Kind.PENDING, Kind.SCANNING)):
        raise Failure(f"{name}: {NOT_YET}")
    if Kind.REFUSED in folder.kinds:
        raise Failure(f"{name}: {REFUSED}")
    if folder.has_outage:
        raise Failure(f"{name}: its server has an outage, and cannot tell whether it exists")
    if folder.missed and Kind.FILE not in folder.kinds:
        raise Failure(f"{name}: no path to a server is left that may have it: {folder.missed!r}")


async def _look_up(reader: Reader, name: bytes, patience: float) -> Folder:
    deadline = time.monotonic() + patience
    while True:
        try:
            servers = await reader.run(_servers_of(name, reader.options.timeout))
        except Forbidden as error:
            raise Forbidden(f"{names.uri(name)}: {error}", *error.args[1:]) from None
        except _Starting:
            if time.monotonic() >= deadline:
                raise
            await asyncio.sleep(0.1)
            continue
        reached = [server for server, is_up in servers.items() if is_up]
        asked = reached if servers else [_ANY_SERVER]
        folder = await _read(reader, name, asked, min(patience, 1), False)
        for server in sorted(servers.keys() - set(reached)):
            try:  # caches may have kept its listing
                _merge(folder, server, await _listing(reader, name, server, 0))
                folder.servers = [*folder.servers, server]
            except (Untrusted, Forbidden):
                raise
            except Failure:
                folder.missed = [*folder.missed, server.decode(errors="replace")]
        is_found = (folder.exists and folder.is_whole) or _behind_link(folder) is not None
        is_found |= folder.is_unlistable
        if is_found or time.monotonic() >= deadline:
            return folder
        await asyncio.sleep(0.1)


def _servers_of(folder: bytes, timeout: float) -> Steps[dict[bytes, bool]]:
    """Those that may have something in a folder, and whether each is up. NFD knows of none."""
    name = names.SERVERS + folder
    answer = (yield Query(FetchOptions(PathState(), timeout), [name])).get(name)
    if answer is None:
        raise Failure("the router does not say which servers there are")
    if answer == Reason.NONE:
        cause = "no server has reached the router yet, or it has no routes from its controller"
        raise _Starting(f"{names.uri(folder)}: unknown name so far: {cause}")
    if answer == Reason.CONGESTION:
        raise Failure("the router is congested, or too many servers share the folder")
    try:
        return listing.decode_servers(bytes(answer.content)) if isinstance(answer, Data) else {}
    except Malformed as error:
        raise Failure(f"the router's list of servers is malformed: {error}") from None


async def walk(reader: Reader, top: Folder) -> AsyncGenerator[Folder]:
    """A folder and all below it, each before its own. Take a folder out of `folders` to skip it."""
    yield top
    waiting = [top]
    while waiting:
        parent = waiting.pop()
        below = [(parent.name + names.generic(n), s) for n, s in sorted(parent.folders.items())]
        for first in range(0, len(below), _AT_ONCE):
            batch = below[first : first + _AT_ONCE]
            reads = (_read(reader, name, s, ABSENT_SECONDS, True) for name, s in batch)
            for found in await asyncio.gather(*reads, return_exceptions=True):
                if isinstance(found, BaseException):
                    raise found
                yield found
                waiting.append(found)


async def read_again(reader: Reader, before: Folder) -> Folder:
    return await _read(reader, before.name, before.servers, ABSENT_SECONDS, before.is_listed)


async def releases_now(reader: Reader, top: Folder) -> dict[str, bytes]:
    """By the listing of a name that no file can have, which is short."""
    name = top.name + names.generic(b"\0")
    name = name if len(name) <= names.MAX_CONTENT_NAME else top.name
    return (await _read(reader, name, top.servers, 0, False)).releases


async def read_rest(reader: Reader, before: Folder) -> Folder:
    """What has been published in a folder since. Only what was pending then counts as pending."""
    folder = await read_again(reader, before)
    for part in before.earlier.union(before.files, before.folders, before.others, before.refused):
        folder.leave_out(part)
    if before.is_whole:
        folder.pending &= before.pending
    return folder


async def _read(
    reader: Reader, name: bytes, servers: Sequence[bytes], patience: float, is_listed: bool
) -> Folder:
    folder = Folder(name, servers, is_listed)
    for server in servers:
        _merge(folder, server, await _listing(reader, name, server, patience))
    return folder


def _merge(folder: Folder, server: bytes, listed: Listing) -> None:
    (kind, entries, sources, is_last_known), name = listed[:4], server.decode(errors="replace")
    folder.kinds.add(kind)
    folder.has_outage |= is_last_known
    folder.sources[name] = frozenset(map(bytes.hex, marks_in(sources)))
    folder.attributes = folder.attributes or listed.attributes
    folder.leads_to = listed.leads_to if folder.leads_to is None else folder.leads_to
    folder.others |= listed.others
    folder.excluded.update(marks_in(listed.excluded))
    folder.releases |= {name: listed.release} if listed.release else {}
    folder.holders.update([name] * (kind in (Kind.FOLDER, Kind.SCANNING)))
    folder.is_whole &= kind is Kind.FOLDER or (kind is not Kind.SCANNING and not folder.is_listed)
    folder.is_unlistable |= listed.is_unlistable
    folder.is_whole &= not listed.is_unlistable
    for entry in entries:
        known = folder.files.get(entry.name)
        if entry.kind is Kind.FOLDER:
            folder.folders.setdefault(entry.name, []).append(server)
        elif not entry.is_file:
            (folder.pending if entry.kind is Kind.PENDING else folder.refused).add(entry.name)
        elif known is None or (entry.modified, entry.version) > (known.modified, known.version):
            folder.files[entry.name] = entry
    folder.pending -= folder.files.keys()
    for part in list(folder.others):
        if any(part in each for each in (folder.files, folder.folders, folder.pending)):
            del folder.others[part]


async def _listing(reader: Reader, folder: bytes, server: bytes, patience: float) -> Listing:
    def check_size(written: int, size: int) -> None:
        if written > listing.MAX_BYTES:
            raise Failure(f"it is larger than the limit of {listing.MAX_BYTES} bytes")

    if len(folder) > names.MAX_CONTENT_NAME:
        raise Failure(f"a listing names a folder of more than {names.MAX_CONTENT_NAME} bytes")
    content, wire = folder + names.LISTING + names.generic(server) * bool(server), io.BytesIO()
    label = f"the listing of {names.uri(folder)}"
    try:
        sink = FileSink(wire, check_size, rewind=True)
        fetched = await reader.fetch(content, sink, patience=patience, label=label)
        if manifest.version_of(wire.getvalue()) != fetched.version:
            raise Failure(f"{label}: it does not match its version")
        reader.has_last_known |= (listed := listing.decode(wire.getvalue())).is_last_known
        if fetched.last_known and listed.kind is Kind.ABSENT:  # it may have come since
            raise Failure(f"{label}: no path to its server is left")
        return listed
    except Malformed as error:
        raise Failure(f"{label}: {error}") from None
    except Absent:
        if server:
            name = server.decode(errors="replace")
            raise Failure(f"{label}: no path to the server {name!r}") from None
        return Listing(Kind.ABSENT, [])
