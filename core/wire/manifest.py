"""A content's manifest: its size, its number of chunks, and a digest of each generation.

A remote object cannot be hashed before it is served. Its manifest has a tag in place of the
digests, which follow in signed pages.
"""

from collections.abc import Iterable
from contextlib import suppress
from hashlib import sha256
from itertools import islice

from ndnweave.coding.layout import MAX_CHUNKS, Layout
from ndnweave.wire import names, tlv
from ndnweave.wire.packets import make_data
from ndnweave.wire.tlv import Malformed, element, number, read_number, var_number

SEGMENT_BYTES = 7000
"""Less than a symbol, to leave room for a key's name and an RSA signature."""
MAX_BYTES = 64 << 20
"""Two million generations: 268 GB of content at m = 16, and 16 GB at m = 1."""

_FORMAT, _SIZE, _CHUNKS, _DIGESTS = 129, 131, 133, 135
_DIGEST_BYTES = 32
_PAGED = number(_FORMAT, 2)
_PAGE_SYMBOLS, _MOST_IN_A_PAGE = 128, 32
"""A page vouches for about a megabyte, and for no more generations than a cache's extent has."""


class Manifest:
    """Immutable. The version comes from the bytes, so servers of one file agree on it."""

    __slots__ = ("__weakref__", "_first_digest", "layout", "version", "wire")

    def __init__(self, layout: Layout, digests: bytes) -> None:
        if len(digests) != layout.generations * _DIGEST_BYTES:
            raise Malformed("the manifest does not have one digest for each generation")
        self.layout = layout
        self.wire = _head(layout) + element(_DIGESTS, digests)
        self._first_digest = len(self.wire) - len(digests)
        self.version = version_of(self.wire)

    @property
    def digests(self) -> bytes:
        return self.wire[self._first_digest :]

    @classmethod
    def of(cls, layout: Layout, generations: Iterable[bytes]) -> "Manifest":
        """The manifest of a content, given one generation at a time."""
        digests = bytearray()
        for generation in generations:
            digests += sha256(generation).digest()
        return cls(layout, bytes(digests))

    @classmethod
    def decode(cls, wire: bytes) -> "Manifest":
        fields = tlv.fields(wire)
        if not fields.keys() >= {_FORMAT, _SIZE, _CHUNKS, _DIGESTS}:
            raise Malformed("the manifest lacks a field")
        if (found := read_number(fields[_FORMAT])) not in (1, 2):
            raise Malformed(f"the manifest has format {found}, and this client reads 1 and 2")
        chunks = read_number(fields[_CHUNKS])
        if not 1 <= chunks <= MAX_CHUNKS:
            raise Malformed(f"the manifest has {chunks} chunks")
        kind = Manifest if found == 1 else PagedManifest
        return kind(Layout(read_number(fields[_SIZE]), chunks), fields[_DIGESTS])

    def digest(self, generation: int, count: int = 1) -> bytes:
        """Or those of several, joined."""
        start = self._first_digest + generation * _DIGEST_BYTES
        return self.wire[start : start + count * _DIGEST_BYTES]

    def matches(self, generation: int, plain: bytes | memoryview) -> bool:
        """Whether `plain` is what the publisher has in that generation."""
        return sha256(plain).digest() == self.digest(generation)

    def fits(self, generation: int, padded: bytes) -> bool:
        """As `matches`, for a generation as it is decoded. Wrong padding would spoil new rows."""
        size = self.layout.generation_bytes(generation)
        return self.matches(generation, padded[:size]) and not any(padded[size:])


class PagedManifest(Manifest):
    """Its version comes from the tag. It matches no generation whose page it lacks."""

    __slots__ = ("page_generations", "pages", "tag")

    def __init__(self, layout: Layout, tag: bytes) -> None:
        """The tag comes before the layout, so that older releases stop at the format."""
        if len(tag) != _DIGEST_BYTES or layout.generations * _DIGEST_BYTES > MAX_BYTES:
            raise Malformed("the manifest has a wrong tag, or is of too large a content")
        self.layout, self.tag, self.page_generations = layout, tag, page_generations(layout)
        self.wire = _PAGED + element(_DIGESTS, tag) + _head(layout)[len(_PAGED) :]
        self.version, self._first_digest = version_of(self.wire), len(self.wire)
        self.pages: dict[int, bytes] = {}

    def generations_of(self, page: int) -> range:
        each = self.page_generations
        return range(page * each, min((page + 1) * each, self.layout.generations))

    def add(self, page: int, digests: bytes) -> None:
        if len(digests) != len(self.generations_of(page)) * _DIGEST_BYTES:
            raise Malformed("a page does not have one digest for each generation")
        self.pages[page] = digests

    def has(self, generation: int) -> bool:
        return generation // self.page_generations in self.pages

    def digest(self, generation: int, count: int = 1) -> bytes:
        if count > 1:
            return b"".join(map(self.digest, range(generation, generation + count)))
        page, at = divmod(generation, self.page_generations)
        return digest_in(self.pages.get(page, b""), at) or b"\xff" * _DIGEST_BYTES


def is_paged(start: bytes) -> bool:
    return start.startswith(_PAGED)


def page_generations(layout: Layout) -> int:
    """A power of two, so that no page lies across two extents."""
    return min(_MOST_IN_A_PAGE, 1 << (_PAGE_SYMBOLS // layout.chunks).bit_length() - 1)


def page_count(layout: Layout) -> int:
    return -(-layout.generations // page_generations(layout))


def pages_of(layout: Layout, generations: range) -> range:
    each, end = page_generations(layout), min(generations.stop, layout.generations)
    return range(generations.start // each, -(-end // each))


def page_name(versioned: bytes, page: int) -> bytes:
    """Segment 0 is the manifest itself."""
    return versioned + names.MANIFEST + names.segment(page + 1)


def digest_in(digests: bytes | memoryview, at: int) -> bytes:
    return bytes(digests[at * _DIGEST_BYTES : (at + 1) * _DIGEST_BYTES])


def size_of(layout: Layout) -> int:
    """The bytes of a content's manifest, with all of its digests."""
    digests = layout.generations * _DIGEST_BYTES
    return len(_head(layout)) + 1 + len(var_number(digests)) + digests


def layout_in(start: bytes) -> Layout | None:
    """From a manifest's first segment, if that has one that could be right."""
    with suppress(Malformed, KeyError):
        fields = islice(tlv.elements(start), 2 * is_paged(start), 3 + is_paged(start))
        found = {kind: read_number(start[a:b]) for kind, a, b in fields}
        if 1 <= found[_CHUNKS] <= MAX_CHUNKS:
            layout = Layout(found[_SIZE], found[_CHUNKS])
            return layout if layout.generations * _DIGEST_BYTES <= MAX_BYTES else None
    return None


def _head(layout: Layout) -> bytes:
    return number(_FORMAT, 1) + number(_SIZE, layout.size) + number(_CHUNKS, layout.chunks)


def version_of(wire: bytes) -> int:
    """The first 52 bits of a manifest's SHA-256, which every JSON reader holds exactly."""
    return version_from(sha256(wire).digest())


def version_from(digest: bytes) -> int:
    return int.from_bytes(digest[:7]) >> 4


def segment(name: bytes, wire: bytes, index: int, freshness: float, *, ours: bool) -> bytes | None:
    """The Data for one segment of a manifest or listing; None past its end."""
    final = (len(wire) - 1) // SEGMENT_BYTES
    if not 0 <= index <= final:
        return None
    part = wire[index * SEGMENT_BYTES : (index + 1) * SEGMENT_BYTES]
    return make_data(name, part, freshness, names.segment(final), ours=ours)
