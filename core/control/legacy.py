"""The retained messages that list a whole table, which releases 0.1 and 0.2 read and send.

Today's daemons go by `sync.py`. They still publish these, and fall back on them where an older
daemon, or the broker's ACL of an older deployment, gives them nothing else.
"""

from math import inf

from ndnweave.control.fields import (
    Chunks,
    ContentName,
    Count,
    Heartbeat,
    Message,
    Model,
    RouterName,
    ServerName,
)
from ndnweave.control.messages import KnownServer, RowSet
from ndnweave.control.patches import FEW_ENTRIES, LATE_SECONDS

MOST_NAMES = 16_000
"""The limit of release 0.1. Past it, a list has only so many, and says that it is partial."""
FEW_NAMES = 1_000
"""A list of up to so many, about 100 kB, crosses any link in time."""
_QUIET = 1.0
"""For which a long list waits after many changes, in case more follow."""


class Published(Model):
    """A file in an offer."""

    version: Count
    size: Count
    chunks: Chunks
    modified: Count
    """The file's time, in microseconds since the epoch. The latest version wins."""


class Offer(Heartbeat):
    """All of a server's files. It is also the server's last will."""

    TOPIC = "servers/+/offer"
    SUBJECT = "server"

    server: ServerName
    router: RouterName | None = None
    contents: dict[ContentName, Published] = {}
    partial: bool = False
    numbered: bool = False
    """Whether its server also sends `Changes`, which the controller then goes by."""


class Catalogue(Message):
    """All the names on offer, by which routers of release 0.1 refuse the others."""

    TOPIC = "catalogue"

    revision: Count
    contents: list[ContentName]
    partial: bool = False


class ProtectedRows(Model):
    """A content in an inventory."""

    version: Count
    size: Count
    chunks: Chunks
    rows: RowSet


class Inventory(Message):
    """All of a cache's protected rows, and the servers that it knew last."""

    TOPIC = "routers/+/inventory"

    router: RouterName
    session: Count
    contents: dict[ContentName, ProtectedRows]
    servers: dict[ServerName, KnownServer]


class Pacer:
    """Says when to publish one of these lists again. It is due at first."""

    def __init__(self) -> None:
        self._changes, self._was_partial = 1, False
        self._first = self._last = self.sent = -inf

    def on_changes(self, count: int, now: float) -> None:
        if count:
            self._first = self._first if self._changes else now
            self._changes, self._last = self._changes + count, now

    def is_due(self, names: int, now: float, *, is_needed: bool = False) -> bool:
        """Many changes go out once they stop. A few wait, unless an older daemon needs them."""
        if not self._changes or names <= (FEW_NAMES if is_needed else FEW_ENTRIES):
            return bool(self._changes)
        if is_needed:
            return now - self.sent >= _QUIET
        if names > MOST_NAMES:
            return not self._was_partial
        if 20 * self._changes >= names and now - self._last >= _QUIET:
            return True
        return now - self._first >= LATE_SECONDS

    def on_sent(self, names: int, now: float) -> None:
        self._changes, self.sent, self._was_partial = 0, now, names > MOST_NAMES
