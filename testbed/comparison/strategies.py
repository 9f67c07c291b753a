"""What a name in `--strategies` stands for."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache
from inspect import isgeneratorfunction
from pathlib import Path
from random import Random
from typing import Any

import networkx as nx
import numpy as np

from ndnweave.caching.cooperative import COOPERATIVE
from ndnweave.caching.eviction import POLICIES, Cache, policy_at
from ndnweave.caching.strategies import STRATEGIES, Hop, chances_of
from ndnweave.controller.options import Settings
from ndnweave.errors import BadInput
from ndnweave.plugins import blaming
from ndnweave.scenario.model import Link, Router, Scenario
from ndnweave.testbed.comparison.ingredients import Ingredient, built_in, from_object, from_word

PLANS = {
    "whole": "The independent plan with whole files, and so with no coding.",
    "shared": "Coded chunks, planned as in the paper for requesters that fetch together.",
    "independent": "Coded chunks, planned for requests that are spread over time.",
    "congestion": "As independent, with the busiest link as little utilised as it can be.",
    "adaptive": "What a learning network does: it caches on the path, and plans the demand that "
    "has proved predictable.",
}
_WORDS = {"plan": "plan", "solver": "solver", "routing": "CooperativeStrategy"}
_WORDS |= {"caching": "CachingStrategy", "eviction": "EvictionPolicy"}
_IDLE_PERIOD = 3600.0
"""Seconds between reports of demand. Long, for a controller that has nothing to learn."""
_NONE, _LRU = built_in("none"), built_in("lru")

Choices = str | Sequence[object] | Mapping[str, object]
"""Each is a name, a class, an instance or a solver's function; or a tuple of those to combine."""


@dataclass(frozen=True)
class Strategy:
    """One entry of `--strategies`: a plan and its solver; or routing, placement and eviction."""

    name: str
    plan: str | None = field(default=None, compare=False)
    solver: Ingredient | None = field(default=None, compare=False)
    routing: Ingredient | None = field(default=None, compare=False)
    caching: Ingredient = field(default_factory=lambda: _NONE, compare=False)
    eviction: Ingredient = field(default_factory=lambda: _LRU, compare=False)

    @property
    def is_planned(self) -> bool:
        return self.plan is not None

    def has_static_demand(self, settings: Settings) -> bool:
        """Whether it is one plan, made for the scenario's static demand."""
        return self.is_planned and self.plan != "adaptive" and not settings.cold

    @property
    def parts(self) -> list[Ingredient]:
        """Those that have an effect."""
        if self.plan:
            return [self.solver] if self.solver else []
        if self.caching == _NONE:
            return [self.routing, self.eviction] if self.routing else [_NONE]
        return list(filter(None, (self.routing, self.caching, self.eviction)))

    @property
    def files(self) -> list[Path]:
        return list(dict.fromkeys(part.file for part in self.parts if part.file))

    @property
    def class_files(self) -> list[Path]:
        """Those that routers load."""
        return [] if self.plan else self.files

    def about(self) -> dict[str, str]:
        texts = [PLANS[self.plan]] if self.plan else []
        texts += (part.explain() for part in self.parts)
        is_own = any(part.is_own for part in self.parts)
        kind = "own" if is_own else "plan" if self.plan else "baseline"
        return {"kind": kind, "description": " ".join(texts)}

    def tuned(self, key: str, value: object) -> "Strategy | None":
        """With a PARAMETER, or a PART.PARAMETER, set; None if it has no such one."""
        owner, _, parameter = key.rpartition(".")
        takers = [
            part
            for part in self.parts
            if owner in ("", self.name, part.name, part.file and part.file.stem)
            and part.takes(parameter)
        ]
        if any(parameter in part.parameters for part in takers):
            raise BadInput(f"{self.name} has a value for {parameter}, which is set or swept too")
        changed: dict[str, Any] = {p.role: p.with_parameters({parameter: value}) for p in takers}
        return _tried_out(replace(self, **changed)) if changed else None

    def set_up(self, scenario: Scenario, settings: Settings) -> tuple[Scenario, Settings]:
        """What its controller is started with."""
        if not self.is_planned:
            bare = Settings(routes_only=True, plan_only=True, period=_IDLE_PERIOD)
            return replace(scenario, demands=()), bare
        settings = replace(settings, solver=self.solver.as_solver()) if self.solver else settings
        if self.plan == "adaptive":
            learning = replace(settings, objective="independent", cold=True, coding="deterministic")
            return scenario, learning
        period = settings.period if settings.cold else _IDLE_PERIOD
        settings = replace(settings, plan_only=True, period=period)
        if self.plan == "shared":
            popular = replace(_popular(scenario, settings.threshold), max_utilisation=None)
            return popular, replace(settings, objective="shared")
        if self.plan == "congestion":
            return scenario, replace(settings, objective="congestion")
        if self.plan == "whole":
            whole = tuple(replace(content, chunks=1) for content in scenario.contents)
            scenario = replace(scenario, contents=whole)
        return scenario, replace(settings, objective="independent")


