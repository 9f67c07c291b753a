"""Answers Interests for folders' listings: plain segments, found by their metadata."""

from collections.abc import Callable

from cachetools import LRUCache

from ndnweave.server.tree import Tree
from ndnweave.wire import manifest, names
from ndnweave.wire.packets import NAME, Interest, make_data
from ndnweave.wire.published import METADATA_FRESHNESS, SEGMENT_FRESHNESS
from ndnweave.wire.tlv import element

_KEPT, _KEPT_BYTES = 4096, 64 << 20
"""For all the walks under way. The two listings that were used last stay, however large."""


class Listings:
    """A cache of folder listings, made on demand and kept so that a change cannot break a fetch."""

    def __init__(self, server: str, tree: Tree, sign: Callable[[bytes], bytes]) -> None:
        self._own, self._tree, self._sign = names.generic(server.encode()), tree, sign
        self._kept = LRUCache[tuple[bytes, int], bytes](
            _KEPT_BYTES, lambda wire: min(max(len(wire), _KEPT_BYTES // _KEPT), _KEPT_BYTES // 2)
        )
        self._current = LRUCache[bytes, int](_KEPT)

    def on_change(self) -> None:
        self._current = LRUCache(_KEPT)

    def answer(self, interest: Interest, request: names.Request) -> bytes | None:
        folder, _, server = request.content.rpartition(names.LISTING)
        if server not in (b"", self._own):
            return None
        if interest.name == request.content + names.METADATA and interest.can_be_prefix:
            version, first = self._latest(folder), names.segment(0)
            latest = element(NAME, names.versioned(request.content, version))
            name = names.versioned(interest.name, version) + first
            return self._sign(make_data(name, latest, METADATA_FRESHNESS, first))
        if interest.prefix != request.versioned or request.version is None:
            return None
        if (folder, request.version) not in self._kept:
            self._latest(folder)
        wire = self._kept.get((folder, request.version), b"")
        segment = manifest.segment(
            interest.name, wire, interest.segment, SEGMENT_FRESHNESS, ours=False
        )
        return segment and self._sign(segment)

    def _latest(self, folder: bytes) -> int:
        if (folder, self._current.get(folder)) not in self._kept:
            wire = self._tree.listing(folder)
            self._current[folder] = version = manifest.version_of(wire)
            self._kept[folder, version] = wire
        return self._current[folder]
