"""Which strategy an Interest gets, and the loading of a user's own."""

import inspect
import re
import runpy
import traceback
from collections.abc import Iterable
from pathlib import Path

from ndnweave.control.fields import STRATEGY_NAME
from ndnweave.errors import BadInput
from ndnweave.faces.face import Face
from ndnweave.router.state import State
from ndnweave.router.strategies.base import ForwardingStrategy, Pipelines
from ndnweave.router.strategies.best_route import BestRoute
from ndnweave.router.strategies.decoding import Decoding
from ndnweave.router.strategies.multicast import Multicast
from ndnweave.router.strategies.nearest import Nearest
from ndnweave.router.strategies.planned import Planned
from ndnweave.router.tables.choices import DEFAULT
from ndnweave.wire.packets import Interest

Kind = type[ForwardingStrategy]
BUILT_IN: tuple[Kind, ...] = BestRoute, Multicast


class Dispatch:
    """A flow entry comes first, then a route for contents, then the strategy choice table."""

    def __init__(self, pipelines: Pipelines, tables: State, more: Iterable[Kind]) -> None:
        self._flows, self._routes, self._choices = tables.flows, tables.routes, tables.choices
        self._planned, self._nearest = Planned(pipelines, tables), Nearest(pipelines, tables)
        self.decoding = Decoding(pipelines, tables, self._nearest)
        self.named: dict[str, ForwardingStrategy] = {}
        for kind in (*BUILT_IN, *more):
            if kind.NAME in self.named:
                raise BadInput(f"two strategies are named {kind.NAME!r}")
            self.named[kind.NAME] = kind(pipelines, tables)
        self._default = self.named[DEFAULT]

    def strategy_for(self, face: Face, interest: Interest) -> ForwardingStrategy:
        symbol = self._flows.by_stem.get(interest.stem)
        if (
            symbol is not None
            and 0 <= interest.segment < symbol.flow.generations
            and not (symbol.for_clients and face.neighbour)
        ):
            return self._planned
        if self._routes.in_use and self._nearest.covers(interest):
            is_delivered = interest.stem in self._flows.delivered
            return (
                self.decoding
                if is_delivered and self.decoding.covers(face, interest)
                else self._nearest
            )
        if self._choices.effective:
            return self.named[self._choices.lookup(interest.name)]
        return self._default


def load(path: Path) -> list[Kind]:
    """The strategies that a Python file defines."""
    module = f"strategy {path}"
    try:
        defined = runpy.run_path(str(path), run_name=module).values()
    except Exception as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        place = f"{path}, line {lines[-1]}" if lines else path
        raise BadInput(f"{place}: {type(error).__name__}: {error}") from None
    kinds = [
        kind
        for kind in defined
        if inspect.isclass(kind) and issubclass(kind, ForwardingStrategy)
        if kind.__module__ == module and vars(kind).get("NAME")
    ]
    if not kinds:
        raise BadInput(f"{path}: it defines no subclass of ForwardingStrategy with a NAME")
    for kind in kinds:
        if not re.fullmatch(STRATEGY_NAME, str(kind.NAME)) or not isinstance(kind.NAME, str):
            raise BadInput(f"{path}: the NAME {kind.NAME!r} must be letters, digits, - and _")
        if inspect.isabstract(kind):
            raise BadInput(f"{path}: {kind.__name__} has no method on_interest")
    return kinds
