"""Gets, mixes and caches symbols as the flow table says: steps 4 to 8 of the paper's Fig. 2."""

from dataclasses import dataclass
from functools import partial

from ndnweave.coding.codec import nonzero, recode
from ndnweave.faces.face import Face
from ndnweave.router.store.base import Found, Pending
from ndnweave.router.strategies.base import Entry
from ndnweave.router.strategies.content import ContentStrategy
from ndnweave.router.tables.flows import Quota, Symbol
from ndnweave.wire import names
from ndnweave.wire.packets import Data, Interest, Reason, coded_data


class Planned(ContentStrategy):
    """Follows the flow table. An entry's state is its symbol, and the inputs that have arrived."""

    def hit_purpose(self, interest: Interest) -> str:
        return "planned"

    def find_cached(self, face: Face, interest: Interest, now: float) -> Found:
        """A cached row as it is (step 5), or a packet that was held for this neighbour."""
        tables, name, generation = self.tables, interest.name, interest.segment
        if not generation:
            self.count_request(face, interest)
        symbol = tables.symbols[interest.prefix]
        found = tables.cache.read(symbol.row, generation, name) if symbol.row else None
        if symbol.gev:
            found = tables.cache.find(symbol.flow.versioned, symbol.gev, generation, name)
        if found:
            symbol.flow.used = now
            return found
        return None if tables.shared.is_empty else tables.shared.lookup(face, interest, now)

    def on_interest(self, entry: Entry, face: Face, interest: Interest, now: float) -> None:
        if entry.state is None:  # it keeps its symbol through a change of plan
            symbol = self.tables.symbols[interest.prefix]
            entry.state, entry.purpose = (symbol, [None] * len(symbol.inputs)), "planned"
        symbol, arrived = entry.state
        entry.sent = symbol.flow.used = now
        if symbol.relay:  # step 4
            self._relay(entry, symbol, symbol.relay, interest, now)
        for index, source in enumerate(symbol.inputs):
            if entry.open and arrived[index] is None:
                self._get(_Input(self, entry, index), source, now)

    def on_routes(self, entry: Entry, now: float) -> None:
        super().on_routes(entry, now)
        upstreams = entry.upstreams(now) if entry.state else ()
        if any(self._is_avoided(entry.state[0], face) for face in upstreams):
            self.reject(entry, Reason.NO_ROUTE, now)

    def _relay(
        self, entry: Entry, symbol: Symbol, relay: Quota, interest: Interest, now: float
    ) -> None:
        tables, hop = self.tables, self.tables.neighbours.get(relay.face)
        if symbol.alias and hop and not entry.out_records:
            route = tables.routes.caches.get(symbol.holder) if symbol.holder else None
            hops = None if symbol.holder else tables.routes.lookup(symbol.flow.content)
            paths = route.ways if route else hops.spec.ways if hops else []
            if entry.state[1] or tables.spreading.is_full(paths, relay.face, now):
                entry.state[1][:] = entry.state[1] or [_Aliased(self, entry)]
                self.pipelines.express(symbol.alias, interest.segment, entry.state[1][0], now)
                return
            tables.spreading.choose(paths, relay.face, lambda path: path.via == relay.face, now)
        entry.quota = relay
        self.forward(entry, None if hop and self._is_avoided(symbol, hop) else hop, interest, now)

    def _is_avoided(self, symbol: Symbol, face: Face) -> bool:
        """A stalled neighbour is waited for, unless the route to a server goes round it."""
        hops = self.tables.routes.lookup(symbol.flow.content) if face.is_stalled else None
        return bool(hops and hops.quotas.keys() - {face.neighbour})

    def on_data(self, entry: Entry, face: Face, data: Data, now: float) -> None:
        super().on_data(entry, face, data, now)
        symbol, generation = entry.state[0], entry.interest.segment
        if symbol.gev:
            flow, ends = symbol.flow, (face.neighbour, entry.in_records)
            self.tables.admission.on_symbol(
                flow.versioned, flow.layout, generation, data, *ends, now
            )
        if len(symbol.takers) > 1 and _fits(data, symbol, generation):
            mixes = [each.mix.state[0] for each in entry.listeners if isinstance(each, _Input)]
            served = [face.neighbour for face in entry.in_records]
            self.tables.shared.insert(data, now, symbol.takers.difference(served, mixes))

    def supply(self, mix: Entry, index: int, data: Data, now: float) -> None:
        """Give an entry one of its inputs. With the last, its symbol is made (step 8)."""
        symbol, arrived = mix.state
        content = arrived[index] = data.content
        if symbol.coefficients != b"":
            if None in arrived:
                return
            coefficients = symbol.coefficients or nonzero(self.tables.rng.randbytes(len(arrived)))
            content = memoryview(recode(coefficients, arrived))
        made = coded_data(mix.interest.name, content, symbol.flow.layout.chunks)
        made.marked = data.marked
        self.pipelines.satisfy(mix, self.pipelines.own_face, made, now)

    def _get(self, needed: "_Input", source: Symbol, now: float) -> None:
        generation = needed.mix.interest.segment
        found = self.tables.cache.read(source, generation) if source.key else None
        if isinstance(found, Pending):
            found.then(partial(self._on_read, needed, source))
        else:
            self._on_read(needed, source, found, now)

    def _on_read(self, needed: "_Input", source: Symbol, data: Data | None, now: float) -> None:
        shared, mix, generation = self.tables.shared, needed.mix, needed.mix.interest.segment
        if not mix.open:
            return None
        if data is None and not shared.is_empty:
            data = shared.take(source.prefix + names.segment(generation), mix.state[0])
        if data:
            return self.supply(mix, needed.index, data, now)
        stream = mix.state[0]
        if source.relay and stream.sequence >= 0 and (draws := source.flow.draws):
            return self.tables.hedging.read(mix, draws, stream.sequence, needed, now, source.prefix)
        entry = self.pipelines.express(source.prefix, generation, needed, now)
        if entry and not (source.relay or source.inputs):  # step 6: a server makes it
            entry.quota = source.flow.fill if source.key else source.flow.served
        return None


