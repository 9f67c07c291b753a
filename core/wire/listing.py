"""A folder's listing, as one server has it. docs/protocol.md has the format."""

import stat
import struct
from collections.abc import Iterator, Mapping
from enum import IntEnum
from hashlib import sha256
from typing import NamedTuple

from ndnweave.coding.layout import MAX_CHUNKS, Layout
from ndnweave.wire import names
from ndnweave.wire.manifest import Manifest, PagedManifest, version_from
from ndnweave.wire.tlv import Malformed, element, elements, number, read_number

MAX_BYTES = 1 << 30
"""Of one listing, so that a false server cannot fill a client's memory."""
_FORMAT, _KIND, _ENTRY, _SOURCES, _LAST_KNOWN = 129, 131, 133, 135, 137
_OF_ENTRY, _OTHER, _OF_FOLDER, _EXCLUDED, _RELEASE, _LEADS_TO = 139, 141, 143, 145, 147, 149
_PAGED, _UNLISTABLE = 151, 153
SOURCE_BYTES = 8
PAGE = 500
"""Entries that a router reads at once, in a few milliseconds."""
_FIELDS, _ATTRIBUTES, _LENGTHS = map(struct.Struct, ("!BQBQ32s", "!Hq", "!HH"))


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


class Attributes(NamedTuple):
    """What `lstat` and `readlink` say of a name."""

    mode: int
    """With the bits of its type."""
    modified_ns: int = 0
    target: bytes = b""
    """Of a link, as it is written."""
    leads_to: bytes | None = None
    """For a link to a folder of the same server, that folder's name."""

    @classmethod
    def of(cls, mode: int, modified_ns: int) -> "Attributes":
        return cls(mode, min(max(modified_ns, -1 << 63), (1 << 63) - 1))

    @property
    def is_link(self) -> bool:
        return stat.S_ISLNK(self.mode)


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
    attributes: Attributes | None = None
    """Of a file, or of the link by which it is published. Older servers give none."""
    is_paged: bool = False
    """Whether its manifest is. Its digest then says nothing of its bytes, and is zeros if the
    server would have to read it to tell."""

    @property
    def is_file(self) -> bool:
        return self.kind <= Kind.EXECUTABLE

    @property
    def manifest(self) -> Manifest | None:
        """That of a small file follows from its entry."""
        layout = Layout(self.size, self.chunks)
        if self.is_paged:
            return PagedManifest(layout, self.digest)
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
    attributes: Attributes | None = None
    """Of the folder itself."""
    others: Mapping[bytes, Attributes] = {}
    """The links and special files that are no entries."""
    excluded: bytes = b""
    """For each name that the server is told to leave out, what `mark_of` gives; joined."""
    release: bytes = b""
    """Where the server publishes a link: it changes whenever that is switched."""
    leads_to: bytes | None = None
    """For an absent name that has a link to a folder in it: the name that it stands for."""
    is_unlistable: bool = False
    """Whether it may be a folder, which the server's origin does not list."""


def mark_of(part: bytes) -> bytes:
    """A mirror can tell its own file by it, and it gives no name away."""
    return sha256(part).digest()[:SOURCE_BYTES]


def marks_in(joined: bytes) -> Iterator[bytes]:
    """Those of `sources`, or of `excluded`."""
    return (joined[at : at + SOURCE_BYTES] for at in range(0, len(joined), SOURCE_BYTES))


def digest_of(manifest: Manifest) -> bytes:
    """The SHA-256 of a file that has one generation, and otherwise of its manifest; or the tag."""
    if isinstance(manifest, PagedManifest):
        return manifest.tag
    return manifest.digests if manifest.layout.generations == 1 else sha256(manifest.wire).digest()


