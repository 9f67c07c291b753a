"""Routes to the nearest servers: for manifests, cache fills, repair and non-popular content."""

from collections.abc import Callable, Iterator, Mapping

from cachetools import FIFOCache

from ndnweave.control.lost import LostServers
from ndnweave.control.messages import CacheRoute, PrefixRoute, Route, Routing
from ndnweave.faces.face import Face
from ndnweave.router.tables.flows import Quota
from ndnweave.router.tables.prefixes import PrefixIndex
from ndnweave.wire import names

MAX_WANTED = 1_000
"""Each presence lists them."""
MAX_ACTIVE = 1_000
"""Contents whose route is remembered. Most packets look one up, so this is a plain dict."""


class Hops:
    """A content's next hops. Sequence number s takes hop s modulo their number."""

    def __init__(self, spec: Route | PrefixRoute, depth: int) -> None:
        self.spec = spec
        self.depth = depth
        """The bytes of the prefix that the route is for."""
        self.is_guess = isinstance(spec, PrefixRoute) and spec.ask
        """Whether the controller has yet to say which of these servers has the content."""
        self.quotas = {face: Quota(face) for face in spec.via}
        self.in_turn = [self.quotas[face] for face in spec.via]
        self.used = 0.0
        self.found: Face | None = None
        """Where the content turned up after the route's own servers had refused it."""
        self.chunks = 0
        if isinstance(spec, Route):
            self.share_out(spec.chunks)

    def share_out(self, chunks: int) -> None:
        self.chunks = chunks
        for quota in self.in_turn:
            quota.allowed = 0
        for sequence in range(chunks if self.in_turn else 0):
            self.in_turn[sequence % len(self.in_turn)].allowed += 1


class RouteTable:
    """Routes by prefix come unasked. Under a prefix that is marked `ask`, the controller keeps
    a route for each content here for as long as this router says that it wants one."""

    def __init__(self, router: str, on_change: Callable[[], None]) -> None:
        self._router, self._on_change = router, on_change
        self._by_content: dict[bytes, Route] = {}
        self._absent: set[bytes] = set()
        self._prefixes: dict[bytes, PrefixRoute] = {}
        self._index = PrefixIndex()
        self._to_server: dict[bytes, PrefixRoute] = {}
        self.remote_servers: dict[str, tuple[tuple[bytes, ...], bool]] = {}
        """Each one's prefixes, and whether it can be reached."""
        self.served: tuple[bytes, ...] = ()
        self.unserved: tuple[bytes, ...] = ()
        """The prefixes of those that can be reached, and of the others."""
        self.servers: dict[str, Face] = {}
        """Those at this router."""
        self.lost = LostServers[bytes]()
        """Those that were at this router, for when there is no controller to say."""
        self.caches: Mapping[str, CacheRoute] = {}
        self.empty_servers: set[str] = set()
        self.orphaned: tuple[bytes, ...] = ()
        self.may_lag = False
        """Whether protected contents may have become orphans since it last heard a controller."""
        self.is_cut_off = self.in_use = False
        self.ever_asks = False
        """Whether any prefix is marked `ask`."""
        self.active: dict[bytes, Hops] = {}
        """Of the contents that were asked for lately."""
        self.wanted = FIFOCache[bytes, float](MAX_WANTED)
        """Each with the time of its last use."""
        self.unanswered = False
        """Whether the controller has been silent since a route was last waited for in vain."""

    def replace(self, routing: Routing) -> None:
        folders = routing.folders or {}
        self._prefixes = {names.parse_any(prefix): route for prefix, route in folders.items()}
        self._index = PrefixIndex(self._prefixes)
        self.ever_asks = any(route.ask for route in folders.values())
        self._by_content = {names.parse(name): route for name, route in routing.routes.items()}
        self._absent = set(map(names.parse, routing.absent))
        self._to_server, self.remote_servers = {}, {}
        for server, to in routing.servers.items():
            component = names.generic(server.encode())
            self._to_server[component] = PrefixRoute(via=to.via, servers=[server])
            self.remote_servers[server] = tuple(map(names.parse_any, to.prefixes)), bool(to.via)
        self.served, self.unserved = (
            tuple(p for own, is_up in self.remote_servers.values() if is_up == wanted for p in own)
            for wanted in (True, False)
        )
        self.caches, self.orphaned = routing.caches, tuple(map(names.parse_any, routing.orphaned))
        self.empty_servers = {server for server, route in routing.servers.items() if route.is_empty}
        self.in_use, self.unanswered, self.is_cut_off = True, False, routing.cut_off
        for hops in self.active.values():
            hops.found = None
        self._recheck()

    def add_server(self, server: str, face: Face) -> None:
        self.remove_server(face)
        self.servers[server], face.server, self.in_use = face, server, True
        self._recheck()

    def remove_server(self, face: Face) -> None:
        if face.server and self.servers.get(face.server) is face:
            del self.servers[face.server]
            self._recheck()

    def lookup(self, content: bytes) -> Hops | None:
        hops = self.active.get(content)
        if hops is None and (found := self._resolve(content)):
            if len(self.active) >= MAX_ACTIVE:
                self.active = dict(list(self.active.items())[MAX_ACTIVE // 4 :])
            hops = self.active[content] = Hops(*found)
        return hops

    def towards_others(self, content: bytes) -> Iterator[str]:
        """The next hop to each server whose prefix covers a content."""
        for server, (prefixes, _) in self.remote_servers.items():
            if content.startswith(prefixes):
                yield from self._to_server[names.generic(server.encode())].via

    @property
    def has_prefixes(self) -> bool:
        return bool(self._prefixes)

    def must_ask(self, content: bytes) -> bool:
        prefixes = self._index.along(content)
        return bool(prefixes) and self._prefixes[prefixes[0]].ask

    def want(self, content: bytes, now: float) -> None:
        is_new = self.wanted.pop(content, None) is None
        self.wanted[content] = now
        if is_new:
            self._on_change()

    def on_unanswered(self) -> None:
        self.unanswered = True

    def expire(self, oldest: float) -> bool:
        """Stop wanting the routes not used since `oldest`, and say whether there were any."""
        self.active = {name: hops for name, hops in self.active.items() if hops.used >= oldest}
        idle = [content for content, used in self.wanted.items() if used < oldest]
        for content in idle:
            del self.wanted[content]
        return bool(idle)

    def _recheck(self) -> None:
        active = self.active.items()
        self.active = {c: hops for c, hops in active if self._resolve(c) == (hops.spec, hops.depth)}

    def _resolve(self, content: bytes) -> tuple[Route | PrefixRoute, int] | None:
        if content in self._by_content:
            return self._by_content[content], len(content)
        _, is_listing, server = content.rpartition(names.LISTING)
        name = server[2:].decode(errors="replace") if is_listing else ""
        if name in self.servers and name not in self.empty_servers:
            return PrefixRoute(via=[self._router], servers=[name]), len(content)
        if is_listing and server in self._to_server:
            return self._to_server[server], len(content)
        prefixes = self._index.along(content)
        if not prefixes or content in self._absent:
            return None
        route = self._prefixes[prefixes[0]]
        return None if route.ask and not names.is_content(content) else (route, len(prefixes[0]))
