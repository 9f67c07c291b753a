"""The inventory reporter: keeps the controller's table of this cache's rows current."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice

from pydantic import TypeAdapter, ValidationError

from ndnweave.coding import mds
from ndnweave.control.fields import TOMBSTONE, Message, ServerName, versioned_name
from ndnweave.control.legacy import Pacer
from ndnweave.control.messages import CacheEntry, KnownServer, Routing, RowChanges
from ndnweave.control.sync import Primary
from ndnweave.router import legacy
from ndnweave.router.state import State
from ndnweave.router.store.folder import CacheFolder
from ndnweave.router.store.rows import Row
from ndnweave.wire import names

_PAGE, _PAGES_A_TICK = 500, 2
"""Entries. Reading or sending so many holds forwarding up for a few milliseconds."""
_SERVERS_FILE = "servers.json"
_SERVERS = TypeAdapter(dict[ServerName, KnownServer], config={"defer_build": True})


class InventoryReporter:
    """The primary of the table of a cache's rows. It also remembers which servers there were."""

    def __init__(self, tables: State) -> None:
        self._tables, self._changed = tables, tables.cache.watch()
        self._protected: dict[str, CacheEntry] = {}
        self._others: dict[str, CacheEntry] = {}
        self.surplus: set[bytes] = set()
        self.table = Primary(lambda: chain(self._protected, self._others), _PAGE)
        self._pacer, self._is_urgent = Pacer(), False
        self._folder: CacheFolder | None = None
        self._is_list_needed = True
        self._servers: dict[str, KnownServer] = {}
        self._earlier: dict[str, KnownServer] = {}
        """Those of the run before, until a controller has heard of them."""

    def keep_in(self, folder: CacheFolder) -> None:
        """So that a network which restarts with no server knows which prefixes it had."""
        self._folder, file = folder, folder.path / _SERVERS_FILE
        with suppress(OSError, ValidationError):
            self._earlier = self._servers = _SERVERS.validate_json(file.read_bytes())
        self.refresh(0.0, None)

    def on_routing(self, routing: Routing) -> None:
        routes, self._is_list_needed = routing.servers.items(), routing.inventory
        known = {name: KnownServer(router=r.router, prefixes=r.prefixes) for name, r in routes}
        self._earlier = {name: s for name, s in self._earlier.items() if s not in known.values()}
        if (servers := self._earlier | known) != self._servers:
            self._servers = servers
            if self._folder:
                self._folder.save(self._folder.path / _SERVERS_FILE, _SERVERS.dump_json(servers))

    def on_connect(self) -> None:
        self.table.start_snapshot()
        self._pacer = Pacer()

    def refresh(self, now: float, most: int | None = _PAGE) -> None:
        """Bring the table up to date with the cache."""
        for versioned in list(islice(self._changed, most)):
            del self._changed[versioned]
            request, entry = names.request_of(versioned), self._entry(versioned)
            key = versioned_name(names.uri(request.content), request.version or 0)
            before = self._protected.pop(key, None) or self._others.pop(key, None)
            (self.surplus.add if entry and entry.surplus else self.surplus.discard)(versioned)
            if entry:
                (self._protected if entry.is_protected else self._others)[key] = entry
            if entry != before:
                self.table.on_changes([key])
                self._is_urgent |= request.version == TOMBSTONE
                if any(each and each.is_protected for each in (entry, before)):
                    self._is_urgent = True
                    self._pacer.on_changes(1, now)

    def messages(self, session: int, now: float, *, is_urgent: bool) -> Iterator[Message]:
        """Those that are due. Only changes of protected rows go at once."""
        router, servers = self._tables.router, self._servers
        is_urgent = (is_urgent or self._is_urgent) and bool(self.table.backlog)
        for keys, header in self.table.pages(now, _PAGES_A_TICK, is_urgent=is_urgent):
            header["contents"] = {k: self._protected.get(k) or self._others.get(k) for k in keys}
            header["servers"] = servers if header["first"] else {}
            yield RowChanges.model_construct(router=router, session=session, **header)
        self._is_urgent = is_urgent and bool(self.table.backlog)
        if self._pacer.is_due(len(self._protected), now, is_needed=self._is_list_needed):
            self._pacer.on_sent(len(self._protected), now)
            yield legacy.inventory(router, session, self._protected, servers)

    def _entry(self, versioned: bytes) -> CacheEntry | None:
        tables, request = self._tables, names.request_of(versioned)
        if request.version == TOMBSTONE:
            stamp = tables.tombstones.stamps.get(request.content)
            return CacheEntry(0, 1, "", stamp=stamp) if stamp else None
        if (version := tables.cache.versions.get(versioned)) is None:
            return None
        signed, rows = tables.metadata.protected(versioned), version.rows.values()
        unplanned = (row for row in rows if not row.is_planned) if tables.cache.folder else ()
        kept = [row for row in rows if row.is_protected]
        entry = CacheEntry(
            version.layout.size,
            version.layout.chunks,
            mds.to_hex(version.whole_numbers()),
            mds.to_hex(row.number for row in kept if signed and row.is_whole and row.is_verified),
            tuple(
                names.request_of(row.prefix).argument.hex() for row in filter(_is_spare, unplanned)
            ),
            signed.stored if signed else 0,
            mds.to_hex(row.number for row in kept if not row.is_assigned),
        )
        return entry if entry.rows or entry.spare or entry.surplus else None


def _is_spare(row: Row) -> bool:
    """Whether it is a coded row with one GEV, which the numbers of whole rows do not tell of."""
    if row.number is None:
        return names.request_of(row.prefix).kind == names.GEV
    return row.number >= row.layout.chunks and not row.is_whole
