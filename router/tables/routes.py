"""Routes to the nearest servers: for manifests, cache fills, repair and non-popular content."""

from collections.abc import Callable, Mapping

from ndnweave.control.messages import Route
from ndnweave.router.tables.flows import Quota
from ndnweave.wire import names


class Hops:
    """A content's next hops. Sequence number s takes hop s modulo their number."""

    def __init__(self, spec: Route) -> None:
        self.spec = spec
        self.quotas = {face: Quota(face) for face in spec.via}
        self.in_turn = [self.quotas[face] for face in spec.via]
        for sequence in range(spec.chunks if spec.via else 0):
            self.in_turn[sequence % len(spec.via)].allowed += 1


class RouteTable:
    """The controller keeps a route here for as long as this router says that it wants one."""

    def __init__(self, on_change: Callable[[], None]) -> None:
        self._on_change = on_change
        self.hops: dict[bytes, Hops] = {}
        self.catalogue: set[bytes] = set()
        """Only these names can have a route, so no other is ever put to the controller."""
        self.wanted: dict[bytes, float] = {}
        """Each with the time of its last use."""

    def want(self, content: bytes, now: float) -> None:
        is_new = content not in self.wanted
        self.wanted[content] = now
        if is_new:
            self._on_change()

    def replace(self, routes: Mapping[str, Route]) -> None:
        before, self.hops = self.hops, {}
        for text, spec in routes.items():
            content = names.parse(text)
            kept = before.get(content)
            self.hops[content] = kept if kept and kept.spec == spec else Hops(spec)

    def expire(self, oldest: float) -> bool:
        """Stop wanting the routes not used since `oldest`, and say whether there were any."""
        idle = [content for content, used in self.wanted.items() if used < oldest]
        for content in idle:
            del self.wanted[content]
        return bool(idle)
