"""The cheapest next hop. Retransmissions try the others in turn, as in NFD."""

from ndnweave.faces.face import Face
from ndnweave.router.strategies.base import Entry, ForwardingStrategy
from ndnweave.wire import names
from ndnweave.wire.packets import Interest, Reason

SUPPRESSION, MOST_SUPPRESSION = 0.01, 0.25
"""After an Interest is forwarded, the next for that entry is held back so long, as in NFD."""
ROUTE_GRACE = 0.3
"""How long an Interest with no route waits, where a controller may be about to send one. An
application that has just registered can tell a peer of it sooner than the controller can."""


class BestRoute(ForwardingStrategy):
    """NFD's best-route strategy. An entry's state is its suppression interval."""

    NAME, VERSION = "best-route", 5

    def on_interest(self, entry: Entry, face: Face, interest: Interest, now: float) -> None:
        hops, asked = self.next_hops(face, interest), entry.out_records
        if hops and not asked:
            self.forward(entry, hops[0], interest, now)
        elif hops:
            unused = (hop for hop in hops if hop not in asked or asked[hop].expiry <= now)
            hop = next(unused, None) or min(hops, key=lambda hop: asked[hop].time)
            self.forward(entry, hop, interest, now)
        elif self.tables.fib.has_controller and not asked and not interest.local_only:
            entry.alarm = min(entry.alarm, now + min(ROUTE_GRACE, interest.lifetime / 2))
        else:
            self.forward(entry, None, interest, now)

    def on_nack(self, entry: Entry, face: Face, now: float) -> None:
        """Content servers may share a prefix, so one that lacks a name is not the last word."""
        if face.server and entry.nacks[face] in (Reason.NO_ROUTE, Reason.NONE):
            for source, interest in entry.downstreams(now)[:1]:
                for hop in self.next_hops(source, interest):
                    if hop not in entry.out_records:
                        return self.forward(entry, hop, interest, now)
        return super().on_nack(entry, face, now)

    def reject(self, entry: Entry, reason: int, now: float) -> None:
        """To a discovery, NoRoute means that the name is unknown, which only routes can tell."""
        is_early = self.tables.fib.awaits_controller and entry.interest.name.endswith(
            names.METADATA
        )
        super().reject(
            entry, Reason.NONE if is_early and reason == Reason.NO_ROUTE else reason, now
        )

    def on_repeat(
        self, entry: Entry, face: Face, interest: Interest, is_retransmission: bool, now: float
    ) -> None:
        if entry.upstreams(now):
            interval = entry.state or SUPPRESSION
            if now - entry.sent < interval:
                return
            entry.state = min(2 * interval, MOST_SUPPRESSION)
        self.on_interest(entry, face, interest, now)
