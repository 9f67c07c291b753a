"""The nearest servers, by the controller's routes: the paper's Fig. 3.

It carries whatever no flow entry covers of a content in the catalogue: metadata, manifests,
plain segments, cache fills, repair, and content with no plan.
"""

from ndnweave.faces.face import Face
from ndnweave.router.strategies.base import Entry, ForwardingStrategy
from ndnweave.router.strategies.content import ContentStrategy
from ndnweave.router.tables.routes import Hops
from ndnweave.wire import names
from ndnweave.wire.packets import Data, Interest, Reason

ROUTE_WAIT = 2.0
"""How long an Interest waits for the controller to install a route."""


class Nearest(ContentStrategy):
    def covers(self, interest: Interest) -> bool:
        """Whether it asks of a content, and no application has registered a longer prefix."""
        if len(interest.name) >= names.MAX_STEM:
            return False
        content = _request(interest).content
        return content in self.tables.routes.catalogue and (
            self.tables.fib.by_name(interest).claimed <= len(content)
        )

    def find_cached(self, face: Face, interest: Interest, now: float) -> Data | None:
        if not interest.segment:
            self.count_request(face, interest)
        data, on_path = self.tables.store.find(interest, now), self.tables.on_path
        return on_path.find(interest.name) if on_path and not data else data

    def on_interest(self, entry: Entry, face: Face, interest: Interest, now: float) -> None:
        request, routes = _request(interest), self.tables.routes
        if request.kind == names.SYMBOL:  # of a plan that this router does not have
            return self.reject(entry, Reason.NO_ROUTE, now)
        hops = routes.hops.get(request.content)
        if hops is None or not (face.neighbour or face is self.pipelines.own_face):
            routes.want(request.content, now)
        if hops:
            return self.forward(entry, self._next_hop(entry, request, hops), interest, now)
        if server := self.tables.fib.exact(request.content):
            return self.forward(entry, server, interest, now)
        entry.alarm = min(entry.alarm, now + ROUTE_WAIT)
        return None

    def on_data(self, entry: Entry, face: Face, data: Data, now: float) -> None:
        if not data.chunks:
            return ForwardingStrategy.on_data(self, entry, face, data, now)
        if self.tables.on_path and face.neighbour and entry.purpose == "direct":
            self.tables.on_path.on_passing(data)
        return super().on_data(entry, face, data, now)

    def on_alarm(self, entry: Entry, now: float) -> None:
        if entry.out_records:
            super().on_alarm(entry, now)
        else:
            self.reject(entry, Reason.NONE, now)

    def reject(self, entry: Entry, reason: int, now: float) -> None:
        if entry.interest.can_be_prefix and reason == Reason.NO_ROUTE:
            reason = Reason.NONE  # to a client's discovery, NoRoute means that the name is unknown
        super().reject(entry, reason, now)

    def _next_hop(self, entry: Entry, request: names.Request, hops: Hops) -> Face | None:
        tables, sequence = self.tables, request.sequence
        direct = 0 <= sequence < hops.spec.chunks
        entry.purpose = "fill" if sequence < 0 else "direct" if direct else "repair"
        count = len(hops.in_turn)
        for step in range(count):
            quota = hops.in_turn[(max(sequence, 0) + step) % count]
            if quota.face != tables.router:
                face = tables.links.faces.get(quota.face)
            else:
                face = tables.fib.exact(
                    request.base or names.versioned(request.content, hops.spec.version)
                )
            if face:
                if direct:
                    entry.quota = quota
                return face
        return None


def _request(interest: Interest) -> names.Request:
    return names.request_of(interest.stem if interest.segment >= 0 else interest.name)
