"""A local user's Interests that no server answers are answered from other caches."""

from dataclasses import dataclass, replace
from math import inf

from ndnweave.faces.face import Face
from ndnweave.router.errands import Errand
from ndnweave.router.state import State
from ndnweave.router.strategies.base import Entry, Pipelines
from ndnweave.router.strategies.content import ContentStrategy
from ndnweave.router.survival.holders import Census
from ndnweave.wire import holders, names
from ndnweave.wire.decoding import decode_data
from ndnweave.wire.holders import Holder, nearest_rows
from ndnweave.wire.packets import Data, Interest, Reason, coded_data, make_data

_SOURCES_SECONDS = 2.0
"""For which a version's symbols go to the same caches, and no server is tried."""
_MOST_ERRANDS = 2_000


@dataclass(frozen=True)
class _Sources:
    census: Census
    stems: list[bytes]
    """For each sequence number; none if there are too few rows."""


class Rescue(ContentStrategy):
    """An entry's state is the reason to give if the caches cannot help."""

    def __init__(self, pipelines: Pipelines, tables: State) -> None:
        super().__init__(pipelines, tables)
        self._sources: dict[bytes, _Sources] = {}
        self._packets: tuple[object, list[Data]] = None, []

    def takes(self, entry: Entry, reason: int, now: float) -> bool:
        """Whether it takes over an entry that has found no server."""
        interest, routes = entry.interest, self.tables.routes
        request = names.request_of(interest.stem if interest.segment >= 0 else interest.name)
        is_segment = names.LISTING in request.content and not request.kind
        if (
            not routes.caches
            or reason not in (Reason.NONE, Reason.NO_ROUTE)
            or all(face.neighbour for face in entry.in_records)
            or not (is_segment or request.kind in (names.METADATA, names.MANIFEST, names.CODED))
            or not (
                reason == Reason.NONE
                or request.content.startswith(routes.orphaned)
                or self.pipelines.holders.recent(request.content, 60, now)
            )
        ):
            return False
        entry.strategy, entry.state, entry.alarm, entry.sent = self, reason, inf, now
        self._serve(entry, now)
        return True

    def is_serving(self, base: bytes, now: float) -> bool:
        found = self._sources.get(base)
        return bool(found and found.stems and now - found.census.taken < _SOURCES_SECONDS)

    def source_of(self, base: bytes, sequence: int) -> bytes | None:
        """The name by which a sequence number was got from a cache, if it was."""
        stems = self._sources[base].stems if base in self._sources else []
        return stems[sequence] if 0 <= sequence < len(stems) else None

    def on_interest(self, entry: Entry, face: Face, interest: Interest, now: float) -> None:
        is_first, entry.sent = entry.state is None, now
        entry.state = Reason.NO_ROUTE if is_first else entry.state
        if is_first or names.request_of(interest.stem).sequence >= 0:
            self._serve(entry, now)

    def on_nack(self, entry: Entry, face: Face, now: float) -> None:
        pass

    def on_alarm(self, entry: Entry, now: float) -> None:
        pass

    def _serve(self, entry: Entry, now: float) -> None:
        interest, errands = entry.interest, self.pipelines.errands
        request = names.request_of(interest.stem if interest.segment >= 0 else interest.name)
        if request.sequence >= 0 and self.is_serving(request.base, now):
            self._relay(entry, request, now)
        elif len(errands.running) >= _MOST_ERRANDS:
            self.reject(entry, Reason.CONGESTION, now)
        elif request.sequence >= 0:
            errands.start(self._find_sources(entry, request), now)
        elif request.kind == names.HOLDERS:
            errands.start(self._list(entry, request), now)
        else:
            errands.start(self._describe(entry, request), now)

    def _list(self, entry: Entry, request: names.Request) -> Errand[None]:
        """For a client that needs a symbol: the holders and the server, nearest first."""
        found = self.pipelines.holders.listed(
            (yield from self.pipelines.holders.census(request.base))
        )
        if (hops := self.tables.routes.lookup(request.content)) and hops.in_turn:
            found.insert(0, Holder(b"", hops.spec.distance))
        listed = holders.encode(sorted(found, key=lambda holder: holder.distance))
        self.finish(
            entry, decode_data(make_data(entry.interest.name, listed)), self.pipelines.errands.now
        )

    def _describe(self, entry: Entry, request: names.Request) -> Errand[None]:
        description = yield from self.pipelines.holders.description(request.base or request.content)
        if description and self._packets[0] is not description:
            self._packets = description, description.packets()
        at = entry.interest.segment + 1 if request.base else 0
        found = self._packets[1][at : at + 1] if description else []
        # To a client, metadata that must not be cached is the last known, not the latest.
        data = replace(found[0], no_cache=True) if found else None
        self.finish(entry, data, self.pipelines.errands.now)

    def _find_sources(self, entry: Entry, request: names.Request) -> Errand[None]:
        base, find = request.base, self.pipelines.holders
        census = yield from find.census(base)
        if base not in self._sources or self._sources[base].census is not census:
            description = yield from find.description(base)
            described = description.manifest() if description else None
            stems = self._assign(base, census, described.layout.chunks) if described else []
            if len(self._sources) > 1_000:
                self._sources.clear()
            self._sources[base] = _Sources(census, stems)
        self._relay(entry, request, self.pipelines.errands.now)

    def _assign(self, base: bytes, census: Census, chunks: int) -> list[bytes]:
        """The nearest m rows, each at its slot if that is free, as caches on the way answer."""
        rows = list(nearest_rows(self.pipelines.holders.listed(census)).items())[:chunks]
        slots: dict[int, bytes] = {}
        others = [
            stem
            for row, holder in rows
            if slots.setdefault(row % chunks, stem := names.held(base, row, holder)) != stem
        ]
        return [slots.get(s) or others.pop() for s in range(chunks)] if len(rows) == chunks else []

    def _relay(self, entry: Entry, request: names.Request, now: float) -> None:
        if stem := self.source_of(request.base, request.sequence):
            self.pipelines.express(stem, entry.interest.segment, _Relayed(self, entry), now)
        else:
            self.finish(entry, None, now)

    def on_refused(self, entry: Entry, now: float) -> None:
        self._sources.pop(base := names.request_of(entry.interest.stem).base, None)
        self.pipelines.holders.forget(base)
        self.finish(entry, None, now)

    def finish(self, entry: Entry, data: Data | None, now: float) -> None:
        if data is None:
            self.reject(entry, entry.state, now)
        elif entry.open:
            self.pipelines.satisfy(entry, self.pipelines.own_face, data, now)


@dataclass
class _Relayed:
    strategy: Rescue
    entry: Entry

    def on_data(self, data: Data, now: float) -> None:
        named = coded_data(self.entry.interest.name, data.content, data.chunks)
        self.strategy.finish(self.entry, named, now)

    def on_nack(self, reason: int, now: float) -> None:
        if reason == Reason.CONGESTION:
            self.strategy.reject(self.entry, reason, now)
        else:
            self.strategy.on_refused(self.entry, now)
