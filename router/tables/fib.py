"""Registered prefixes (the RIB), and the next hops that follow from them (the FIB)."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from ndnweave.faces.face import Face
from ndnweave.wire import names
from ndnweave.wire.packets import Interest

CHILD_INHERIT, CAPTURE = 1, 2
STATIC_ORIGIN = 255
MAX_ROUTES = 100_000
"""Prefixes. Any local application may register, so memory needs a bound."""
MAX_ADVERTISED = 1_000
"""Each presence lists them."""
_CACHED_MATCHES = 20_000
"""More prefixes than are busy at once. Each Interest looks one up, so this is a plain dict."""


@dataclass(frozen=True)
class Registration:
    """One route: a face that has registered a prefix, with NFD's attributes."""

    face: Face
    origin: int = 0
    cost: int = 0
    flags: int = CHILD_INHERIT
    expiry: float = math.inf


@dataclass(frozen=True, slots=True)
class Match:
    """What the FIB has for a name."""

    faces: tuple[Face, ...]
    """The next hops of the longest matching prefix, then those that it inherits."""
    claimed: int
    """The bytes of the longest of those prefixes."""


class Fib:
    """The routes of applications, of `--route` and of the controller, by longest prefix."""

    def __init__(self, neighbours: Mapping[str, Face], on_change: Callable[[], None]) -> None:
        """`on_change` is called when the prefixes to advertise may have changed."""
        self._neighbours = neighbours
        self._on_change = on_change
        self._by_prefix: dict[bytes, Match] = {}
        self._next_expiry = math.inf
        self._advertised: dict[bytes, None] = {}
        self.rib: dict[bytes, list[Registration]] = {}
        """Cheapest first, and of equals the latest."""
        self.remote: dict[bytes, list[str]] = {}
        """From the controller: the neighbours for each prefix that is served elsewhere."""
        self.regions: list[bytes] = []
        """Forwarding hints for these names have arrived, once they are here."""
        self.has_controller = self.awaits_controller = False
        """Whether it has had routes from one; and whether it has a broker, and no routes yet."""
        self.changed = False
        """Since the forwarder last looked."""

    @property
    def advertised(self) -> list[bytes]:
        return list(dict.fromkeys(self.regions) | self._advertised)[:MAX_ADVERTISED]

    def register(self, prefix: bytes, route: Registration) -> None:
        others = self._without(prefix, route.face, route.origin)
        self._set(prefix, sorted([route, *others], key=lambda r: r.cost))
        self._next_expiry = min(self._next_expiry, route.expiry)
        route.face.may_pause = False

    def unregister(self, prefix: bytes, face: Face, origin: int) -> None:
        self._set(prefix, self._without(prefix, face, origin))

    def forget(self, face: Face) -> None:
        self._drop(lambda route: route.face is face)

    def expire(self, now: float) -> None:
        if now >= self._next_expiry:
            self._drop(lambda route: route.expiry <= now)
            expiries = (route.expiry for routes in self.rib.values() for route in routes)
            self._next_expiry = min(expiries, default=math.inf)

    def refresh(self, face: Face) -> None:
        """A face that keeps its routes has gone down or come up."""
        for prefix in self.prefixes_of(face):
            self._set(prefix, self.rib[prefix])

    def prefixes_of(self, face: Face) -> list[bytes]:
        return [p for p, routes in self.rib.items() if any(route.face is face for route in routes)]

    def set_remote(self, remote: dict[bytes, list[str]]) -> None:
        if remote != self.remote or not self.has_controller:
            self.remote, self.has_controller, self.awaits_controller = remote, True, False
            self.invalidate()

    def invalidate(self) -> None:
        self._by_prefix.clear()
        self.changed = True

    def exact(self, prefix: bytes) -> Face | None:
        routes = self.rib.get(prefix)
        return routes[0].face if routes else None

    def is_in_region(self, hints: tuple[bytes, ...]) -> bool:
        return any(region.startswith(hints) for region in self.regions)

    def by_hints(self, hints: tuple[bytes, ...]) -> Match:
        """The first forwarding hint that has a route decides."""
        return next((match for match in map(self._match, hints) if match.faces), Match((), 0))

    def by_name(self, interest: Interest) -> Match:
        name, prefix = interest.name, interest.prefix
        if name in self.rib or name in self.remote:
            return self._match(name)
        match = self._by_prefix.get(prefix)  # other names with this prefix share the answer
        if match is None:
            match = self._match(prefix)
            if len(self._by_prefix) >= _CACHED_MATCHES:
                self._by_prefix.clear()
            if len(prefix) < names.MAX_NAME:
                self._by_prefix[prefix] = match
        return match

    def _match(self, name: bytes) -> Match:
        faces: list[Face] = []
        claimed, is_longest = 0, True
        for prefix in names.prefixes(name):
            routes, remote = self.rib.get(prefix, []), self.remote.get(prefix, ())
            if self.has_controller:  # its routes say which of the content servers to ask
                routes = [route for route in routes if route.origin != names.SERVER_ORIGIN]
            usable = [route for route in routes if is_longest or route.flags & CHILD_INHERIT]
            faces += [route.face for route in usable if route.face.up]
            faces += [self._neighbours[peer] for peer in remote if peer in self._neighbours]
            if remote or usable:
                claimed = max(claimed, len(prefix))
            if any(route.flags & CAPTURE for route in routes):
                break
            is_longest = not faces
        return Match(tuple(dict.fromkeys(faces)), claimed)

    def _without(self, prefix: bytes, face: Face, origin: int) -> list[Registration]:
        return [r for r in self.rib.get(prefix, ()) if (r.face, r.origin) != (face, origin)]

    def _drop(self, unwanted: Callable[[Registration], bool]) -> None:
        for prefix, routes in list(self.rib.items()):
            if any(map(unwanted, routes)):
                self._set(prefix, [route for route in routes if not unwanted(route)])

    def _set(self, prefix: bytes, routes: list[Registration]) -> None:
        self.rib[prefix] = routes
        if not routes:
            del self.rib[prefix]
        self.invalidate()
        public = not prefix.startswith(names.SCOPES) and any(
            route.face.up and route.origin != names.SERVER_ORIGIN for route in routes
        )
        if public != (prefix in self._advertised):
            if public:
                self._advertised[prefix] = None
            else:
                del self._advertised[prefix]
            self._on_change()
