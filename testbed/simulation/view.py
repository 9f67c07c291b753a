"""The network as a cooperative strategy sees it."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property
from random import Random
from types import MappingProxyType
from typing import Any

import networkx as nx

from ndnweave.caching.eviction import Cache
from ndnweave.scenario.model import Scenario
from ndnweave.testbed.simulation.deliveries import DeliveryTable, Path


class View:
    """A `NetworkView`, until the next outage begins or ends."""

    def __init__(
        self, scenario: Scenario, caches: Mapping[str, Cache], table: DeliveryTable, random: Random
    ) -> None:
        self._scenario, self._table, self.random = scenario, table, random
        self.caches = tuple(caches)
        held: dict[str, Any] = {name: cache.held.keys() for name, cache in caches.items()}
        self.held: Mapping[str, Collection[int]] = MappingProxyType(held)

    @cached_property
    def graph(self) -> Any:
        return nx.freeze(replace(self._scenario, links=self._table.paths.topology.links).graph())

    def holders(self, content: int) -> list[str]:
        if isinstance(content, str):
            raise TypeError(f"a content is a number, as `request.content` is, not {content!r}")
        return [name for name, held in self.held.items() if content in held]

    def distance(self, start: str, *ends: str) -> float:
        return self._table.distance(start, ends)

    def path(self, start: str, *ends: str) -> Path:
        return self._table.route(start, ends)
