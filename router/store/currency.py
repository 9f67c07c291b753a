"""Whether cached metadata is current, so that a hit need not ask the origin.

It is, from when a server last named that version, for as long as the router hears the controller's
changes without a gap and none is of that name. A server that learns of changes only by asking its
origin gives its metadata a greatest age too.
"""

from collections.abc import Callable
from contextlib import suppress
from math import inf
from random import Random

from cachetools import FIFOCache, TTLCache

from ndnweave.control.messages import Versions
from ndnweave.errors import Failure
from ndnweave.retrieval.metadata import announced
from ndnweave.router.cache.cache import Cache
from ndnweave.router.store.rows import RowStore
from ndnweave.router.tables.routes import RouteTable
from ndnweave.wire import names
from ndnweave.wire.packets import DEFAULT_LIFETIME, Data, Interest
from ndnweave.wire.published import max_age_in

_SILENT_SECONDS = 2.5 * Versions.REPEAT_SECONDS
"""After two missed heartbeats, the router asks again."""
_MOST_RECENT = 100_000
"""Changes within two Interests' lifetimes: more than a controller sends."""


class Currency:
    """Each gap starts a new period, in which no earlier confirmation counts."""

    def __init__(self, rng: Random, routes: RouteTable, rows: RowStore) -> None:
        self._rng, self._routes, self._rows = rng, routes, rows
        self._period, self._last = 0, (0, 0)
        self._since, self._until, self._now = inf, -inf, 0.0
        self._recent = TTLCache[bytes, bytes | None](
            _MOST_RECENT, 2 * DEFAULT_LIFETIME, lambda: self._now
        )
        """An answer that is still on its way may be older than these."""
        self._expiries = FIFOCache[bytes, float](_MOST_RECENT)
        self.on_change: Callable[[bytes | None], None] = lambda content: None
        """Is told of each content that has a new version, or with None of a gap."""
        rows.on_restart.append(self.on_gap)

    def on_gap(self) -> None:
        self._last, self._since, self._until = (0, 0), inf, -inf

    def on_page(self, page: Versions, now: float) -> None:
        def on_latest(cache: Cache) -> None:
            for content, versioned in changes.items():
                cache.rows.supersede(content, versioned)

        if page.first or (page.session, page.revision - 1) != self._last:
            self._period, self._since = self._rng.getrandbits(63) + 1, now
            self.on_change(None)
        self._last, self._now = (page.session, page.revision), now
        self._until = now + _SILENT_SECONDS if page.complete else -inf
        parsed = ((names.parse(name), version) for name, version in page.contents.items())
        if changes := {
            c: names.versioned(c, version) if version else None for c, version in parsed
        }:
            self._recent.update(changes)
            for content, versioned in changes.items():
                self._rows.hot.doubt(content, versioned)
            self._rows.call(on_latest)
        for content in filter(changes.get, changes):
            self.on_change(content)

    def on_metadata(self, interest: Interest, metadata: Data, now: float) -> None:
        """A server has answered a discovery, by the controller's route."""

        def confirm(cache: Cache) -> None:
            cache.rows.supersede(content, versioned)
            cache.metadata.confirm(versioned, period)

        if metadata.no_cache or not self._rows.capacity:
            return
        with suppress(Failure):
            content, self._now = names.content_of(versioned := announced(metadata)), now
            is_asked = interest.name == content + names.METADATA and names.LISTING not in content
            if is_asked and self._recent.get(content, versioned) == versioned:
                self._rows.hot.doubt(content, versioned)
                if (age := max_age_in(metadata)) is not None:
                    self._expiries[versioned] = interest.time + age
                period = self._period * (interest.time >= self._since and self._is_watched(content))
                self._rows.call(confirm, is_optional=True)

    def has_expired(self, versioned: bytes, now: float) -> bool:
        """For one that has a greatest age."""
        return now >= self._expiries.get(versioned, -inf)

    def period(self, content: bytes, now: float) -> int:
        """In which a version must have been confirmed; 0 if none of this content is current."""
        return self._period if now < self._until and self._is_watched(content) else 0

    def _is_watched(self, content: bytes) -> bool:
        """Whether the controller hears, and the router reaches, every server that may have it."""
        return content.startswith(self._routes.served) and not content.startswith(
            self._routes.unserved
        )
