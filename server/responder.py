"""Answers Interests for published contents: metadata, manifests, coded chunks and segments."""

from collections.abc import Callable
from functools import lru_cache
from hashlib import shake_128

from cachetools import FIFOCache

from ndnweave.coding.codec import encode, nonzero, split, unit_gev
from ndnweave.coding.layout import SYMBOL_BYTES
from ndnweave.server.listings import Listings
from ndnweave.server.publication import Publication
from ndnweave.server.tree import Missing, News, Tree
from ndnweave.wire import manifest, names, published
from ndnweave.wire.listing import Kind
from ndnweave.wire.packets import NAME, Interest, Reason, make_coded, make_data
from ndnweave.wire.published import METADATA_FRESHNESS, POINTER, last_segment, plain_segment
from ndnweave.wire.tlv import element

_RECENT_BYTES = 8 << 20
"""Generations kept after reading, since each is asked for m times in quick succession."""
_SIGNED = 2048
"""Packets whose signatures are kept: those of a manifest of 14 MB."""


class Responder:
    """The producer: it makes the Data for an Interest, from the files that a server publishes."""

    def __init__(self, server: str, sign: Callable[[bytes], bytes] | None = None) -> None:
        self.sign_with(sign or bytes)
        self.publications: dict[bytes, Publication] = {}
        self._recent = FIFOCache[tuple[Publication, int], tuple[bytes, list[memoryview]]](
            _RECENT_BYTES, lambda read: max(len(read[0]), SYMBOL_BYTES)
        )
        self.tree = Tree()
        self._listings = Listings(server, self.tree, lambda data: self._sign(data))
        self.tombstones = self.tree.tombstones
        self.vouches = True
        """Whether a name that it does not know is absent. Caches may have what it once had."""
        self.on_unreadable: Callable[[bytes], None] = lambda name: None

    def sign_with(self, sign: Callable[[bytes], bytes]) -> None:
        """For metadata, manifests and listings, whose digests vouch for all else."""
        self._sign = lru_cache(_SIGNED)(sign)

    def update(self, news: News) -> list[bytes]:
        """Returns the names whose version or tombstone has come, gone or changed."""
        changed, self.tree.health = dict.fromkeys(news.tombstones), news.health
        for name, attributes in news.attributes.items():
            self.tree.attributes.set(name, attributes)
        for name, item in news.items.items():
            self.tree.set(name, item)
            if item is not None and not isinstance(item, Kind | Missing):
                self.publications[name], changed[name] = item, None
            elif self.publications.pop(name, None):
                changed[name] = None
        for name, stamp in news.tombstones.items():
            self.tombstones.pop(name, None)
            self.tombstones |= {name: stamp} if stamp else {}
        self._listings.on_change()
        return list(changed)

    def answer(self, interest: Interest) -> bytes | None:
        """The Data for an Interest; None if this server has no such thing."""
        name, index = interest.name, interest.segment
        if len(name) > names.MAX_NAME:
            return None
        request = names.request_of(interest.prefix if index >= 0 else name)
        publication = self.publications.get(request.content)
        if publication is None:
            return self._listings.answer(interest, request) if names.LISTING in name else None
        if request.version not in (None, publication.manifest.version):
            return None
        try:
            if index < 0:
                return self._discovery(interest, request, publication)
            if not request.versioned:
                return None
            if request.kind == names.MANIFEST and name == (
                request.versioned + names.MANIFEST + names.segment(index)
            ):
                segment = manifest.segment(name, publication.manifest.wire, index, 0, ours=True)
                if not segment and (digests := publication.page(index - 1)):
                    segment = make_data(name, digests, ours=True)
                return segment and self._sign(segment)
            if not request.kind:
                return self._plain_segment(name, publication, index)
            layout = publication.layout
            if index >= layout.generations:
                return None
            chunks, sources = layout.chunks, self._generation(publication, index)[1]
            if 0 <= request.sequence < chunks:
                symbol = unit_gev(request.sequence, chunks) + sources[request.sequence]
                return make_coded(name, symbol, chunks)
            gev = _gev(request, name, chunks)
            return make_coded(name, encode(gev, sources), chunks) if len(gev) == chunks else None
        except OSError:
            self.on_unreadable(request.content)
            return None

    def refusal(self, interest: Interest) -> Reason:
        """For an Interest that it cannot answer. NoRoute says that there is no such thing."""
        content = names.content_of(interest.name)
        item = self.tree.items.get(content)
        is_known = self.vouches or item is not None or content in self.tombstones
        is_known |= content in self.tree.children or names.LISTING in content
        return Reason.NO_ROUTE if is_known and not isinstance(item, Missing) else Reason.NONE

    def _discovery(
        self, interest: Interest, request: names.Request, publication: Publication
    ) -> bytes | None:
        """The answer to a name that is only a prefix. `wire/published.py` says who asks what."""
        if not interest.can_be_prefix:
            return None
        content, version = request.content, publication.manifest.version
        versioned, first = names.versioned(content, version), names.segment(0)
        if interest.name == versioned or (interest.name == content and interest.must_be_fresh):
            return self._plain_segment(versioned + first, publication, 0)
        latest = element(NAME, versioned)
        if interest.name == content:
            name, final = versioned + POINTER, names.segment(last_segment(publication.layout))
        elif interest.name == content + names.METADATA:
            name, final = names.versioned(interest.name, version) + first, first
            latest = published.metadata_content(
                versioned, publication.manifest, publication.modified, publication.max_age
            )
        else:
            return None
        return self._sign(make_data(name, latest, METADATA_FRESHNESS, final, ours=True))

    def _plain_segment(self, name: bytes, publication: Publication, index: int) -> bytes | None:
        layout = publication.layout
        if index > last_segment(layout):
            return None
        plain = self._generation(publication, index // layout.chunks)[0] if layout.size else b""
        return plain_segment(name, layout, plain, index)

    def _generation(self, publication: Publication, index: int) -> tuple[bytes, list[memoryview]]:
        """Its bytes, and its source symbols."""
        try:
            return self._recent[publication, index]
        except KeyError:
            plain = publication.read(index)
        found = self._recent[publication, index] = plain, split(plain, publication.layout.chunks)
        return found


def _gev(request: names.Request, name: bytes, chunks: int) -> bytes:
    if request.kind == names.GEV:
        return request.argument
    if request.kind in (names.CODED, names.RANDOM):
        # Drawn from the name, so that a name means the same bytes at any server and any time.
        return nonzero(shake_128(name).digest(chunks))
    return b""