def encode(listing: Listing) -> bytes:
    """Clients of release 0.2 skip all types past 137."""
    head = {
        _SOURCES: listing.sources or None,
        _LAST_KNOWN: b"" if listing.is_last_known else None,
        _OF_FOLDER: listing.attributes and _packed(listing.attributes),
        _EXCLUDED: listing.excluded or None,
        _RELEASE: listing.release or None,
        _LEADS_TO: listing.leads_to,
        _PAGED: b"" if any(entry.is_paged for entry in listing.entries) else None,
        _UNLISTABLE: b"" if listing.is_unlistable else None,
    }
    parts = [number(_FORMAT, 1), number(_KIND, listing.kind)]
    parts += (element(field, value) for field, value in head.items() if value is not None)
    for part, other in sorted(listing.others.items()):
        lengths = _LENGTHS.pack(len(part), 0 if other.leads_to is None else 1 + len(other.leads_to))
        parts.append(element(_OTHER, lengths + part + (other.leads_to or b"") + _packed(other)))
    for entry in sorted(listing.entries):
        parts.append(element(_ENTRY, _FIELDS.pack(*entry[1:6]) + entry.name))
        parts += [element(_OF_ENTRY, _packed(entry.attributes))] if entry.attributes else ()
    return b"".join(parts)


def decode(wire: bytes) -> Listing:
    return next(pages(wire, len(wire)))


def pages(wire: bytes, most: int = PAGE) -> Iterator[Listing]:
    """A listing in parts of so many entries."""

    def page() -> Listing:
        sources, excluded, release = (head.get(f, b"") for f in (_SOURCES, _EXCLUDED, _RELEASE))
        own = _unpacked(head[_OF_FOLDER]) if _OF_FOLDER in head else None
        first = Kind(read_number(head[_KIND])), entries, sources, _LAST_KNOWN in head
        return Listing(
            *first, own, others, excluded, release, _name(head.get(_LEADS_TO)), _UNLISTABLE in head
        )

    head, entries, others = dict[int, bytes](), list[Listed](), dict[bytes, Attributes]()
    try:
        for field, start, end in elements(wire):
            if field not in (_ENTRY, _OF_ENTRY, _OTHER):
                head[field] = wire[start:end]
                continue
            if (found := read_number(head[_FORMAT])) != 1:
                raise Malformed(f"it has format {found}, and this client reads format 1")
            if field == _OF_ENTRY:
                entries[-1] = Listed(*entries[-1][:6], _unpacked(wire[start:end]), _PAGED in head)
                continue
            if len(entries) + len(others) == most:
                yield page()
                entries, others = [], {}
            if field == _ENTRY:
                entries.append(_entry(wire[start:end], _PAGED in head))
            else:
                others.update([_other(wire[start:end])])
        yield page()
    except (LookupError, ValueError, struct.error) as error:
        raise error if isinstance(error, Malformed) else Malformed("a field is wrong") from None


def _entry(value: bytes, is_paged: bool) -> Listed:
    kind, size, chunks, modified, digest = _FIELDS.unpack_from(value)
    if not 1 <= chunks <= MAX_CHUNKS:
        raise Malformed(f"an entry has {chunks} chunks")
    if is_paged:
        PagedManifest(Layout(size, chunks), digest)  # which checks its size
    return Listed(value[_FIELDS.size :], Kind(kind), size, chunks, modified, digest, None, is_paged)


def _other(value: bytes) -> tuple[bytes, Attributes]:
    first, second = _LENGTHS.unpack_from(value)
    end = (middle := _LENGTHS.size + first) + max(0, second - 1)
    leads_to = _name(value[middle:end] if second else None)
    return value[_LENGTHS.size : middle], _unpacked(value[end:])._replace(leads_to=leads_to)


def _name(wire: bytes | None) -> bytes | None:
    if wire and not names.is_content(wire):
        raise Malformed("a link leads to no content's name")
    return wire


def _packed(attributes: Attributes) -> bytes:
    return _ATTRIBUTES.pack(*attributes[:2]) + attributes.target


def _unpacked(value: bytes) -> Attributes:
    mode, modified_ns = _ATTRIBUTES.unpack_from(value)
    return Attributes(mode, modified_ns, value[_ATTRIBUTES.size :])


def encode_servers(servers: Mapping[bytes, bool]) -> bytes:
    """A router's answer to whom to ask for a listing: each name, and whether it can be reached."""
    return b"".join(element(_ENTRY, bytes([is_up]) + name) for name, is_up in servers.items())


def decode_servers(wire: bytes) -> dict[bytes, bool]:
    return {wire[start + 1 : end]: any(wire[start : start + 1]) for _, start, end in elements(wire)}
