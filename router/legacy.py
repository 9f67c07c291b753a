"""What a router does for older releases. Nothing else in it knows of them."""

from collections.abc import Iterator, Mapping
from typing import Any

from ndnweave.coding import mds
from ndnweave.control.fields import split_version
from ndnweave.control.legacy import Inventory, ProtectedRows
from ndnweave.control.messages import CacheEntry, KnownServer, PrefixRoute, Route, Routing
from ndnweave.faces.face import Face
from ndnweave.router.deferred import Work, result
from ndnweave.router.state import State
from ndnweave.router.strategies.view import RouterView
from ndnweave.wire import names


def with_folders(routing: Routing) -> Routing:
    """A controller of release 0.1 has no routes by prefix, and is asked about every name."""
    if routing.folders is not None:
        return routing
    return routing.model_copy(update={"folders": {"/": PrefixRoute(via=[], ask=True)}})


def server_faces(
    tables: RouterView, request: names.Request, route: Route | PrefixRoute
) -> Iterator[Face | None]:
    """A server of release 0.1 does not say who it is, but registers each content and version.
    A controller of that release does not say which server, so each one here is tried."""
    known = names.versioned(request.content, route.version) if isinstance(route, Route) else None
    yield tables.fib.exact(request.versioned or known or request.content)
    yield from () if route.servers else tables.routes.servers.values()


class Surplus:
    """An older controller releases nothing, so the rows that its plan lacks go when it comes.
    The first plan after a start or an outage may have been made without this router."""

    def __init__(self, tables: State) -> None:
        self._cache, self._was_away = tables.cache, True

    def on_away(self) -> None:
        self._was_away = True

    def release(self, routing: Routing | None) -> Work:
        was_away, self._was_away = self._was_away, False
        if routing and routing.horizon is None and not was_away:
            resident = yield from result(self._cache.call(lambda c: list(c.index.resident)))
            yield from self._cache.for_each(
                lambda c, name: c.tombstones.release(name, range(mds.ROWS)), zip(resident or ())
            )


def inventory(
    router: str, session: int, protected: Mapping[str, CacheEntry], servers: dict[str, KnownServer]
) -> Inventory:
    """The protected entries of the table of rows, as release 0.2 lists them."""
    contents = {
        content: ProtectedRows(version=version, size=size, chunks=chunks, rows=rows)
        for name, (size, chunks, _, rows, *_) in protected.items()
        if rows
        for content, version in [split_version(name)]
    }
    known: dict[str, Any] = {"contents": contents, "servers": servers}
    return Inventory.model_construct(router=router, session=session, **known)
