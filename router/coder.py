"""Gets, mixes and caches planned symbols: steps 4 to 8 of the paper."""

from typing import TYPE_CHECKING, cast

from ndnweave.coding.codec import nonzero, recode
from ndnweave.faces.face import Face
from ndnweave.router.tables.flows import Symbol
from ndnweave.router.tables.pit import SUPPRESSION, Pending
from ndnweave.wire.packets import Data, Interest, Reason, coded_data

if TYPE_CHECKING:
    from ndnweave.router.forwarder import Forwarder


class Coder:
    """Works through its forwarder's PIT, so that coded and plain traffic share the table."""

    def __init__(self, forwarder: "Forwarder") -> None:
        self._forwarder = forwarder
        self._pit = forwarder.pit
        self._cache = forwarder.cache
        self._shared = forwarder.shared

    def at_hand(
        self, face: Face, name: bytes, symbol: Symbol, generation: int, now: float
    ) -> Data | None:
        """A packet that needs no PIT entry: a cached row as it is (step 5), or a shared one."""
        if symbol.row and (data := self._cache.get(symbol.row, generation)):
            symbol.flow.used = now
            if data.name != name:  # the cache keeps it under this name, for the next to ask
                data = coded_data(name, data.content, data.chunks)
                self._cache.rename(symbol.row, generation, data)
            return data
        if face.neighbour and self._shared.held:
            return self._shared.take(name, face.neighbour)
        return None

    def pursue(self, entry: Pending, interest: Interest | None, now: float) -> None:
        forwarder, symbol = self._forwarder, cast(Symbol, entry.symbol)
        entry.sent = symbol.flow.used = now
        if symbol.relay:  # step 4
            entry.charge(symbol.relay)
            forwarder.send_interest(forwarder.links.faces.get(symbol.relay.face), entry, interest)
        elif not symbol.inputs:  # step 6
            entry.charge(symbol.flow.fill if symbol.cached else symbol.flow.served)
            forwarder.route(entry, symbol.stem, None, interest, now)
        else:
            inputs = entry.inputs = entry.inputs or [None] * len(symbol.inputs)
            for index, source in enumerate(symbol.inputs):
                if entry.open and inputs[index] is None:
                    self._get_input(entry, index, source, now)

    def on_satisfied(self, entry: Pending, data: Data, now: float) -> None:
        symbol = entry.symbol
        if symbol is None:  # a neighbour asked first for what a flow here needs from a server
            made, index = entry.mixes[0]
            symbol, entry.generation = cast(Symbol, made.symbol).inputs[index], made.generation
        layout = symbol.flow.layout
        sound = (data.chunks, data.end - data.start) == (
            layout.chunks,
            layout.coded_bytes(entry.generation),
        )
        if sound and len(symbol.takers) > 1:
            served = [face.neighbour for face in entry.faces]
            if late := symbol.takers.difference(served, [mix.symbol for mix, _ in entry.mixes]):
                self._shared.hold(data, late, now)
        for mix, index in entry.mixes:
            source = cast(Symbol, mix.symbol).inputs[index]
            if sound and source.cached:  # step 7
                self._cache.put(source, mix.generation, data)
            if mix.open and sound:  # step 8
                self._supply(mix, index, data, now)
            elif mix.open:
                self._forwarder.fail(mix, Reason.NONE)

    def _get_input(self, mix: Pending, index: int, source: Symbol, now: float) -> None:
        if source.cached and (row := self._cache.get(source, mix.generation)):
            return self._supply(mix, index, row, now)
        name = source.stem + mix.name[mix.last :]
        if self._shared.held and (held := self._shared.take(name, cast(Symbol, mix.symbol))):
            return self._supply(mix, index, held, now)
        entry = self._pit.exact.get(name)
        if entry is None:
            entry = self._pit.exact[name] = Pending(name, len(source.stem), {}, mix.expiry)
            entry.symbol, entry.generation, entry.mixes = source, mix.generation, ((mix, index),)
            return self.pursue(entry, None, now)
        entry.expiry = max(entry.expiry, mix.expiry)
        if (mix, index) not in entry.mixes:
            entry.mixes = (*entry.mixes, (mix, index))
        elif now - entry.sent >= SUPPRESSION:
            entry.symbol, entry.generation = source, mix.generation
            self.pursue(entry, None, now)
        return None

    def _supply(self, mix: Pending, index: int, data: Data, now: float) -> None:
        symbol, inputs = cast(Symbol, mix.symbol), cast(list[Data | None], mix.inputs)
        inputs[index] = data
        coefficients, content = symbol.coefficients, cast(bytes, data.content)
        if coefficients != b"":
            arrived = [source.content for source in inputs if source]
            if len(arrived) < len(inputs):
                return
            coefficients = coefficients or nonzero(self._forwarder.rng.randbytes(len(inputs)))
            content = recode(coefficients, arrived)
        made = coded_data(mix.name, content, symbol.flow.layout.chunks)
        made.marked = data.marked
        self._forwarder.satisfy(mix, made, now)