def parse(choices: Choices) -> list[Strategy]:
    """Text is `A,B+C`."""
    if isinstance(choices, Mapping):
        found = [_combined(choice, str(name)) for name, choice in choices.items()]
    else:
        listed = list(map(str.strip, choices.split(","))) if isinstance(choices, str) else choices
        if not isinstance(listed, Iterable):
            raise BadInput(f"the strategies must be a list, as in ['lce', {listed!r:.40}]")
        found = [_combined(c, None) for at, c in enumerate(listed) if c not in [*listed][:at]]
    if not found:
        raise BadInput("there is no strategy to compare")
    if twice := [name for name, count in Counter(s.name for s in found).items() if count > 1]:
        raise BadInput(f"two strategies are named {twice[0]!r}: give a dict, with a name for each")
    return found


def hops_of(scenario: Scenario) -> list[Hop]:
    return list(_hops(scenario.routers, scenario.links))


@cache
def _hops(routers: tuple[Router, ...], links: tuple[Link, ...]) -> list[Hop]:
    graph = nx.Graph((*link.ends, {"cost": link.cost + 1e-9}) for link in links)
    centrality = nx.betweenness_centrality(graph, weight="cost")
    return [Hop(r.name, r.cache, round(centrality.get(r.name, 0.0), 9)) for r in routers]


def _combined(choice: object, name: str | None) -> Strategy:
    parts, words = dict[str, Any](), list[str]()
    for each in choice if isinstance(choice, tuple | list) else [choice]:
        if isinstance(each, str | os.PathLike):
            words.append(text := os.fspath(each))
            found = [
                p for w in ([text] if os.path.isfile(text) else text.split("+")) for p in _of(w)
            ]
        else:
            given = (part := from_object(each)).parameters.items()
            words.append(part.name + "".join(f":{key}={value}" for key, value in given))
            found = [(part.role, part)]
        for role, value in found:
            if parts.setdefault(role, value) is not value:
                raise BadInput(f"the strategy {'+'.join(words)!r} has more than one {_WORDS[role]}")
    name = name or "+".join(words)
    if parts.keys() & {"plan", "solver"}:
        if extra := parts.keys() - {"plan", "solver"}:
            raise BadInput(f"the strategy {name!r} is a plan, and takes no {_WORDS[min(extra)]}")
        return Strategy(name, parts.get("plan", "independent"), parts.get("solver"))
    usual = parts["routing"].load().PLACEMENT if "routing" in parts else "lce"
    if usual not in STRATEGIES:
        raise BadInput(f"{name}: its PLACEMENT must be one of {', '.join(STRATEGIES)}")
    parts.setdefault("caching", built_in(usual))
    return _tried_out(Strategy(name, **parts))


def _of(word: str) -> list[tuple[str, Any]]:
    if word in PLANS:
        return [("plan", word)]
    if (parts := from_word(word)) is None:
        known = ", ".join(sorted([*PLANS, *STRATEGIES, *COOPERATIVE]))
        raise BadInput(
            f"unknown strategy {word!r}: choose from {known}, an eviction policy "
            f"({', '.join(POLICIES)}), some together as in nrr+lcd+lfu, or a Python file"
        )
    return [(part.role, part) for part in parts]


def _tried_out(strategy: Strategy) -> Strategy:
    """So that a wrong parameter, or a mistake in a user's file, shows before anything runs."""
    hops, eviction = [Hop(f"r{n}", 10_000 * (n != 1), n / 10) for n in range(4)], strategy.eviction
    try:
        with blaming(*strategy.files, always=True), suppress(LookupError):  # of routers' names
            caching, rng = strategy.caching.make(), Random(0)
            if strategy.routing and isgeneratorfunction(strategy.routing.make().serve):
                raise TypeError("`serve` must act through its request, and yield nothing")
            policy = policy_at(hops[0], lambda _: 1.0, eviction.load(), eviction.parameters)
            if strategy.files:
                trial = Cache(hops[0].cache, policy)
                for key in rng.choices(range(30), k=300):
                    trial.look_up(key) or trial.insert(key, 1000)  # type: ignore[func-returns-value]
                chances_of(caching, hops)
    except BadInput:
        raise
    except (TypeError, ValueError) as error:
        raise BadInput(f"{strategy.name}: {error}") from error
    return strategy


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
