"""What a router does for older releases. Nothing else in it knows of them."""

from collections.abc import Callable, Mapping
from typing import Any

from ndnweave.control.fields import split_version
from ndnweave.control.legacy import Inventory, ProtectedRows
from ndnweave.control.messages import CacheEntry, KnownServer, PrefixRoute, Route, Routing
from ndnweave.faces.face import Face
from ndnweave.wire import names


def with_folders(routing: Routing) -> Routing:
    """A controller of release 0.1 has no routes by prefix, and is asked about every name."""
    if routing.folders is not None:
        return routing
    return routing.model_copy(update={"folders": {"/": PrefixRoute(via=[], ask=True)}})


def server_face(
    registered: Callable[[bytes], Face | None], request: names.Request, route: Route | PrefixRoute
) -> Face | None:
    """A server of release 0.1 does not say who it is, but registers each content and version."""
    if request.versioned or not isinstance(route, Route):
        return registered(request.versioned or request.content)
    return registered(names.versioned(request.content, route.version))


def inventory(
    router: str, session: int, protected: Mapping[str, CacheEntry], servers: dict[str, KnownServer]
) -> Inventory:
    """The protected entries of the table of rows, as release 0.2 lists them."""
    contents = {
        content: ProtectedRows(version=version, size=size, chunks=chunks, rows=rows)
        for name, (size, chunks, rows, *_) in protected.items()
        for content, version in [split_version(name)]
    }
    known: dict[str, Any] = {"contents": contents, "servers": servers}
    return Inventory.model_construct(router=router, session=session, **known)
