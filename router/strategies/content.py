"""What the strategies for published contents share: requesters share one transfer."""

from collections.abc import Sequence

from ndnweave.control.messages import NextHop
from ndnweave.faces.face import Face
from ndnweave.router.strategies.base import Entry, ForwardingStrategy
from ndnweave.wire import names
from ndnweave.wire.packets import Data, Interest

RETRANSMISSION_INTERVAL = 0.05
"""A retransmission goes upstream only if the Interest before it left this long ago."""
SHARING_INTERVAL = 1.0
"""Another requester's goes only after this long, when the one upstream may well be lost."""


class ContentStrategy(ForwardingStrategy):
    """The base of the strategies that carry published contents."""

    TAKES_UNASKED_DATA = False
    ASKS_ONCE = True

    def on_repeat(
        self, entry: Entry, face: Face, interest: Interest, is_retransmission: bool, now: float
    ) -> None:
        if not interest.segment and not is_retransmission:
            self.count_request(face, interest)
        if now - entry.sent >= (RETRANSMISSION_INTERVAL if is_retransmission else SHARING_INTERVAL):
            self.on_interest(entry, face, interest, now)
        elif entry.out_records:  # the Interest upstream may end before this one
            entry.alarm = max(sent.expiry for sent in entry.out_records.values())

    def on_alarm(self, entry: Entry, now: float) -> None:
        if not entry.out_records:
            super().on_alarm(entry, now)
        elif not entry.upstreams(now) and (waiting := entry.downstreams(now)):
            self.on_interest(entry, *waiting[0], now)

    def on_data(self, entry: Entry, face: Face, data: Data, now: float) -> None:
        if entry.quota and data.chunks:
            entry.quota.obtained += 1

    def spread(self, entry: Entry, hops: Sequence[NextHop], first: Face, now: float) -> Face:
        """The face for a symbol: the first, or while that is full another of the next hops."""
        faces = self.tables.neighbours
        came_by = next(iter(entry.in_records)).neighbour
        has_detoured = any(hop.via == came_by for hop in hops)

        def is_open(hop: NextHop) -> bool:
            face = faces.get(hop.via)
            if not face or face.is_stalled or (hop.is_detour and has_detoured):
                return False
            return face not in entry.in_records and face not in entry.nacks

        if entry.out_records:  # it stays with the face that it has
            return next(iter(entry.upstreams(now)), first)
        chosen = self.tables.spreading.choose(hops, first.neighbour or "", is_open, now)
        return faces.get(chosen, first)

    def count_request(self, face: Face, interest: Interest) -> None:
        """A local user's Interest for segment 0, or for the first symbol of generation 0."""
        request = names.request_of(interest.prefix)
        if not (face.neighbour or face.is_internal or (request.kind and request.sequence)):
            self.tables.count_request(request.content)


def request_in(interest: Interest) -> names.Request:
    return names.request_of(interest.prefix if interest.segment >= 0 else interest.name)
