"""Reconciles what each of a controller's routers is told of its links and its routes."""

import secrets
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

from ndnweave.control.domains import Lead
from ndnweave.control.messages import OnPathCaching, Presence, Routing
from ndnweave.controller.options import Settings
from ndnweave.controller.rollout.outbox import Outbox
from ndnweave.controller.routing.graph import Stalled, symmetric
from ndnweave.controller.routing.paths import Paths
from ndnweave.controller.state.topology import Topology
from ndnweave.controller.state.view import NetworkView
from ndnweave.scenario.model import Link

IDLE_PERIODS = 6
"""A route that a router has not used for this many periods expires: a minute, by default."""
NEAREST_CACHES = 32
"""That a router may ask for rows, where nothing is protected. Each lookup asks them all."""
_NEVER = 1e6
"""Seconds, since JSON has no infinity."""

Tokens = Mapping[str, Mapping[str, str]]
"""For each router that dials a link, the neighbour and the secret that it shares with it."""


class Routes:
    """Works out each router's `Routing` again whenever what it depends on has changed."""

    def __init__(
        self,
        network: NetworkView,
        settings: Settings,
        outbox: Outbox,
        quarantined: Collection[str],
        foreign_tokens: Callable[[], Tokens],
    ) -> None:
        self._network, self._settings, self._outbox = network, settings, outbox
        self._quarantined, self._foreign_tokens = quarantined, foreign_tokens
        self._secrets: dict[tuple[str, str], str] = {}
        self.paths, self._symmetric = Paths(Topology()), symmetric(Topology())
        self._to_contents: dict[str, dict[str, Any]] = {}
        self._sent_for: object = None
        self._paths_for: object = None
        self._contents_for: object = None

    def reconcile(self, now: float) -> bool:
        basis = self._network.revision, self._outbox.epoch, set(self._quarantined)
        if basis != self._sent_for:
            for fields in self._routings():
                self._outbox.send(Routing, now, **fields)
            self._sent_for = basis
        return True

    def border_tokens(self) -> dict[str, dict[str, str]]:
        own, tokens = self._network.owners.own, dict[str, dict[str, str]]()
        for one, other in (sorted(link.ends) for link in self._network.scenario.links):
            if one in own and other not in own:
                tokens.setdefault(one, {})[other] = self._token(one, other, {})
        return tokens

    def _token(self, one: str, other: str, foreign: Tokens) -> str:
        """The dialler's domain makes it. Until another has given its own, nobody can guess ours."""
        one, other = sorted((one, other))
        if one not in self._network.owners.own and (token := foreign.get(one, {}).get(other)):
            return token
        if (one, other) not in self._secrets:
            self._secrets[one, other] = secrets.token_hex(16)
        return self._secrets[one, other]

    def _routings(self) -> Iterator[dict[str, Any]]:
        """The fields of a `Routing` for each of its live routers."""
        network, settings, foreign = self._network, self._settings, self._foreign_tokens()
        alive, contents, scenario = network.presences, network.contents, network.scenario
        paths = self._paths(frozenset((r, peer) for r, p in alive.items() for peer in p.stalled))
        capacity = {router.name: router.cache for router in scenario.routers}
        links: dict[str, dict[str, Link]] = {router: {} for router in capacity}
        for link in scenario.links:
            links[link.ends[0]][link.ends[1]] = links[link.ends[1]][link.ends[0]] = link
        served: dict[str, list[str]] = {}
        strategies: dict[str, str] = {}
        for router in network.topology.routers:
            for prefix in alive[router].prefixes:
                served.setdefault(prefix, []).append(router)
            strategies = alive[router].strategies | strategies
        is_bare = settings.plan_only and settings.routes_only
        caches = tuple(r for r in network.topology.routers if capacity[r] and not is_bare)
        most = len(caches) if network.protection.is_used else NEAREST_CACHES
        asked = scenario.protect, *(content.protect for content in scenario.contents)
        protect = min((level for level in asked if level is not None), default=None)
        dead = sum(map(bool, capacity.values())) - len(caches)
        is_on_path = any(capacity.values()) and not settings.plan_only
        cover, places = contents.cover(frozenset(served), len(capacity)), contents.places()
        # Routes to contents grow with routers times servers, and most news leaves them alone.
        homes = {name: server.home for name, server in contents.servers.items()}
        if self._contents_for != (basis := (paths, dict(cover), places, homes)):
            self._contents_for, self._to_contents = basis, {}
        wants, orphaned = {r: presence.wants for r, presence in alive.items()}, contents.orphaned()
        for router, routes in paths.routes(wants, network).items():
            if router not in network.owners.own:
                continue
            if router not in self._to_contents:
                self._to_contents[router] = {
                    "folders": paths.folders(router, cover, contents),
                    "servers": paths.servers(router, places),
                }
            own, hops = links[router], self._to_applications(router, served)
            on_path = OnPathCaching(
                capacity=capacity[router],
                costs={peer: link.cost for peer, link in own.items()},
                fills=settings.caches_planned_traffic(scenario),
            )
            yield {
                "router": router,
                "period": settings.period,
                "idle": IDLE_PERIODS * settings.period,
                "neighbours": {peer: _address(router, peer, alive) for peer in own},
                "plain": [p for p in own if frozenset((router, p)) in scenario.plain_links],
                "tokens": {peer: self._token(router, peer, foreign) for peer in own},
                "bandwidths": {p: link.bandwidth for p, link in own.items() if link.bandwidth},
                "routes": routes,
                "absent": [name for name in wants[router] if name not in network.catalogue],
                **self._to_contents[router],
                "prefixes": {prefix: faces[0] for prefix, faces in hops.items() if faces},
                "alternates": {prefix: faces[1:] for prefix, faces in hops.items() if faces[1:]},
                "strategies": strategies,
                "first_use": on_path if is_on_path and router not in self._quarantined else None,
                "caches": (near := paths.caches(router, caches, most)),
                "cut_off": not is_bare and _is_cut_off(len(near), len(caches), dead, protect),
                "orphaned": orphaned,
                "made_for": 0 if protect is None or is_bare else alive[router].session,
                "horizon": network.tombstones.horizon,
                "feed": (network.owners.domain or Lead.NO_DOMAIN) if capacity[router] else None,
                "hedge_after": settings.hedge_after and min(settings.hedge_after, _NEVER),
                "inventory": not network.sends_pages(router),
            }

    def _paths(self, stalled: Stalled) -> Paths:
        basis = self._network.topology, stalled, self._network.scenario.detour
        if basis != self._paths_for:
            self._paths_for, self.paths, self._symmetric = basis, Paths(*basis), symmetric(basis[0])
        return self.paths

    def _to_applications(
        self, router: str, served: Mapping[str, list[str]]
    ) -> dict[str, list[str]]:
        """For each prefix, the neighbours that lead to the others that serve it, nearest first."""
        hops = (self._symmetric.next_hops(router, set(at) - {router}) for at in served.values())
        peers = (list(dict.fromkeys(hop for _, hop in found)) for found in hops)
        return dict(zip(served, peers, strict=True))


def _address(router: str, peer: str, alive: Mapping[str, Presence]) -> str | None:
    """If `router` is the one to dial: it has no address, or else its name comes first."""
    return alive[peer].uri if peer in alive and (router < peer or not alive[router].uri) else None


def _is_cut_off(reached: int, alive: int, dead: int, protect: int | None) -> bool:
    """Rows go to any live cache, and so that a few dead ones hide nothing."""
    return protect is not None and (reached < alive or dead > protect)
