"""What each of a controller's routers is told of its links and its routes."""

import secrets
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from ndnweave.control.messages import FirstUseCaching
from ndnweave.controller.catalogue import Contents
from ndnweave.controller.cover import Cover
from ndnweave.controller.membership import Membership, Topology
from ndnweave.controller.options import Settings
from ndnweave.controller.prefixes import PrefixPaths
from ndnweave.controller.routing import Paths
from ndnweave.scenario.model import Link, Scenario

IDLE_PERIODS = 6
"""A route that a router has not used for this many periods expires."""
_NEAREST_CACHES = 32
"""That a router may ask for rows, where nothing is protected."""

Tokens = Mapping[str, Mapping[str, str]]
"""For each router that dials a link, the neighbour and the secret that it shares with it."""


class Configuration:
    def __init__(self, scenario: Scenario, settings: Settings, domain: str | None) -> None:
        self._settings, self._domain = settings, domain
        self.tokens: dict[str, dict[str, str]] = {}
        self._unknown = secrets.token_hex(16)
        self._basis: object = None
        self._to_contents: dict[str, dict[str, Any]] = {}
        self.follow(scenario)

    def follow(self, scenario: Scenario) -> None:
        self._detour = scenario.detour
        self.capacity = {router.name: router.cache for router in scenario.routers}
        self.own = {r.name: r.cache for r in scenario.routers if r.domain == self._domain}
        """The capacity of each of this controller's routers."""
        self._links: dict[str, dict[str, Link]] = {router: {} for router in self.capacity}
        before, self.tokens = self.tokens, {}
        for link in scenario.links:
            one, other = sorted(link.ends)
            self._links[one][other] = self._links[other][one] = link
            if one in self.own:
                token = before.get(one, {}).get(other) or secrets.token_hex(16)
                self.tokens.setdefault(one, {})[other] = token
        is_told = bool(scenario.demands) and not self._settings.cold
        self.caches_plans = not (
            is_told or self._settings.objective == "shared" or self._settings.plan_only
        )
        """Whether planned traffic is cached on first use too."""
        self.paths, self._prefix_paths = Paths(Topology()), PrefixPaths(Topology())

    def border_tokens(self) -> dict[str, dict[str, str]]:
        found = (
            (r, {p: t for p, t in told.items() if p not in self.own})
            for r, told in self.tokens.items()
        )
        return {router: tokens for router, tokens in found if tokens}

    def routings(
        self, members: Membership, distrusted: Collection[str], foreign_tokens: Tokens
    ) -> Iterator[dict[str, Any]]:
        """The fields of a `Routing` for each of its live routers."""
        alive, contents, topology = members.presences, members.contents, members.topology
        stalled = frozenset((router, peer) for router, p in alive.items() for peer in p.stalled)
        if self.paths.topology != topology:
            self._prefix_paths = PrefixPaths(topology)
        if (self.paths.topology, self.paths.stalled) != (topology, stalled):
            self.paths = Paths(topology, stalled, self._detour)
        wants = {router: presence.wants for router, presence in alive.items()}
        served: dict[str, list[str]] = {}
        strategies: dict[str, str] = {}
        for router in topology.routers:
            for prefix in alive[router].prefixes:
                served.setdefault(prefix, []).append(router)
            strategies = alive[router].strategies | strategies
        settings, paths, tokens = self._settings, self.paths, {**foreign_tokens, **self.tokens}
        is_bare = settings.plan_only and settings.routes_only
        caches = tuple(r for r in topology.routers if self.capacity[r] and not is_bare)
        most = len(caches) if members.protection.is_used else _NEAREST_CACHES
        has_first_use = any(self.capacity.values()) and not settings.plan_only
        cover, orphaned = contents.cover(frozenset(served), len(self.capacity)), contents.orphaned()
        self._forget_outdated(cover, contents)
        for router, routes in paths.routes(wants, contents).items():
            if router not in self.own:
                continue
            if router not in self._to_contents:
                self._to_contents[router] = {
                    "folders": paths.folders(router, cover, contents),
                    "servers": paths.servers(router, contents),
                }
            links, hops = self._links[router], self._prefix_paths.next_hops(router, served)
            secret = {p: tokens.get(min(router, p), {}).get(max(router, p)) for p in links}
            yield {
                "router": router,
                "period": settings.period,
                "idle": IDLE_PERIODS * settings.period,
                "neighbours": {
                    p: alive[p].uri if router < p and p in alive else None for p in links
                },
                # Until the other domain has given a link's secret, nobody can guess this one.
                "tokens": {p: token or self._unknown for p, token in secret.items()},
                "bandwidths": {p: link.bandwidth for p, link in links.items() if link.bandwidth},
                "routes": routes,
                "absent": [name for name in wants[router] if name not in contents.entries],
                **self._to_contents[router],
                "prefixes": {prefix: faces[0] for prefix, faces in hops.items()},
                "alternates": {prefix: faces[1:] for prefix, faces in hops.items() if faces[1:]},
                "strategies": strategies,
                "first_use": self._first_use(router)
                if has_first_use and router not in distrusted
                else None,
                "caches": paths.caches(router, caches, most),
                "orphaned": orphaned,
            }

    def _forget_outdated(self, cover: Mapping[str, Cover], contents: Contents) -> None:
        """Routes to contents grow with routers times servers, and most news leaves them alone."""
        missed = contents.missed
        basis = (
            self.paths,
            dict(cover),
            {server: (at.home, *at.prefixes) for server, at in contents.sources.items()},
            {s: (missed.router_of(s), *prefixes) for s, prefixes in missed.prefixes().items()},
        )
        if basis != self._basis:
            self._basis, self._to_contents = basis, {}

    def _first_use(self, router: str) -> FirstUseCaching:
        costs = {peer: link.cost for peer, link in self._links[router].items()}
        return FirstUseCaching(capacity=self.capacity[router], costs=costs, fills=self.caches_plans)
