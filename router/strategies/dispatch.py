"""Which strategy an Interest gets."""

from collections.abc import Iterable

from ndnweave.errors import BadInput
from ndnweave.faces.face import Face
from ndnweave.router.state import State
from ndnweave.router.strategies.addressed import KINDS, Addressed
from ndnweave.router.strategies.base import ForwardingStrategy, Pipelines
from ndnweave.router.strategies.best_route import BestRoute
from ndnweave.router.strategies.multicast import Multicast
from ndnweave.router.strategies.nearest import Nearest
from ndnweave.router.strategies.planned import Planned
from ndnweave.router.strategies.serve_stale import ServeStale
from ndnweave.router.tables.choices import DEFAULT
from ndnweave.wire import names
from ndnweave.wire.packets import Interest

Kind = type[ForwardingStrategy]
BUILT_IN: tuple[Kind, ...] = BestRoute, Multicast


class Dispatch:
    """A flow entry comes first, then a route for contents, then the strategy choice table."""

    def __init__(self, pipelines: Pipelines, tables: State, more: Iterable[Kind]) -> None:
        self._symbols, self._routes, self._choices = tables.symbols, tables.routes, tables.choices
        self._planned, self._addressed = Planned(pipelines, tables), Addressed(pipelines, tables)
        self.serve_stale = ServeStale(pipelines, tables)
        self.nearest = Nearest(pipelines, tables, self.serve_stale)
        self.named: dict[str, ForwardingStrategy] = {}
        for kind in (*BUILT_IN, *more):
            if kind.NAME in self.named:
                raise BadInput(f"two strategies are named {kind.NAME!r}")
            self.named[kind.NAME] = kind(pipelines, tables)
        self._default = self.named[DEFAULT]

    def strategy_for(self, face: Face, interest: Interest) -> ForwardingStrategy:
        if interest.prefix in self._symbols:
            symbol = self._symbols[interest.prefix]
            is_planned = 0 <= interest.segment < symbol.flow.generations
            if is_planned and not (symbol.sequence >= 0 and face.neighbour):
                return self._planned
        if self._routes.in_use and self.nearest.covers(interest):
            return self.nearest
        if self._routes.caches and interest.segment >= 0 and len(interest.prefix) < names.MAX_NAME:
            request = names.request_of(interest.prefix)
            if request.kind in KINDS and names.addressee(request) in self._routes.caches:
                return self._addressed
            if request.kind == names.HOLDERS and request.versioned and not face.neighbour:
                return self.serve_stale
        if self._choices.effective:
            return self.named[self._choices.lookup(interest.name)]
        return self._default
