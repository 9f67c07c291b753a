"""What a router tells the controller of its protected rows, and remembers of servers."""

import logging
from contextlib import suppress
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from ndnweave.coding import mds
from ndnweave.control.fields import ServerName
from ndnweave.control.messages import Inventory, KnownServer, Routing, Stocked
from ndnweave.errors import cause_of
from ndnweave.router.state import State
from ndnweave.wire import names

_SERVERS = TypeAdapter(dict[ServerName, KnownServer], config={"defer_build": True})
log = logging.getLogger(__name__)


class Stocktaker:
    def __init__(self, tables: State) -> None:
        self._tables = tables
        self._file: Path | None = None
        self._servers: dict[str, KnownServer] = {}
        self._earlier: dict[str, KnownServer] = {}
        """Those of the run before, until a controller has heard of them."""
        self._next = 0.0

    def keep_in(self, folder: Path) -> None:
        """So that a network which restarts with no server knows which prefixes it had."""
        self._file = folder / "servers.json"
        with suppress(OSError, ValidationError):
            self._earlier = self._servers = _SERVERS.validate_json(self._file.read_bytes())

    def on_routing(self, routing: Routing) -> None:
        told = {
            name: KnownServer(router=route.router, prefixes=route.prefixes)
            for name, route in routing.servers.items()
        }
        self._earlier = {name: s for name, s in self._earlier.items() if s not in told.values()}
        if (servers := self._earlier | told) != self._servers:
            self._servers = servers
            try:
                if self._file:
                    (part := self._file.with_suffix(".part")).write_bytes(
                        _SERVERS.dump_json(servers)
                    )
                    part.replace(self._file)
            except OSError as error:
                log.warning("%s: %s", self._file, cause_of(error))

    def is_due(self, now: float) -> bool:
        return self._tables.cache.has_news and now >= self._next

    def inventory(self, session: int, now: float) -> Inventory:
        cache, contents = self._tables.cache, {}
        for base in cache.watched:
            if rows := mds.to_hex(row.number for row in cache.whole_rows(base)):
                request, layout = names.request_of(base), cache.holdings[base].layout
                contents[names.uri(request.content)] = Stocked(
                    version=request.version or 0, size=layout.size, chunks=layout.chunks, rows=rows
                )
        cache.has_news, self._next = False, now + 0.2 + len(contents) / 2000
        servers = self._servers if cache.holdings else {}
        return Inventory(
            router=self._tables.router, session=session, contents=contents, servers=servers
        )
