"""The graph of symbols: what is made where, and which links carry it."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from graphlib import TopologicalSorter
from typing import Literal

from ndnweave.controller.planner.result import ContentPlan, Loads
from ndnweave.controller.wiring.units import Unit, lay, lay_apart


@dataclass(eq=False)
class Symbol:
    """One coded symbol of each generation, and the router that makes it."""

    name: str
    router: str
    source: Literal["cache", "server", "mix"]
    row: int = 0
    """Which of its router's cached rows it is."""
    inputs: list["Symbol"] = field(default_factory=list)


class SymbolGraph:
    """The symbols that carry out one content's plan, and the links that each crosses."""

    def __init__(
        self, plan: ContentPlan, servers: Collection[str], chunks: int, shared: bool
    ) -> None:
        self.chunks = chunks
        self._shared = shared
        self.symbols: list[Symbol] = []
        """Each mix comes after its inputs."""
        self._servers = servers
        self._made: Counter[str] = Counter()
        self._rows: Counter[str] = Counter()
        self._first_sender: dict[tuple[Symbol, str], str] = {}

        laid = lay(plan, servers, chunks) if shared else lay_apart(plan, chunks)
        units = {u: u.predecessors for paths in laid.values() for path in paths for u in path}
        carried: dict[Unit, Symbol] = {}
        for unit in TopologicalSorter(units).static_order():
            inputs = list(dict.fromkeys(carried[before] for before in unit.predecessors))
            carried[unit] = inputs[0] if len(inputs) == 1 else self._make(unit, inputs)
            if unit.sender is not None:
                self._first_sender.setdefault((carried[unit], unit.router), unit.sender)

        self.paths = {
            requester: [list(dict.fromkeys(carried[unit] for unit in path)) for path in paths]
            for requester, paths in laid.items()
        }
        """For each requester, m disjoint chains of symbols, from a source to the one it gets."""
        self.senders: dict[tuple[Symbol, str], str] = {}
        """The neighbour from which a router gets a symbol."""
        for requester, chains in self.paths.items():
            for chain in chains:
                self._bring(chain[-1], requester)
        for symbol in self.symbols:
            for source in symbol.inputs:
                self._bring(source, symbol.router)

    def loads(self) -> Loads:
        """When each requester fetches once, with any unit that was added to break a cycle."""
        if self._shared:
            return dict(Counter((sender, router) for (_, router), sender in self.senders.items()))
        loads: Counter[tuple[str, str]] = Counter()
        for requester in self.paths:
            loads.update(self.loads_of(requester))
        return dict(loads)

    def loads_of(self, requester: str) -> Loads:
        """For one request, where nothing is shared."""
        loads: Counter[tuple[str, str]] = Counter()
        for (symbol,) in self.paths[requester]:
            router = requester
            while router != symbol.router:
                loads[self.senders[symbol, router], router] += 1
                router = self.senders[symbol, router]
        return dict(loads)

    def _make(self, unit: Unit, inputs: list[Symbol]) -> Symbol:
        router = unit.sender or unit.router
        symbol = Symbol(f"{router}:{self._made[router]}", router, "mix", inputs=inputs)
        self._made[router] += 1
        if not inputs:
            symbol.source = "server" if router in self._servers else "cache"
            symbol.row = self._rows[router]
            self._rows[router] += 1
        self.symbols.append(symbol)
        return symbol

    def _bring(self, symbol: Symbol, router: str) -> None:
        # Should a symbol reach a router over two links, the first serves for both.
        while router != symbol.router and (symbol, router) not in self.senders:
            self.senders[symbol, router] = self._first_sender[symbol, router]
            router = self.senders[symbol, router]
