"""Registered prefixes (the RIB), and the next hops that follow from them (the FIB)."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from ndnweave.faces.face import Face
from ndnweave.wire import names

CHILD_INHERIT, CAPTURE = 1, 2
STATIC_ORIGIN = 255
MAX_ROUTES = 100_000
MAX_ADVERTISED = 1_000
_CACHED_STEMS = 20_000


@dataclass(frozen=True)
class Registration:
    face: Face
    origin: int = 0
    cost: int = 0
    flags: int = CHILD_INHERIT
    expiry: float = math.inf


class Fib:
    def __init__(self, neighbours: Mapping[str, Face], on_change: Callable[[], None]) -> None:
        """`on_change` is called when the prefixes to advertise may have changed."""
        self._neighbours = neighbours
        self._on_change = on_change
        self._by_stem: dict[bytes, list[Face]] = {}
        self._next_expiry = math.inf
        self._advertised: dict[bytes, None] = {}
        self.rib: dict[bytes, list[Registration]] = {}
        """Cheapest first, and of equals the latest."""
        self.remote: dict[bytes, str] = {}
        """From the controller: the neighbour for each prefix that is served elsewhere."""

    @property
    def advertised(self) -> list[bytes]:
        return list(self._advertised)[:MAX_ADVERTISED]

    def register(self, prefix: bytes, route: Registration) -> None:
        others = [
            r for r in self.rib.get(prefix, ()) if (r.face, r.origin) != (route.face, route.origin)
        ]
        self._set(prefix, sorted([route, *others], key=lambda r: r.cost))
        self._next_expiry = min(self._next_expiry, route.expiry)
        route.face.may_pause = False

    def unregister(self, prefix: bytes, face: Face, origin: int) -> None:
        self._set(
            prefix, [r for r in self.rib.get(prefix, ()) if (r.face, r.origin) != (face, origin)]
        )

    def forget(self, face: Face) -> None:
        self._drop(lambda route: route.face is face)

    def expire(self, now: float) -> None:
        if now >= self._next_expiry:
            self._drop(lambda route: route.expiry <= now)
            expiries = (route.expiry for routes in self.rib.values() for route in routes)
            self._next_expiry = min(expiries, default=math.inf)

    def set_remote(self, remote: dict[bytes, str]) -> None:
        self.remote = remote
        self.invalidate()

    def invalidate(self) -> None:
        self._by_stem.clear()

    def exact(self, prefix: bytes) -> Face | None:
        routes = self.rib.get(prefix)
        return routes[0].face if routes else None

    def next_hops(self, name: bytes, stem: bytes) -> list[Face]:
        """Those of the longest matching prefix, then those that it inherits.

        `stem` is the name less its last component. Names with one stem share the answer.
        """
        if name in self.rib or name in self.remote:
            return self._match(name)
        faces = self._by_stem.get(stem)
        if faces is None:
            faces = self._match(stem)
            if len(self._by_stem) >= _CACHED_STEMS:
                self._by_stem.clear()
            if len(stem) < names.MAX_STEM:
                self._by_stem[stem] = faces
        return faces

    def _match(self, name: bytes) -> list[Face]:
        faces: list[Face] = []
        for prefix in names.prefixes(name):
            routes = self.rib.get(prefix, ())
            faces += [route.face for route in routes if not faces or route.flags & CHILD_INHERIT]
            if face := self._neighbours.get(self.remote.get(prefix, "")):
                faces.append(face)
            if any(route.flags & CAPTURE for route in routes):
                break
        return list(dict.fromkeys(faces))

    def _drop(self, unwanted: Callable[[Registration], bool]) -> None:
        for prefix, routes in list(self.rib.items()):
            if any(map(unwanted, routes)):
                self._set(prefix, [route for route in routes if not unwanted(route)])

    def _set(self, prefix: bytes, routes: list[Registration]) -> None:
        self.rib[prefix] = routes
        if not routes:
            del self.rib[prefix]
        self.invalidate()
        scoped = prefix.startswith((names.LOCALHOST, names.LOCALHOP))
        public = not scoped and any(route.origin != names.SERVER_ORIGIN for route in routes)
        if public != (prefix in self._advertised):
            if public:
                self._advertised[prefix] = None
            else:
                del self._advertised[prefix]
            self._on_change()
