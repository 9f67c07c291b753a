"""A table that one daemon has and the controller mirrors: a server's files, or a cache's rows.

The primary sends pages, numbered within an epoch, which is its session at the broker. A page has
entries that changed, and null for those that went. With no news, an empty page is the heartbeat.
A replica that misses a number, or is new, asks for a snapshot: the whole table, in the same pages.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice
from math import inf
from typing import Any, Generic, TypeVar

from ndnweave.backoff import Backoff
from ndnweave.control.fields import Heartbeat

_ASK_AGAIN = 10.0, 60.0
"""Each request starts the snapshot anew, so the first page gets time to cross a slow link."""

Key = TypeVar("Key")
Value = TypeVar("Value")


class Page(Heartbeat):
    """Part of a synced table. `session` is the epoch, and `revision` goes up by one each time."""

    RETAINED = False

    first: bool
    """Whether a snapshot starts here."""
    complete: bool
    """Whether the latest snapshot has all been sent."""


class Primary(Generic[Key]):
    """The sending end. It keeps only keys: values are read when a page is made."""

    def __init__(
        self, keys: Callable[[], Iterable[Key]], page_size: int, repeat: float = Page.REPEAT_SECONDS
    ) -> None:
        self._keys, self._page_size, self._repeat = keys, page_size, repeat
        self.backlog: dict[Key, None] = {}
        self.number = self._snapshot_left = 0
        self._is_first, self._is_complete, self._heartbeat = False, True, -inf
        self.has_more = False
        """Whether the snapshot has further keys, which `on_listed` will give."""

    def start_snapshot(self, *, has_more: bool = False) -> None:
        self.backlog, self._is_first = dict.fromkeys(self._keys()), True
        self._snapshot_left, self.has_more = len(self.backlog), has_more

    def on_listed(self, keys: Iterable[Key]) -> None:
        self.on_changes(keys)
        self._snapshot_left = len(self.backlog)

    def on_changes(self, keys: Iterable[Key]) -> None:
        self.backlog |= dict.fromkeys(keys)

    def pages(
        self, now: float, most: int, *, is_urgent: bool
    ) -> Iterator[tuple[list[Key], dict[str, Any]]]:
        """The keys and the header of each page that is due. Unless they are urgent, changes wait
        for the heartbeat or for a full page, so that a key that keeps changing is sent once."""
        for _ in range(most):
            is_last = not (self._is_complete or self.has_more)
            is_due = self._is_first or is_last or self._snapshot_left > 0 or now >= self._heartbeat
            if not (is_urgent or is_due or len(self.backlog) >= self._page_size):
                return
            keys = list(islice(self.backlog, self._page_size))
            for key in keys:
                del self.backlog[key]
            self.number, self._snapshot_left = self.number + 1, self._snapshot_left - len(keys)
            self._is_complete = self._snapshot_left <= 0 and not self.has_more
            header = {"first": self._is_first, "complete": self._is_complete}
            self._is_first, self._heartbeat = False, now + self._repeat
            is_urgent = is_urgent and bool(self.backlog)
            yield keys, header | {"revision": self.number}


class Replica(Generic[Value]):
    """The receiving end. An entry goes only when a page says so, or a whole snapshot lacks it."""

    def __init__(self) -> None:
        self.entries: dict[str, Value] = {}
        self.epoch = self.number = 0
        self._asking: Backoff | None = Backoff(*_ASK_AGAIN)
        self._unconfirmed: set[str] | None = None
        """While a snapshot comes in, the keys that it has not had yet."""

    @property
    def has_gap(self) -> bool:
        return self._asking is not None

    @property
    def is_whole(self) -> bool:
        return self._asking is None and self._unconfirmed is None

    def is_stale(self, heartbeat: Heartbeat) -> bool:
        return (heartbeat.session, heartbeat.revision) < (self.epoch, self.number)

    def apply(self, page: Page, contents: Mapping[str, Value | None]) -> list[str]:
        """For a page that is not stale. Returns the keys that have changed."""
        if page.first:
            self._asking, self._unconfirmed = None, set(self.entries)
        elif page.session != self.epoch or page.revision > self.number + 1:
            self.on_gap()
        self.epoch, self.number = page.session, page.revision
        if self._unconfirmed is not None:
            self._unconfirmed.difference_update(contents)
            if page.complete:
                contents, self._unconfirmed = {**dict.fromkeys(self._unconfirmed), **contents}, None
        return self._update(contents)

    def replace(self, contents: Mapping[str, Value | None]) -> list[str]:
        """With a whole list that came by other means."""
        return self._update({**dict.fromkeys(self.entries), **contents})

    def _update(self, contents: Mapping[str, Value | None]) -> list[str]:
        changed = [key for key, value in contents.items() if self.entries.get(key) != value]
        for key in changed:
            if (value := contents[key]) is None:
                del self.entries[key]
            else:
                self.entries[key] = value
        return changed

    def on_gap(self) -> None:
        self._asking, self._unconfirmed = self._asking or Backoff(*_ASK_AGAIN), None

    def should_ask(self, now: float) -> bool:
        """Whether to ask for a snapshot now. The caller must then do so."""
        if self._asking is None or now < self._asking.due:
            return False
        self._asking.on_try(now)
        return True
