"""What a name in `--strategies` stands for."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from random import Random
from typing import Any

import networkx as nx
import numpy as np

from ndnweave.caching.eviction import POLICIES, Cache, EvictionPolicy
from ndnweave.caching.strategies import STRATEGIES, CachingStrategy, Hop, chances_of
from ndnweave.controller.options import Settings
from ndnweave.errors import BadInput
from ndnweave.plugins import blaming, check_complete, classes_in
from ndnweave.scenario.model import Link, Router, Scenario

PLANS = {
    "whole": "The independent plan with whole files, and so with no coding.",
    "shared": "Coded chunks, planned as in the paper for requesters that fetch together.",
    "independent": "Coded chunks, planned for requests that are spread over time.",
    "congestion": "As independent, with the busiest link as little utilised as it can be.",
    "adaptive": "What a learning network does: it caches on the path, and plans the demand that "
    "has proved predictable.",
}
OFF_PATH = {
    "hash": "Hash routing: each content has one cache, which its requests and data go through.",
    "nrr": "Nearest-replica routing: a request goes to the nearest copy, wherever it is, and "
    "every cache on the way back keeps one.",
}
_IDLE_PERIOD = 3600.0
"""Seconds between reports of demand. Long, for a controller that has nothing to learn."""


@dataclass(frozen=True)
class Ingredient:
    """A caching strategy or an eviction policy: a built-in name, or a class in a user's file."""

    name: str
    file: Path | None = None

    def load(self) -> Any:
        if self.file is None:
            return {**STRATEGIES, **POLICIES}.get(self.name, STRATEGIES["lce"])
        return next(kind for kind in _defined(self.file) if kind.__name__ == self.name)

    def explain(self) -> str:
        text = OFF_PATH.get(self.name) or (self.load().__doc__ or "").strip().partition("\n")[0]
        return f"{text} ({self.name}, in {self.file}.)".lstrip() if self.file else text


_NONE, _LCE, _LRU = Ingredient("none"), Ingredient("lce"), Ingredient("lru")


@dataclass(frozen=True)
class Strategy:
    """One entry of `--strategies`: a plan, or a caching strategy with an eviction policy."""

    name: str
    caching: Ingredient = _NONE
    eviction: Ingredient = _LRU

    @property
    def is_planned(self) -> bool:
        return self.name in PLANS

    def has_static_demand(self, settings: Settings) -> bool:
        """Whether it is one plan, made for the scenario's static demand."""
        return self.is_planned and self.name != "adaptive" and not settings.cold

    @property
    def files(self) -> list[Path]:
        return list(dict.fromkeys(part.file for part in (self.caching, self.eviction) if part.file))

    def about(self) -> dict[str, str]:
        if self.is_planned:
            return {"kind": "plan", "description": PLANS[self.name]}
        parts = (self.caching, self.eviction)[: 1 + (self.caching != _NONE)]
        kind = "own" if self.files else "baseline"
        return {"kind": kind, "description": " ".join(part.explain() for part in parts)}

    def set_up(self, scenario: Scenario, settings: Settings) -> tuple[Scenario, Settings]:
        """What its controller is started with."""
        if not self.is_planned:
            bare = Settings(routes_only=True, plan_only=True, period=_IDLE_PERIOD)
            return replace(scenario, demands=()), bare
        if self.name == "adaptive":
            learning = replace(settings, objective="independent", cold=True, coding="deterministic")
            return scenario, learning
        period = settings.period if settings.cold else _IDLE_PERIOD
        settings = replace(settings, plan_only=True, period=period)
        if self.name == "shared":
            popular = replace(_popular(scenario, settings.threshold), max_utilisation=None)
            return popular, replace(settings, objective="shared")
        if self.name == "congestion":
            return scenario, replace(settings, objective="congestion")
        if self.name == "whole":
            whole = tuple(replace(content, chunks=1) for content in scenario.contents)
            scenario = replace(scenario, contents=whole)
        return scenario, replace(settings, objective="independent")