@dataclass(slots=True)
class _Input:
    """Waits for one input of the symbol that an entry is to make."""

    strategy: Planned
    mix: Entry
    index: int

    def on_data(self, data: Data, now: float) -> None:
        source, generation = self.mix.state[0].inputs[self.index], self.mix.interest.segment
        if not _fits(data, source, generation):
            return self.on_nack(Reason.NONE, now)
        if source.key and not (cache := self.strategy.tables.cache).is_stalled:  # step 7
            cache.fill(source, generation, data)
        if self.mix.open:
            self.strategy.supply(self.mix, self.index, data, now)
        return None

    def on_nack(self, reason: int, now: float) -> None:
        if self.mix.open:
            self.strategy.reject(self.mix, reason, now)


@dataclass(slots=True)
class _Aliased:
    """Waits for a relayed symbol that has been asked for by another name, and so by other paths."""

    strategy: Planned
    entry: Entry

    def on_data(self, data: Data, now: float) -> None:
        if self.entry.open:
            pipelines = self.strategy.pipelines
            named = coded_data(self.entry.interest.name, data.content, data.chunks)
            named.marked = data.marked
            pipelines.satisfy(self.entry, pipelines.own_face, named, now)

    def on_nack(self, reason: int, now: float) -> None:
        """A cache may lack its row yet, which only the planned name makes it fetch."""
        hop = self.strategy.tables.neighbours.get(self.entry.state[0].relay.face)
        usable = None if hop and hop.is_stalled else hop
        for _, interest in self.entry.downstreams(now)[: self.entry.open]:
            self.strategy.forward(self.entry, usable, interest, now)


def _fits(data: Data, symbol: Symbol, generation: int) -> bool:
    layout = symbol.flow.layout
    return data.chunks == layout.chunks and layout.fits(generation, data.end - data.start)
