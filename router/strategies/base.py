"""What a forwarding strategy is told, and what it can do."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Protocol

from ndnweave.faces.face import Face
from ndnweave.router.store.base import Found
from ndnweave.router.strategies.view import RouterView
from ndnweave.router.tables.pit import NEVER, Listener, PitEntry
from ndnweave.wire.packets import Data, Interest, Reason
from ndnweave.wire.published import form_of

Entry = PitEntry["ForwardingStrategy"]


class Pipelines(Protocol):
    """The forwarder, as a strategy sees it."""

    own_face: Face

    def express(
        self, prefix: bytes, segment: int, listener: Listener, now: float
    ) -> Entry | None: ...

    def send_interest(self, entry: Entry, face: Face, interest: Interest, now: float) -> None: ...

    def send_nack(self, face: Face, interest: Interest, reason: int) -> None: ...

    def dismiss(self, entry: Entry, face: Face, reason: int) -> None: ...

    def satisfy(self, entry: Entry, source: Face, data: Data, now: float) -> None: ...

    def reject(self, entry: Entry, reason: int, now: float) -> None: ...


class ForwardingStrategy(ABC):
    """Decides where Interests go. A router has one of each. Only `on_interest` has no default."""

    NAME: ClassVar[str] = ""
    """It is chosen as /localhost/nfd/strategy/NAME. One with no name cannot be chosen."""
    VERSION: ClassVar[int] = 1
    TAKES_UNASKED_DATA: ClassVar[bool] = True
    ASKS_ONCE: ClassVar[bool] = False
    """Whether a link that loses nothing is spared an Interest that it has carried."""
    FLOODS: ClassVar[bool] = False
    """Whether copies of an Interest may still arrive after it has been answered."""

    def __init__(self, pipelines: Pipelines, tables: RouterView) -> None:
        self.pipelines = pipelines
        self.tables = tables

    # Triggers.

    def find_cached(self, face: Face, interest: Interest, now: float) -> Found:
        """An Interest has no PIT entry. Returns what the stores have for it."""
        return self.tables.store.lookup(face, interest, now)

    def hit_purpose(self, interest: Interest) -> str:
        """What a coded symbol from `find_cached` is counted as."""
        return "direct"

    @abstractmethod
    def on_interest(self, entry: Entry, face: Face, interest: Interest, now: float) -> None:
        """An Interest from `face` is to be forwarded."""

    def on_repeat(
        self, entry: Entry, face: Face, interest: Interest, is_retransmission: bool, now: float
    ) -> None:
        """An Interest has joined an entry that was there before."""
        self.on_interest(entry, face, interest, now)

    def on_loop(self, face: Face, interest: Interest) -> None:
        """An Interest has come round again."""
        self.pipelines.send_nack(face, interest, Reason.DUPLICATE)

    def on_data(self, entry: Entry, face: Face, data: Data, now: float) -> None:
        """Data from `face` is about to satisfy the entry."""
        # Manifests and metadata are not stored, so a forged one cannot linger.
        is_ours = data.chunks or (data.tagged and data.freshness < 1 and form_of(data))
        if not (data.no_cache or is_ours):
            self.tables.store.insert(data, now)

    def on_nack(self, entry: Entry, face: Face, now: float) -> None:
        """An upstream has refused, or is gone. Once all have, the mildest reason goes down."""
        waiting = entry.upstreams(now)
        reason = min(filter(None, entry.nacks.values()), default=Reason.NONE)
        if not waiting:
            self.reject(entry, reason, now)
        elif len(waiting) == 1:  # if that one waits for us too, neither would ever answer
            self.pipelines.dismiss(entry, waiting[0], reason)

    def on_routes(self, entry: Entry, now: float) -> None:
        """Routes have changed. An entry that has not been forwarded gets another try."""
        for face, interest in entry.downstreams(now) if entry.sent == NEVER else ():
            if entry.open and entry.sent == NEVER:
                self.on_interest(entry, face, interest, now)

    def on_alarm(self, entry: Entry, now: float) -> None:
        """The time in `entry.alarm` has come. An entry that has found no route by then ends."""
        if entry.sent == NEVER:
            self.reject(entry, Reason.NO_ROUTE, now)

    # Actions.

    def next_hops(self, face: Face, interest: Interest) -> Sequence[Face]:
        """The faces that the FIB has for an Interest from `face`, and it may take. Best first."""
        fib = self.tables.fib
        hops = (fib.by_hints(interest.hints) if interest.hints else fib.by_name(interest)).faces
        if face in hops or interest.local_only:
            return [h for h in hops if h is not face and (h.local or not interest.local_only)]
        return hops

    def forward(self, entry: Entry, hop: Face | None, interest: Interest, now: float) -> None:
        """Send an Interest. If that cannot be done and nobody else was asked, reject it."""
        if hop and hop.up and not hop.congested and (hop.local or not interest.local_only):
            self.pipelines.send_interest(entry, hop, interest, now)
        elif not entry.upstreams(now):
            is_congested = hop and hop.up and hop.congested
            self.reject(entry, Reason.CONGESTION if is_congested else Reason.NO_ROUTE, now)

    def reject(self, entry: Entry, reason: int, now: float) -> None:
        """End an entry, with a Nack to each downstream."""
        self.pipelines.reject(entry, reason, now)