def parse(listed: str) -> list[Strategy]:
    """`A,B+C`: each is a plan, or a caching strategy, an eviction policy or both."""
    return [_parse(name) for name in dict.fromkeys(map(str.strip, listed.split(",")))]


def hops_of(scenario: Scenario) -> list[Hop]:
    return list(_hops(scenario.routers, scenario.links))


@cache
def _hops(routers: tuple[Router, ...], links: tuple[Link, ...]) -> list[Hop]:
    graph = nx.Graph((*link.ends, {"cost": link.cost + 1e-9}) for link in links)
    centrality = nx.betweenness_centrality(graph, weight="cost")
    return [Hop(r.name, r.cache, round(centrality.get(r.name, 0.0), 9)) for r in routers]


def _parse(name: str) -> Strategy:
    if name in PLANS:
        return Strategy(name)
    found: dict[type, Ingredient] = {}
    for word in [name] if name.endswith(".py") and os.path.isfile(name) else name.split("+"):
        for base, part in _parts(word).items():
            if found.setdefault(base, part) is not part:
                raise BadInput(f"the strategy {name!r} has more than one {base.__name__}")
    strategy = Strategy(name, found.get(CachingStrategy, _LCE), found.get(EvictionPolicy, _LRU))
    if strategy.files:
        with blaming(*strategy.files, always=True):
            _try_out(strategy)
    return strategy


def _parts(word: str) -> dict[type, Ingredient]:
    if word in POLICIES or word in STRATEGIES or word in OFF_PATH:
        return {EvictionPolicy if word in POLICIES else CachingStrategy: Ingredient(word)}
    if not os.path.isfile(word):
        known = ", ".join(sorted([*PLANS, *STRATEGIES, *OFF_PATH]))
        raise BadInput(
            f"unknown strategy {word!r}: choose from {known}, an eviction policy "
            f"({', '.join(POLICIES)}), both as in nrr+lfu, or a Python file"
        )
    path = Path(word)
    parts: dict[type, Any] = {  # the last of each kind, so that it may have bases in the file
        CachingStrategy if issubclass(kind, CachingStrategy) else EvictionPolicy: kind
        for kind in _defined(path)
    }
    if not parts:
        raise BadInput(f"{path}: it defines no subclass of CachingStrategy or EvictionPolicy")
    for kind in parts.values():
        check_complete(path, kind)
    return {base: Ingredient(kind.__name__, path) for base, kind in parts.items()}


@cache
def _defined(path: Path) -> Sequence[Any]:
    return classes_in(path, CachingStrategy, EvictionPolicy)


def _try_out(strategy: Strategy) -> None:
    """So that a mistake in a user's code shows before any network starts."""
    hops = [Hop(f"r{at}", 10_000 * (at != 1), at / 10) for at in range(4)]
    with suppress(LookupError):  # it may go by the names of the user's own routers
        chances_of(strategy.caching.load()(), hops)
    trial, rng = Cache(10_000, strategy.eviction.load()), Random(0)
    for key in rng.choices(range(30), k=300):
        if not trial.look_up(key):
            trial.insert(key, 1000)


def _popular(scenario: Scenario, threshold: float | None) -> Scenario:
    """Without a threshold, the popular contents are the most wanted that fill half the caches."""
    demands = scenario.indexed_demands()
    least = (threshold or 0) * demands.rates.sum()
    if threshold is None and len(demands):
        highest = np.zeros(len(scenario.contents))
        np.maximum.at(highest, demands.contents, demands.rates)
        order = np.argsort(-highest, kind="stable")
        filled = np.array([content.size for content in scenario.contents])[order].cumsum()
        last = filled.searchsorted(sum(router.cache for router in scenario.routers) / 2)
        least = highest[order[last]] if last < len(order) else 0
    return replace(scenario, demands=demands.where(demands.rates >= least))
