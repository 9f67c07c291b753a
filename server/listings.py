"""Answers Interests for folders' listings: plain segments, found by their metadata."""

from collections import OrderedDict
from collections.abc import Callable

from ndnweave.server.tree import Tree
from ndnweave.wire import manifest, names
from ndnweave.wire.packets import NAME, Interest, make_data
from ndnweave.wire.published import METADATA_FRESHNESS, SEGMENT_FRESHNESS
from ndnweave.wire.tlv import element

_KEPT, _KEPT_BYTES = 4096, 64 << 20


class Listings:
    """A listing is made when it is asked for, and kept so that a change cannot break a fetch."""

    def __init__(self, server: str, tree: Tree, sign: Callable[[bytes], bytes]) -> None:
        self._own, self._tree, self._sign = names.generic(server.encode()), tree, sign
        self._kept: OrderedDict[tuple[bytes, int], bytes] = OrderedDict()
        self._bytes = 0
        self._current: dict[bytes, int] = {}

    def on_change(self) -> None:
        self._current.clear()

    def answer(self, interest: Interest, request: names.Request) -> bytes | None:
        folder, _, server = request.content.rpartition(names.LISTING)
        if server not in (b"", self._own):
            return None
        if interest.name == request.content + names.METADATA and interest.can_be_prefix:
            version, first = self._latest(folder), names.segment(0)
            latest = element(NAME, names.versioned(request.content, version))
            name = names.versioned(interest.name, version) + first
            return self._sign(make_data(name, latest, METADATA_FRESHNESS, first))
        if interest.stem != request.base or request.version is None:
            return None
        if (folder, request.version) not in self._kept:
            self._latest(folder)
        wire = self._kept.get((folder, request.version), b"")
        segment = manifest.segment(
            interest.name, wire, interest.segment, SEGMENT_FRESHNESS, ours=False
        )
        return segment and self._sign(segment)

    def _latest(self, folder: bytes) -> int:
        if folder not in self._current:
            wire = self._tree.listing(folder)
            self._current[folder] = version = manifest.version_of(wire)
            self._bytes += len(wire) - len(self._kept.pop((folder, version), b""))
            self._kept[folder, version] = wire
            while len(self._kept) > _KEPT or (self._bytes > _KEPT_BYTES and len(self._kept) > 2):
                (oldest, version), dropped = self._kept.popitem(last=False)
                self._bytes -= len(dropped)
                if self._current.get(oldest) == version:
                    del self._current[oldest]
        return self._current[folder]
