"""The graph of symbols: what is made where, and which links carry it."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field, replace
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
        self._laid = laid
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

    def untangle(self) -> dict[Symbol, Symbol]:
        """Where nothing is shared, a symbol that must reach one router over two links gets a twin:
        the same row by another name. Returns each twin's original."""
        twins, senders = dict[Symbol, list[Symbol]](), dict[tuple[Symbol, str], str]()
        for requester, laid in () if self._shared else self._laid.items():
            for chain, path in zip(self.paths[requester], laid, strict=True):
                hops = [(unit.router, unit.sender) for unit in path if unit.sender is not None]
                known = twins.setdefault(chain[0], [chain[0]])
                fits = (s for s in known if all(senders.get((s, at), by) == by for at, by in hops))
                if (symbol := next(fits, None)) is None:
                    known.append(symbol := replace(chain[0], name=self._name(chain[0].router)))
                    self.symbols.append(symbol)
                chain[0] = symbol
                senders |= {(symbol, at): by for at, by in hops}
        originals = {twin: first for first, known in twins.items() for twin in known[1:]}
        self.senders = senders if originals else self.senders
        return originals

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
        symbol = Symbol(self._name(router), router, "mix", inputs=inputs)
        if not inputs:
            symbol.source = "server" if router in self._servers else "cache"
            symbol.row = self._rows[router]
            self._rows[router] += 1
        self.symbols.append(symbol)
        return symbol

    def _name(self, router: str) -> str:
        self._made[router] += 1
        return f"{router}:{self._made[router] - 1}"

    def _bring(self, symbol: Symbol, router: str) -> None:
        # Should a symbol reach a router over two links, the first serves for both.
        while router != symbol.router and (symbol, router) not in self.senders:
            self.senders[symbol, router] = self._first_sender[symbol, router]
            router = self.senders[symbol, router]
