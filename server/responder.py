"""Answers Interests for published contents: metadata, manifest segments and coded chunks."""

from collections import OrderedDict
from hashlib import shake_128

from ndnweave.coding.codec import encode, nonzero, split, unit_gev
from ndnweave.server.publication import Publication
from ndnweave.wire import manifest, names
from ndnweave.wire.packets import NAME, Interest, make_coded, make_data
from ndnweave.wire.tlv import element

_RECENT_BYTES = 16 << 20
"""Generations kept after reading, since each is asked for m times in quick succession."""
_RECENT_COUNT = 1024
_METADATA_FRESHNESS = 0.01


class Responder:
    def __init__(self) -> None:
        self.publications: dict[bytes, Publication] = {}
        self._recent: OrderedDict[tuple[Publication, int], list[memoryview]] = OrderedDict()
        self._recent_bytes = 0

    def answer(self, interest: Interest) -> bytes | None:
        """The Data for an Interest; None if this server has no such thing."""
        name, last = interest.name, interest.last
        if name[last:] == names.METADATA:
            return self._metadata(name[:last])
        request, index = names.request_of(name[:last]), names.segment_of(name, last)
        publication = self.publications.get(request.content)
        if publication is None or publication.manifest.version != request.version or index < 0:
            return None
        if request.kind == names.MANIFEST:
            return _manifest_segment(name, publication.manifest.wire, index)
        chunks = publication.layout.chunks
        gev = _gev(request, name, chunks)
        if len(gev) != chunks or index >= publication.layout.generations:
            return None
        try:
            return make_coded(name, encode(gev, self._sources(publication, index)), chunks)
        except OSError:
            return None

    def _metadata(self, content: bytes) -> bytes | None:
        if content not in self.publications:
            return None
        version = self.publications[content].manifest.version
        name = names.versioned(content + names.METADATA, version) + names.segment(0)
        latest = element(NAME, names.versioned(content, version))
        return make_data(name, latest, _METADATA_FRESHNESS, names.segment(0))

    def _sources(self, publication: Publication, generation: int) -> list[memoryview]:
        sources = self._recent.get((publication, generation))
        if sources is None:
            sources = split(publication.read(generation), publication.layout.chunks)
            self._recent[publication, generation] = sources
            self._recent_bytes += len(sources) * len(sources[0])
            while self._recent_bytes > _RECENT_BYTES or len(self._recent) > _RECENT_COUNT:
                _, oldest = self._recent.popitem(last=False)
                self._recent_bytes -= len(oldest) * len(oldest[0])
        return sources


def _manifest_segment(name: bytes, wire: bytes, index: int) -> bytes | None:
    size = manifest.SEGMENT_BYTES
    final = (len(wire) - 1) // size
    if index > final:
        return None
    return make_data(name, wire[index * size : (index + 1) * size], final=names.segment(final))


def _gev(request: names.Request, name: bytes, chunks: int) -> bytes:
    if request.kind == names.GEV:
        return request.argument
    if request.kind == names.CODED and (sequence := int.from_bytes(request.argument)) < chunks:
        return unit_gev(sequence, chunks)
    if request.kind in (names.CODED, names.RANDOM):
        # Drawn from the name, so that a name means the same bytes at any server and any time.
        return nonzero(shake_128(name).digest(chunks))
    return b""
