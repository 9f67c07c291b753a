"""The inventory reporter: keeps the controller's table of this cache's rows current."""

from collections.abc import Callable, Iterator
from contextlib import suppress

from pydantic import TypeAdapter, ValidationError

from ndnweave.control.fields import Message, ServerName
from ndnweave.control.legacy import Pacer
from ndnweave.control.messages import CacheEntry, KnownServer, Routing, RowChanges
from ndnweave.control.sync import Primary
from ndnweave.router import legacy
from ndnweave.router.cache.cache import Cache
from ndnweave.router.cache.inventory import Listed
from ndnweave.router.state import State

_PAGE, _PAGES_A_TICK = 500, 2
"""Entries. Reading or sending so many holds forwarding up for a few milliseconds."""
_READ_AT_ONCE, _MOST_WAITING = 250, 4 * _PAGE
"""Entries in one job, and those that may wait for their page. The cache remembers the others."""
_SERVERS = TypeAdapter(dict[ServerName, KnownServer], config={"defer_build": True})


class InventoryReporter:
    """The primary of the table of a cache's rows. It also remembers which servers there were."""

    def __init__(self, tables: State, on_listed: Callable[[Listed], None]) -> None:
        self._router, self._rows, self._on_listed = tables.router, tables.cache, on_listed
        self._protected: dict[str, CacheEntry] = {}
        self._unsent: dict[str, CacheEntry | None] = {}
        self.table = Primary[str](tuple, _PAGE)
        self._snapshot: list[Iterator[list[Listed]]] | None = None
        """While one is under way: the cache's listing, once a job has begun it."""
        self._pacer, self._is_urgent, self._jobs = Pacer(), False, 0
        self._is_list_needed = True
        self.servers: dict[str, KnownServer] = {}
        self._earlier: dict[str, KnownServer] = {}
        """Those of the run before, until a controller has heard of them."""
        tables.cache.on_restart.append(self._on_restart)

    def remember(self, cache: Cache) -> None:
        """At the start, so that a network which restarts with no server knows its prefixes."""
        with suppress(ValidationError):
            self._earlier = self.servers = _SERVERS.validate_json(
                cache.database.note("servers", "")
            )

    def on_routing(self, routing: Routing) -> None:
        routes, self._is_list_needed = routing.servers.items(), routing.inventory
        known = {name: KnownServer(router=r.router, prefixes=r.prefixes) for name, r in routes}
        self._earlier = {name: s for name, s in self._earlier.items() if s not in known.values()}
        if (servers := self._earlier | known) != self.servers:
            self.servers = servers
            self._save_servers()

    def start_snapshot(self) -> None:
        self.table.start_snapshot(has_more=True)
        self._snapshot, self._unsent, self._pacer = [], {}, Pacer()

    def refresh(self, *, is_connected: bool) -> None:
        """Ask the cache for some of its changes, and for more of the snapshot."""
        snapshot = self._snapshot

        def more(cache: Cache) -> list[Listed] | bool:
            assert snapshot is not None
            snapshot[:] = snapshot or [cache.inventory.snapshot(_READ_AT_ONCE)]
            return next(snapshot[0], False)

        def on_more(found: list[Listed] | bool | None, now: float) -> None:
            self._jobs -= 1
            if snapshot is self._snapshot and found is not None:
                self._take(found if isinstance(found, list) else [], now, is_snapshot=True)
                if found is False:
                    self._snapshot, self.table.has_more = None, False

        def on_changes(found: list[Listed] | None, now: float) -> None:
            self._jobs -= 1
            self._take(found or [], now, is_snapshot=False)

        if not is_connected:  # the next connection starts with a snapshot
            self._unsent, self.table.backlog, self._snapshot = {}, {}, None
        for _ in range(_MOST_WAITING // _READ_AT_ONCE // 2 * (not self._jobs)):
            if len(self._unsent) < _MOST_WAITING and self._rows.cache.index.touched:
                self._jobs += 1
                self._rows.call(lambda cache: cache.inventory.changes(_READ_AT_ONCE)).then(
                    on_changes
                )
            if len(self._unsent) < _MOST_WAITING and snapshot is self._snapshot is not None:
                self._jobs += 1
                self._rows.call(more).then(on_more)

    def messages(self, session: int, now: float, *, is_urgent: bool) -> Iterator[Message]:
        """Those that are due. Only changes of protected rows go at once."""
        router, servers = self._router, self.servers
        is_urgent = (is_urgent or self._is_urgent) and bool(self.table.backlog)
        for keys, header in self.table.pages(now, _PAGES_A_TICK, is_urgent=is_urgent):
            header["contents"] = {key: self._unsent.pop(key) for key in keys}
            header["servers"] = servers if header["first"] else {}
            yield RowChanges.model_construct(router=router, session=session, **header)
        self._is_urgent = is_urgent and bool(self.table.backlog)
        is_needed = self._is_list_needed and self._snapshot is None
        if self._pacer.is_due(len(self._protected), now, is_needed=is_needed):
            self._pacer.on_sent(len(self._protected), now)
            yield legacy.inventory(router, session, self._protected, servers)

    def _take(self, found: list[Listed], now: float, *, is_snapshot: bool) -> None:
        keys = []
        for listed in found:
            self._on_listed(listed)
            key, entry = listed.key, listed.entry
            before = self._protected.pop(key, None)
            if is_protected := bool(entry and entry.is_protected):
                assert entry is not None
                self._protected[key] = entry
            if entry if is_snapshot else (entry is None or entry != before):
                self._unsent[key] = entry
                keys.append(key)
            if entry != before and (before or is_protected):
                self._is_urgent = True
                self._pacer.on_changes(1, now)
            self._is_urgent |= key.endswith("/v=0")
        (self.table.on_listed if is_snapshot else self.table.on_changes)(keys)

    def _on_restart(self) -> None:
        self._protected = {}
        self.start_snapshot()
        self._save_servers()

    def _save_servers(self) -> None:
        text = _SERVERS.dump_json(self.servers).decode()
        self._rows.call(lambda cache: cache.database.put_note("servers", text))
