"""Turns a content's plan into one flow entry for each router that takes part."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import sha256
from typing import Any

from ndnweave.coding import mds
from ndnweave.control.flow import Coding, Flow, Made
from ndnweave.control.messages import Load, PlannedContent
from ndnweave.controller.planner.result import ContentPlan, Loads
from ndnweave.controller.state.catalogue import CatalogueEntry
from ndnweave.controller.wiring.gevs import Code
from ndnweave.controller.wiring.symbols import Symbol, SymbolGraph

_SPARE_CACHES = 6
"""For each requester: enough when some of them are slow too, and few for a flow entry to list."""


@dataclass(frozen=True)
class Wiring:
    """One content's plan, with the flow entry that it gives each router."""

    listed: CatalogueEntry
    plan: ContentPlan
    summary: PlannedContent
    flows: dict[str, Flow]
    protect: int | None = None

    def one_request(
        self, requester: str, sequence: int | None = None
    ) -> tuple[Loads, dict[str, int]]:
        """The symbols of a generation that cross each link, and that each cache or server gives,
        when one requester fetches alone; or those behind one of its sequence numbers."""
        loads: Counter[tuple[str, str]] = Counter()
        draws: Counter[str] = Counter()
        delivered = self.flows[requester].deliver if requester in self.flows else []
        delivered = delivered if sequence is None else delivered[sequence : sequence + 1]
        needed = list(dict.fromkeys((requester, symbol) for symbol in delivered))
        for router, symbol in needed:
            flow = self.flows[router]
            if made := next((made for made in flow.make if made.symbol == symbol), None):
                draws.update([router] * (made.source != "mix"))
                sources = [(router, source) for source in made.inputs]
            else:
                sender = next(peer for peer, symbols in flow.get.items() if symbol in symbols)
                loads[sender, router] += 1
                sources = [(sender, symbol)]
            needed += (source for source in sources if source not in needed)
        return loads, draws

    def rows_at(self, cache: str) -> list[int]:
        """The numbers of a cache's rows, under deterministic coding."""
        return [self._number(gev) for gev in self.summary.gevs[cache]]

    def rows_for(self, requester: str) -> Iterator[tuple[tuple[str, ...], int]]:
        """Where nothing is mixed: the path to each row that a requester gets, and its number."""
        for symbol in self.flows[requester].deliver if requester in self.flows else ():
            path = [requester]
            while peers := [p for p, got in self.flows[path[-1]].get.items() if symbol in got]:
                path.append(peers[0])
            yield tuple(path), self._rows[symbol]

    @cached_property
    def _rows(self) -> dict[str, int]:
        made = (made for flow in self.flows.values() for made in flow.make)
        return {each.symbol: self._number(each.gev) for each in made}

    def _number(self, gev: str) -> int:
        return mds.numbers(self.listed.chunks)[bytes.fromhex(gev)]


def wire(
    name: str,
    listed: CatalogueEntry,
    plan: ContentPlan,
    coding: Coding,
    held: Mapping[str, list[str]],
    shared: bool = True,
    *,
    on_path: bool = False,
    protect: int | None = None,
    spreads: bool = False,
    nearest_first: Callable[[str, Iterable[str]], list[str]] | None = None,
) -> Wiring:
    """`held` has the GEVs that each cache holds of this version now. With `on_path`, routers
    may cache the symbols that they relay, and with `spreads` send them by other paths. With
    `nearest_first`, which orders caches for a router, requesters may hedge their reads."""
    # A requester with a server of its own needs no entry: its route leads there.
    remote = {router: flow for router, flow in plan.flows.items() if router not in listed.servers}
    graph = SymbolGraph(replace(plan, flows=remote), listed.servers, listed.chunks, shared)
    code, gevs = None, {}
    if coding == "deterministic":
        rows = {router: list(map(bytes.fromhex, gevs)) for router, gevs in held.items()}
        code = Code(graph, plan.placement, rows, plain=on_path, distinct=protect is not None)
        gevs = {router: [gev.hex() for gev in chosen] for router, chosen in code.rows.items()}
    for twin, original in graph.untangle().items():
        if code:
            code.gevs[twin] = code.gevs[original]

    parts: dict[str, dict[str, Any]] = defaultdict(lambda: {"get": {}, "make": [], "give": {}})
    for router, count in plan.placement.items():
        parts[router].update(cached=count, gevs=gevs.get(router, []))
        if protect is not None:
            parts[router].update(protect=protect, stamp=listed.stamp, orphan=not listed.servers)
    for symbol in graph.symbols:
        mixed = symbol.source == "mix"
        made = Made(
            symbol=symbol.name,
            source=symbol.source,
            gev=code.gevs[symbol].hex() if code and not mixed else "",
            inputs=[source.name for source in symbol.inputs],
            coefficients=code.coefficients[symbol].hex() if code and mixed else "",
        )
        parts[symbol.router]["make"].append(made)
    for (symbol, router), sender in graph.senders.items():
        parts[router]["get"].setdefault(sender, []).append(symbol.name)
        parts[sender]["give"].setdefault(router, []).append(symbol.name)
        row = mds.numbers(listed.chunks).get(code.gevs[symbol]) if code else None
        if on_path and row is not None:
            parts[router].setdefault("rows", {})[symbol.name] = row
        is_alone = spreads and (not shared or len(remote) == 1)  # or it would undo the sharing
        if is_alone and row is not None and (symbol.source == "cache" or row < listed.chunks):
            holder = symbol.router * (symbol.source == "cache")
            parts[router].setdefault("spread", {})[symbol.name] = holder, row
    for requester, chains in graph.paths.items():
        parts[requester]["deliver"] = [symbols[-1].name for symbols in chains]
        if code and nearest_first and parts[requester]["get"]:
            caches = nearest_first(requester, plan.placement.keys() - {requester})
            parts[requester] |= _spares([symbols[-1] for symbols in chains], caches, code)

    content = {key: getattr(listed, key) for key in ("version", "size", "chunks")}
    digest = sha256(repr((content, coding, shared, sorted(parts.items()))).encode()).hexdigest()[:8]
    summary = PlannedContent(
        **content,
        requesters=list(plan.flows),
        protect=protect,
        placement=plan.placement,
        gevs=gevs,
        links=_listed(graph.loads()),
        flows={} if shared else {router: _listed(graph.loads_of(router)) for router in remote},
    )
    flows = {
        router: Flow(id=digest, content=name, coding=coding, shared=shared, **content, **part)
        for router, part in parts.items()
    }
    return Wiring(listed, plan, summary, flows, protect)


def _spares(drawn: list[Symbol], caches: list[str], code: Code) -> dict[str, Any]:
    """A flow entry's fields for hedged reads. A row that is drawn from one holder is a spare at
    the others."""
    numbers = mds.numbers(len(drawn))
    rows = [numbers.get(code.gevs[symbol]) for symbol in drawn]
    taken = {(symbol.router, code.gevs[symbol]) for symbol in drawn}
    holders, spares = {symbol.router for symbol in drawn}, dict[str, list[int]]()
    for cache in caches if None not in rows else ():
        own = [numbers[g] for g in code.rows[cache] if g in numbers and (cache, g) not in taken]
        if own and holders != {cache} and len(spares) < _SPARE_CACHES:
            spares[cache] = own
    return {"draws": rows, "spares": spares} if spares else {}


def _listed(loads: Loads) -> list[Load]:
    return [Load(sender=one, receiver=other, chunks=n) for (one, other), n in loads.items()]
