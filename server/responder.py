"""Answers Interests for published contents: metadata, manifests, coded chunks and segments."""

from collections import OrderedDict
from collections.abc import Callable
from functools import lru_cache
from hashlib import shake_128

from ndnweave.coding.codec import encode, nonzero, split, unit_gev
from ndnweave.coding.layout import SYMBOL_BYTES
from ndnweave.server.publication import Publication
from ndnweave.wire import manifest, names
from ndnweave.wire.packets import NAME, Interest, make_coded, make_data
from ndnweave.wire.tlv import element

_RECENT_BYTES = 8 << 20
"""Generations kept after reading, since each is asked for m times in quick succession."""
_SIGNED = 2048
_RECENT_COUNT = 1024
_METADATA_FRESHNESS = 0.01
_FRESHNESS = 10.0


class Responder:
    def __init__(self, sign: Callable[[bytes], bytes] | None = None) -> None:
        """`sign` is for metadata and manifests, whose digests then vouch for everything else."""
        self._sign = lru_cache(_SIGNED)(sign or bytes)
        self.publications: dict[bytes, Publication] = {}
        self._recent: OrderedDict[tuple[Publication, int], tuple[bytes, list[memoryview]]] = (
            OrderedDict()
        )
        self._recent_bytes = 0

    def answer(self, interest: Interest) -> bytes | None:
        """The Data for an Interest; None if this server has no such thing."""
        name, last = interest.name, interest.last
        if len(name) > names.MAX_STEM:
            return None
        request, index = names.request_of(name[:last]), names.segment_of(name, last)
        publication = self.publications.get(request.content)
        if index < 0:
            return self._metadata(interest)
        if publication is None or publication.manifest.version != request.version:
            return None
        if name == request.base + names.MANIFEST + names.segment(index):
            segment = _manifest_segment(name, publication.manifest.wire, index)
            return segment and self._sign(segment)
        try:
            if not request.kind:
                return self._plain_segment(name, publication, index)
            layout = publication.layout
            if index >= layout.generations:
                return None
            chunks, sources = layout.chunks, self._generation(publication, index)[1]
            if 0 <= request.sequence < chunks:
                return make_coded(
                    name, unit_gev(request.sequence, chunks) + sources[request.sequence], chunks
                )
            gev = _gev(request, name, chunks)
            return make_coded(name, encode(gev, sources), chunks) if len(gev) == chunks else None
        except OSError:
            return None

    def _metadata(self, interest: Interest) -> bytes | None:
        """ndnget asks for the keyword `metadata`, and python-ndn's tools for the bare name."""
        content = interest.name.removesuffix(names.METADATA)
        if content not in self.publications or not interest.can_be_prefix:
            return None
        version = self.publications[content].manifest.version
        name = names.versioned(content + names.METADATA, version) + names.segment(0)
        latest = element(NAME, names.versioned(content, version))
        return self._sign(make_data(name, latest, _METADATA_FRESHNESS, names.segment(0), ours=True))

    def _plain_segment(self, name: bytes, publication: Publication, index: int) -> bytes | None:
        final = max(0, publication.layout.size - 1) // SYMBOL_BYTES
        if index > final:
            return None
        generation, within = divmod(index, publication.layout.chunks)
        plain = self._generation(publication, generation)[0]
        part = plain[within * SYMBOL_BYTES : (within + 1) * SYMBOL_BYTES]
        return make_data(name, part, _FRESHNESS, names.segment(final), ours=True)

    def _generation(self, publication: Publication, index: int) -> tuple[bytes, list[memoryview]]:
        """Its bytes, and its source symbols."""
        found = self._recent.get((publication, index))
        if found is None:
            plain = publication.read(index)
            found = self._recent[publication, index] = (
                plain,
                split(plain, publication.layout.chunks),
            )
            self._recent_bytes += len(plain)
            while self._recent_bytes > _RECENT_BYTES or len(self._recent) > _RECENT_COUNT:
                self._recent_bytes -= len(self._recent.popitem(last=False)[1][0])
        return found


def _manifest_segment(name: bytes, wire: bytes, index: int) -> bytes | None:
    size = manifest.SEGMENT_BYTES
    final = (len(wire) - 1) // size
    if index > final:
        return None
    return make_data(
        name, wire[index * size : (index + 1) * size], 0, names.segment(final), ours=True
    )


def _gev(request: names.Request, name: bytes, chunks: int) -> bytes:
    if request.kind == names.GEV:
        return request.argument
    if request.kind in (names.CODED, names.RANDOM):
        # Drawn from the name, so that a name means the same bytes at any server and any time.
        return nonzero(shake_128(name).digest(chunks))
    return b""
