"""Every next hop, as in NFD. It sends no Nacks: silence is what sync protocols expect."""

from ndnweave.faces.face import Face
from ndnweave.router.strategies.base import Entry, ForwardingStrategy
from ndnweave.router.strategies.best_route import MOST_SUPPRESSION, SUPPRESSION
from ndnweave.wire.packets import Interest


class Multicast(ForwardingStrategy):
    """NFD's multicast strategy. An entry's state has each upstream's suppression interval."""

    NAME, VERSION = "multicast", 5
    FLOODS = True

    def on_interest(self, entry: Entry, face: Face, interest: Interest, now: float) -> None:
        for hop in self.next_hops(face, interest):
            if sent := entry.out_records.get(hop):
                intervals = entry.state = entry.state or {}
                interval = intervals.get(hop, SUPPRESSION)
                if now - sent.time < interval:
                    continue
                intervals[hop] = min(2 * interval, MOST_SUPPRESSION)
            self.forward(entry, hop, interest, now)

    def on_routes(self, entry: Entry, now: float) -> None:
        for face, interest in entry.downstreams(now):
            for hop in self.next_hops(face, interest):
                if hop not in entry.out_records:
                    self.forward(entry, hop, interest, now)

    def on_loop(self, face: Face, interest: Interest) -> None:
        """Copies that come by other paths are to be expected."""

    def on_nack(self, entry: Entry, face: Face, now: float) -> None:
        """Nacks are not passed on."""

    def reject(self, entry: Entry, reason: int, now: float) -> None:
        """The entry stays, for the next hops that are left and those that may come."""
