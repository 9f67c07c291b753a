"""Which rows each cache holds: a replica of every router's table."""

import logging
from collections.abc import Iterator, Mapping
from math import inf

from ndnweave.control.fields import TOMBSTONE, split_version
from ndnweave.control.legacy import Inventory
from ndnweave.control.messages import CacheEntry, KnownServer, Presence, RowChanges
from ndnweave.control.sync import Replica

_PATIENCE = 2.0
"""For which a snapshot may stand still before plans go on without it. Its pages come each tick."""

log = logging.getLogger(__name__)


class CacheRecord:
    """What is known of one router's cache, in one of its sessions at the broker."""

    def __init__(self, session: int) -> None:
        self.session, self.table = session, Replica[CacheEntry]()
        self.protected: dict[str, CacheEntry] = {}
        """Those of the table's entries."""
        self.by_name: dict[str, tuple[int, CacheEntry]] = {}
        """The same with their versions, since a cache protects one version of a name."""
        self.fresh: set[str] = set()
        """The keys of all entries that have come or changed since they were last judged."""
        self.servers: Mapping[str, KnownServer] = {}
        self.whole: Inventory | None = None
        """The last one, as other domains are told it."""
        self.waiting_since = inf
        """When a snapshot was first missed, or its last page came."""


class Inventories:
    """A router's record counts while its session is that of the router's presence."""

    def __init__(self, presences: Mapping[str, Presence]) -> None:
        self._presences = presences
        self._records: dict[str, CacheRecord] = {}

    def live(self) -> dict[str, CacheRecord]:
        found = ((r, self._records.get(r), p.session) for r, p in self._presences.items())
        return {r: record for r, record, session in found if record and record.session == session}

    def has_pages(self, router: str) -> bool:
        return router in self._records and bool(self._records[router].table.number)

    def record(self, router: str, session: int) -> CacheRecord | None:
        """None for a session that has ended."""
        known, presence = self._records.get(router), self._presences.get(router)
        is_present = presence is not None and presence.session == session
        if known is None or session > known.session or (is_present and session != known.session):
            known = self._records[router] = CacheRecord(session)
        return known if known.session == session else None

    def on_page(self, page: RowChanges, now: float) -> bool:
        """Says whether there is news of protected rows, or of servers."""
        record = self.record(page.router, page.session)
        if record is None or record.table.is_stale(page):
            log.warning("ignored a stale message on %r", page.topic)
            return False
        changed = record.table.apply(page, page.contents)
        if not record.table.has_gap:
            record.waiting_since = inf if record.table.is_whole else now
        record.servers = page.servers if page.first else record.servers
        return self._index(record, changed) or page.first

    def fall_back(self, record: CacheRecord, entries: dict[str, CacheEntry]) -> None:
        """Until a page has come, its entries may come whole."""
        if not record.table.number:
            self._index(record, record.table.replace(entries))

    def behind(self, now: float) -> Iterator[tuple[str, CacheRecord]]:
        """The routers that send pages, and whose snapshot has not all come."""
        for router, presence in self._presences.items():
            record = self._records.get(router)
            if record is None or record.session < presence.session:
                record = self._records[router] = CacheRecord(presence.session)
            if presence.numbered and not record.table.is_whole:
                record.waiting_since = min(record.waiting_since, now)
                yield router, record

    def is_current(self, now: float) -> bool:
        """Whether no snapshot needs to be waited for."""
        return all(now - record.waiting_since >= _PATIENCE for _, record in self.behind(now))

    def _index(self, record: CacheRecord, changed: list[str]) -> bool:
        is_news = False
        for key in changed:
            before, entry = record.protected.pop(key, None), record.table.entries.get(key)
            name, version = split_version(key)
            if record.by_name.get(name, (None,))[0] == version:
                del record.by_name[name]
            if entry and entry.is_protected:
                record.protected[key], record.by_name[name] = entry, (version, entry)
            (record.fresh.add if entry else record.fresh.discard)(key)
            is_news |= before is not None or key in record.protected or version == TOMBSTONE
        return is_news
