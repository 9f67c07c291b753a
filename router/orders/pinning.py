"""A router's pins: it keeps what lies under each whole, as files come and change."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf

from ndnweave.backoff import Backoff
from ndnweave.router.cache.cache import Cache
from ndnweave.router.cache.inventory import Listed
from ndnweave.router.orders.transfer import Transfer
from ndnweave.router.state import State
from ndnweave.wire import names

MOST_PINS = 1_000
"""Each tick looks at all of them, and one message lists them."""
_RETRY = 1.0, 60.0
"""Between two passes, while one is incomplete."""
_RECOUNT_SECONDS, _RECOUNT_SHARE = 30.0, 0.05
"""After a change, a pin is listed and counted again: this late, and for this share of the time."""
_STEPS = 256
"""Of the capacity. Plans are told of pinned room in such steps, since each change costs a plan."""

log = logging.getLogger(__name__)


@dataclass
class Pin:
    """A name that an operator has pinned."""

    size: int = 0
    """The room that it took when it was last counted."""
    transfer: Transfer | None = None
    retry: Backoff = field(default_factory=lambda: Backoff(*_RETRY))
    due: float = 0.0
    """When the next pass is."""
    cause: str = ""
    """Why the last was incomplete."""
    began: float = 0.0
    seconds: float = 0.0
    """When the last pass began, and how long it took."""


class Pinning:
    """Reconciles the cache with the pins."""

    def __init__(self, tables: State, on_change: Callable[[], None]) -> None:
        self._tables, self._store, self._on_change = tables, tables.cache, on_change
        self.pins: dict[bytes, Pin] = {}
        self.is_known = False
        """Whether the pins are its own, or those that the broker retains may take their place."""
        self._counted = 0
        """The room of all pins."""
        self._now, self._protected = 0.0, (tables.flows.active, 0)
        tables.currency.on_change = self._on_version
        tables.cache.on_restart.append(self._on_restart)

    def remember(self, cache: Cache) -> None:
        """At the start."""
        if (stored := cache.database.note("pins")) is not None:
            self.pins = {bytes.fromhex(name): Pin(size) for name, size in stored.items()}
            self.is_known, self._counted = True, self._taken()

    def adopt(self, pins: list[bytes]) -> None:
        if not self.is_known:
            self.pins = {name: Pin() for name in pins}
            self._save()

    @property
    def room(self) -> int | None:
        """What plans may use, while that is less than the capacity."""
        limit = self._store.cache.room.limit
        if not (taken := max(self._counted, self._store.cache.database.totals.pinned)):
            return limit
        step = self._store.capacity // _STEPS + 1
        usable = self._store.capacity if limit is None else limit
        return max(0, usable - -(-taken // step) * step)

    @property
    def has_strays(self) -> bool:
        """Whether more is pinned than the pins account for, as after a kill during an unpin."""
        return self.is_known and self._store.cache.database.totals.pinned > 1.01 * self._counted

    def pin(self, name: bytes) -> Transfer:
        """It becomes a pin only once it is known to fit."""
        return Transfer(self._tables, name, self._admit_pin, self._limit)

    def prefetch(self, name: bytes) -> Transfer:
        return Transfer(self._tables, name, self._admit_prefetch, None)

    def unpin(self, name: bytes) -> list[bytes]:
        """The pins at or under a name, which it returns."""
        for each in (gone := [pinned for pinned in self.pins if pinned.startswith(name)]):
            if transfer := self.pins.pop(each).transfer:
                transfer.cancel()
        self._save() if gone else None
        return gone

    def on_listed(self, listed: Listed) -> None:
        """A pinned content that has lost symbols is fetched again."""
        for pin in self._above(listed.versioned) if listed.has_gap else ():
            if pin.transfer and pin.transfer.is_idle:
                pin.due = min(pin.due, self._now + _RETRY[0])

    def check_all(self) -> None:
        self._on_version(None)

    def tick(self, now: float) -> None:
        self._now = now
        for name, pin in list(self.pins.items()):
            transfer = pin.transfer
            if transfer and not transfer.is_idle:
                transfer.advance(now)
                continue
            if transfer and pin.began:
                pin.seconds, pin.began = now - pin.began, 0.0
                pin.retry = pin.retry if transfer.cause else Backoff(*_RETRY)
            if transfer and transfer.cause and transfer.cause != pin.cause:
                log.warning("the pin %s is incomplete: %s", names.uri(name), transfer.cause)
            if transfer and transfer.cause and pin.due > pin.retry.due:
                pin.retry.on_try(now)
                pin.due = min(pin.due, pin.retry.due)
            pin.cause = transfer.cause if transfer else ""
            if now >= pin.due and self._store.capacity:
                pin.due, pin.began = inf, now
                pin.transfer = Transfer(self._tables, name, self._recount, self._limit)

    def _above(self, content: bytes) -> list[Pin]:
        return (
            [self.pins[p] for p in names.prefixes(content) if p in self.pins] if self.pins else []
        )

    def _on_version(self, content: bytes | None) -> None:
        """With None, any content may have a new one."""
        for pin in self._above(content) if content else self.pins.values():
            wait = max(_RECOUNT_SECONDS, pin.seconds / _RECOUNT_SHARE) if content else _RETRY[0]
            pin.due = min(pin.due, self._now + wait)
            if content and pin.transfer:
                pin.transfer.add(content)

    def _on_restart(self) -> None:
        self.check_all()
        self._save() if self.is_known else None

    def _limit(self) -> int:
        """What pins and prefetches may take: all but the protected rows."""
        flows = (flow for flow in self._tables.flows.active if flow.spec.protect is not None)
        if self._protected[0] is not self._tables.flows.active:
            size = sum(len(flow.rows) * flow.layout.chunk_bytes for flow in flows)
            self._protected = self._tables.flows.active, size
        return self._store.cache.room.usable - self._protected[1]

    def _taken(self, but: bytes | None = None) -> int:
        """A pin under another takes no more."""
        pins = {n: pin for n, pin in self.pins.items() if but is None or not n.startswith(but)}
        tops = (n for n in pins if not any(above in pins for above in names.prefixes(n)[1:]))
        return sum(pins[name].size for name in tops)

    def _size_of(self, transfer: Transfer) -> int:
        return transfer.size + self._store.cache.index.overhead(transfer.contents, transfer.size)

    def _objection(self, transfer: Transfer, taken: int, by: str) -> str:
        name, size = transfer.name, self._size_of(transfer)
        if not transfer.contents:
            return transfer.cause or "nothing is published there"
        if size <= (free := self._limit() - taken) or name.startswith(tuple(self.pins)):
            return ""
        capacity = self._store.cache.room.usable
        return (
            f"it needs {size:,} bytes, and {max(0, free):,} are "
            f"free: the cache holds {capacity:,}, of which {by} take {capacity - free:,}"
        )

    def _admit_pin(self, transfer: Transfer) -> str:
        name = transfer.name
        if len(self.pins) >= MOST_PINS and name not in self.pins:
            return f"the limit of {MOST_PINS:,} pins is reached; pin a prefix instead"
        cause = self._objection(transfer, self._taken(name), "other pins and protected rows")
        if not cause:
            if name in self.pins and (earlier := self.pins[name].transfer):
                earlier.cancel()
            self.pins[name] = Pin(self._size_of(transfer), transfer, due=inf, began=self._now)
            self._save()
        return cause

    def _admit_prefetch(self, transfer: Transfer) -> str:
        kept = self._store.cache.rows.policy.planned - self._store.cache.database.totals.pinned
        planned = max(0, kept - (self._store.cache.room.usable - self._limit()))
        return self._objection(transfer, self._taken() + planned, "the plan and pins")

    def _recount(self, transfer: Transfer) -> str:
        """A pin that has outgrown the cache keeps what fits."""
        pin, size = self.pins.get(transfer.name), self._size_of(transfer)
        if pin and size != pin.size and not (transfer.cause and size < pin.size):
            pin.size = size
            self._save()
        return ""

    def _save(self) -> None:
        def save(cache: Cache) -> None:
            cache.database.put_note("pins", stored)
            cache.sync()

        stored, self.is_known = {name.hex(): pin.size for name, pin in self.pins.items()}, True
        self._counted = self._taken()
        self._store.call(save)
        self._on_change()
