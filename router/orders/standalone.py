"""Serves pins from a router that has started while no controller can be reached."""

import logging
from collections.abc import Collection, Mapping

from ndnweave.control.messages import CacheRoute, KnownServer, PrefixRoute, Routing, ServerRoute
from ndnweave.router.state import State
from ndnweave.wire import names

_PATIENCE = 5.0
"""Seconds. A controller that is there has sent its routes, and any tombstones, by then."""

log = logging.getLogger(__name__)


class Standalone:
    """Gives a router the routes that a controller would, were it cut off from all others."""

    def __init__(self, tables: State) -> None:
        self._tables, self._served = tables, list[bytes]()
        self._due: float | None = None

    def tick(self, pins: Collection[bytes], servers: Mapping[str, KnownServer], now: float) -> None:
        """For as long as it has had no routes. A local server or a static route comes first."""
        self._due = self._due or now + _PATIENCE
        if now < self._due:
            return
        self._due, registered = now + 1, tuple(self._tables.fib.rib)
        if (served := [p for p in pins if not names.overlaps(p, registered)]) != self._served:
            log.warning("no routes from a controller; serving %d pins as last known", len(served))
            self._served = served
            self._tables.routes.replace(self._routing(servers))

    def _routing(self, servers: Mapping[str, KnownServer]) -> Routing:
        router = self._tables.router
        return Routing(
            router=router,
            revision=0,
            period=_PATIENCE,
            idle=_PATIENCE,
            neighbours={},
            routes={},
            folders={names.exact_uri(pin): PrefixRoute(via=[]) for pin in self._served},
            servers={n: ServerRoute(prefixes=s.prefixes, via=[]) for n, s in servers.items()},
            caches={router: CacheRoute(via=router, distance=0)},
            cut_off=True,
        )
