"""A folder's listing, as one server has it. docs/protocol.md has the format."""

import struct
from collections.abc import Iterator, Mapping
from enum import IntEnum
from hashlib import sha256
from typing import NamedTuple

from ndnweave.coding.layout import MAX_CHUNKS, Layout
from ndnweave.wire.manifest import Manifest, version_from
from ndnweave.wire.tlv import Malformed, element, elements, number, read_number

MAX_BYTES = 1 << 30
"""Of one listing, so that a false server cannot fill a client's memory."""
_FORMAT, _KIND, _ENTRY, _SOURCES, _LAST_KNOWN = 129, 131, 133, 135, 137
SOURCE_BYTES = 8
PAGE = 500
"""Entries that a router reads at once, in a few milliseconds."""
_FIELDS = struct.Struct("!BQBQ32s")


class Kind(IntEnum):
    """What a name in a folder is."""

    FILE = 0
    EXECUTABLE = 1
    FOLDER = 2
    PENDING = 3
    """A file that is there, but not published yet."""
    ABSENT = 4
    SCANNING = 5
    """A folder whose entries are not all known yet, or whatever may lie below one."""
    REFUSED = 6
    """It is there, and the server cannot publish it."""


class Listed(NamedTuple):
    """One entry of a listing."""

    name: bytes
    """One component's value."""
    kind: Kind
    size: int = 0
    chunks: int = 1
    modified: int = 0
    digest: bytes = b""
    """As `digest_of` gives it."""

    @property
    def is_file(self) -> bool:
        return self.kind <= Kind.EXECUTABLE

    @property
    def manifest(self) -> Manifest | None:
        """That of a small file follows from its entry."""
        layout = Layout(self.size, self.chunks)
        is_small = layout.generations <= 1
        return Manifest(layout, self.digest * layout.generations) if is_small else None

    @property
    def version(self) -> int:
        return manifest.version if (manifest := self.manifest) else version_from(self.digest)


class Listing(NamedTuple):
    """What one server says of a name."""

    kind: Kind
    """Of the name itself."""
    entries: list[Listed]
    sources: bytes = b""
    """A digest for each file system that the server reads, joined."""
    is_last_known: bool = False
    """Whether some of the files are missing at the server, which cannot tell if they are gone. For
    an absent name: whether it would lie among such files."""


def digest_of(manifest: Manifest) -> bytes:
    """The SHA-256 of a file that has one generation, and otherwise of its manifest."""
    return manifest.digests if manifest.layout.generations == 1 else sha256(manifest.wire).digest()


def encode(listing: Listing) -> bytes:
    kind, entries, sources, is_last_known = listing
    head = number(_FORMAT, 1) + number(_KIND, kind) + element(_SOURCES, sources) * bool(sources)
    rows = (element(_ENTRY, _FIELDS.pack(*entry[1:]) + entry.name) for entry in sorted(entries))
    return head + element(_LAST_KNOWN, b"") * is_last_known + b"".join(rows)


def decode(wire: bytes) -> Listing:
    return next(pages(wire, len(wire)))


def pages(wire: bytes, most: int = PAGE) -> Iterator[Listing]:
    """A listing in parts of so many entries."""

    def page() -> Listing:
        sources = head.get(_SOURCES, b"")
        return Listing(Kind(read_number(head[_KIND])), entries, sources, _LAST_KNOWN in head)

    head, entries = dict[int, bytes](), list[Listed]()
    try:
        for field, start, end in elements(wire):
            if field != _ENTRY:
                head[field] = wire[start:end]
            elif (found := read_number(head[_FORMAT])) != 1:
                raise Malformed(f"it has format {found}, and this client reads format 1")
            else:
                kind, size, chunks, modified, digest = _FIELDS.unpack_from(wire[start:end])
                if not 1 <= chunks <= MAX_CHUNKS:
                    raise Malformed(f"an entry has {chunks} chunks")
                name = wire[start + _FIELDS.size : end]
                entries.append(Listed(name, Kind(kind), size, chunks, modified, digest))
                if len(entries) == most:
                    yield page()
                    entries = []
        yield page()
    except (KeyError, ValueError, struct.error) as error:
        raise error if isinstance(error, Malformed) else Malformed("a field is wrong") from None


def encode_servers(servers: Mapping[bytes, bool]) -> bytes:
    """A router's answer to whom to ask for a listing: each name, and whether it can be reached."""
    return b"".join(element(_ENTRY, bytes([is_up]) + name) for name, is_up in servers.items())


def decode_servers(wire: bytes) -> dict[bytes, bool]:
    return {wire[start + 1 : end]: any(wire[start : start + 1]) for _, start, end in elements(wire)}
