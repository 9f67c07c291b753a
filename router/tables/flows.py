"""The flow table: for each planned content, where each of its symbols comes from."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from hashlib import sha256

from ndnweave.coding import mds
from ndnweave.control.flow import Flow, Made
from ndnweave.router.cache.blocks import key_of
from ndnweave.router.tables.draws import Draws
from ndnweave.wire import names

DRAIN_SECONDS = 5.0
"""A flow entry of an earlier plan goes once nothing has used it for this long."""


@dataclass(slots=True, eq=False)
class Quota:
    """The paper's counters for one outgoing face.

    The plan gives the face `allowed` symbols of each generation by name, and the PIT keeps one
    entry for each symbol and generation. So a retransmission or a second client asks for the
    same chunks again, and cannot use up another request's share.
    """

    face: str
    allowed: int = 0
    obtained: int = 0


@dataclass(slots=True, eq=False)
class Symbol:
    """One coded symbol of each generation."""

    prefix: bytes
    """Its name, less the generation."""
    flow: "FlowEntry"
    relay: Quota | None = None
    """The face to get it from, when a neighbour has it."""
    inputs: list["Symbol"] = field(default_factory=list)
    """What it is made from here. With neither `relay` nor `inputs`, a server makes it."""
    coefficients: bytes | None = b""
    """Empty to pass on the one input as it is; None for new random ones each time."""
    key: bytes = b""
    """Of a row that is cached here."""
    row: "Symbol | None" = None
    """The cached row that it is a copy of."""
    sequence: int = -1
    """By which clients ask for it, if they do."""
    gev: bytes = b""
    """Of a relayed symbol that may be cached on the path."""
    alias: bytes = b""
    """Of a relayed symbol that may take other paths: a name that needs no flow entry."""
    holder: str = ""
    """The cache that the alias names; empty for a server."""
    takers: set["str | Symbol"] = field(default_factory=set)
    """The neighbours and local symbols that share one copy of it."""


class FlowEntry:
    """This router's part in one content's plan, as a graph of symbols."""

    def __init__(self, router: str, spec: Flow) -> None:
        self.spec = spec
        self.layout = spec.layout
        self.generations = spec.layout.generations
        self.content = names.parse(spec.content)
        self.used = 0.0
        self.versioned = names.versioned(self.content, spec.version)
        self.quotas = [Quota(face, len(symbols)) for face, symbols in spec.get.items()]
        self.fill = Quota(router, spec.cached)
        self.served = Quota(router, sum(made.source == "server" for made in spec.make))
        self.rows = [
            self._from_server(spec.gevs[row] if spec.gevs else "", f"{router}#{row}", cached=True)
            for row in range(spec.cached)
        ]
        self.symbols: dict[str, Symbol] = {}
        for quota in self.quotas:
            for name in spec.get[quota.face]:
                self.symbols[name] = Symbol(self._prefix(name), self, relay=quota)
                if name in spec.rows:
                    self.symbols[name].gev = mds.gevs(spec.chunks)[spec.rows[name]]
        for name, (holder, row) in spec.spread.items():
            if symbol := self.symbols.get(name):
                held = names.held(self.versioned, row, holder.encode())
                symbol.alias = held if holder else names.source(self.versioned, row)
                symbol.holder = holder
        for made in spec.make:
            self.symbols[made.symbol] = self._make(made)
        self.streams = [self._stream(at, self.symbols[n]) for at, n in enumerate(spec.deliver)]
        if spec.shared:
            self._list_takers()

    @cached_property
    def draws(self) -> Draws | None:
        """None unless some holder has a row to spare for its clients."""
        spec = self.spec
        holders = (symbol.rpartition(":")[0] for symbol in spec.deliver)
        rows = list(zip(holders, spec.draws, strict=False))
        spares = ((cache, row) for cache, own in spec.spares.items() for row in own)
        return Draws(self.versioned, rows, spares) if rows else None

    def retire(self) -> None:
        """Break its cycles, so that it need not wait for a full garbage collection. A pending
        Interest may still have one of its symbols, which stays usable."""
        for symbol in (*self.symbols.values(), *self.rows):
            symbol.takers.clear()
        self.symbols, self.rows, self.streams = {}, [], []

    def _prefix(self, symbol: str) -> bytes:
        flow, name = self.spec.id.encode(), symbol.encode()
        return self.versioned + names.SYMBOL + names.generic(flow) + names.generic(name)

    def _stream(self, sequence: int, symbol: Symbol) -> Symbol:
        prefix = names.coded(self.versioned, sequence)
        return Symbol(
            prefix, self, inputs=[symbol.row or symbol], row=symbol.row, sequence=sequence
        )

    def _from_server(self, gev: str, seed: str, *, cached: bool = False) -> Symbol:
        prefix = self.versioned + names.RANDOM + names.generic(sha256(seed.encode()).digest()[:8])
        prefix = names.of_row(self.versioned, bytes.fromhex(gev)) if gev else prefix
        key = key_of(prefix, self.versioned, self.layout.chunks) if cached else b""
        return Symbol(prefix, self, key=key)

    def _make(self, made: Made) -> Symbol:
        symbol = Symbol(self._prefix(made.symbol), self)
        if made.source == "server":
            symbol.inputs = [self._from_server(made.gev, made.symbol)]
        elif made.source == "mix":
            symbol.inputs = [self.symbols[name] for name in made.inputs]
            symbol.coefficients = bytes.fromhex(made.coefficients) or None
        elif self.spec.gevs:
            symbol.row = self.rows[self.spec.gevs.index(made.gev)]
            symbol.inputs = [symbol.row]
        else:
            symbol.inputs, symbol.coefficients = self.rows, None
        return symbol

    def _list_takers(self) -> None:
        for neighbour, given in self.spec.give.items():
            for name in given:
                self.symbols[name].takers.add(neighbour)
        for symbol in (*self.symbols.values(), *self.streams):
            for source in symbol.inputs:
                source.takers.add(symbol)
        # What a cache or a server here can make again crosses no link, so it need not be held.
        sources = (self.symbols[made.symbol] for made in self.spec.make if made.source != "mix")
        for symbol in (*sources, *self.rows):
            symbol.takers.clear()


class FlowTable:
    """Entries of the active plan, and of plans that are being installed or are draining."""

    def __init__(self, router: str) -> None:
        self._router = router
        self._entries: dict[tuple[str, str], FlowEntry] = {}
        self._installed: list[FlowEntry] = []
        self.active: list[FlowEntry] = []
        self.by_prefix: dict[bytes, Symbol] = {}
        self.delivered: dict[bytes, FlowEntry] = {}
        """The active entries that serve clients here, by versioned name."""

    def __iter__(self) -> Iterator[FlowEntry]:
        return iter(self._entries.values())

    def install(self, specs: Iterable[Flow], now: float) -> Iterator[None]:
        """Answer neighbours for these flows too. Clients stay with the active ones.

        A plan may have thousands, so this and the next two work in steps.
        """
        installed = []
        for spec in specs:
            entry = self._entries.get((spec.content, spec.id))
            if entry is None or entry.spec != spec:
                self._unlist(entry.symbols.values() if entry else ())
                entry = self._entries[spec.content, spec.id] = FlowEntry(self._router, spec)
                self.by_prefix.update((symbol.prefix, symbol) for symbol in entry.symbols.values())
            installed.append(entry)
            yield
        for superseded in self._installed:
            superseded.used = now
        self._installed = installed

    def switch(self, now: float) -> Iterator[None]:
        """Send clients to the installed flows, and let the others drain."""
        before, self.active = dict.fromkeys(self.active), self._installed
        for entry in self.active:
            if before.pop(entry, True) and entry.streams:
                self.by_prefix.update((symbol.prefix, symbol) for symbol in entry.streams)
                self.delivered[entry.versioned] = entry
            yield
        for entry in before:
            entry.used = now
            self._unlist(entry.streams)
            if self.delivered.get(entry.versioned) is entry:
                del self.delivered[entry.versioned]
            yield

    def expire(self, now: float) -> Iterator[None]:
        """Drop the entries that have drained."""
        if len(self._entries) > len(self.active):
            needed, oldest = {*self.active, *self._installed}, now - DRAIN_SECONDS
            for key in [k for k, e in self._entries.items() if e not in needed and e.used < oldest]:
                self._unlist((entry := self._entries.pop(key)).symbols.values())
                entry.retire()
                yield

    def _unlist(self, symbols: Iterable[Symbol]) -> None:
        for symbol in symbols:
            if self.by_prefix.get(symbol.prefix) is symbol:
                del self.by_prefix[symbol.prefix]
