"""A server's `offer`, for programs of release 0.1 and for brokers with that release's ACL."""

import logging
from collections.abc import Mapping
from itertools import islice
from math import inf

from ndnweave.control.legacy import FEW_NAMES, MOST_NAMES, Offer, Pacer, Published
from ndnweave.control.messages import Changes, ControllerPresence
from ndnweave.server.publication import Publication
from ndnweave.wire import names

_UNHEARD_SECONDS = 4.0
"""A controller that asks for a snapshot for so long gets no pages: the first leaves at once."""
_WILL_SECONDS = 10.0
"""By then the broker has sent the will of an earlier connection, which replaces the offer."""

log = logging.getLogger(__name__)


class Offers:
    """Makes the retained list of all a server's files, when one is due."""

    def __init__(self, server: str, publications: Mapping[bytes, Publication]) -> None:
        self._server, self._publications = server, publications
        self.pacer = Pacer()
        self._said: tuple[int, str | None, bool] = 0, None, True
        self._asked = self._after_will = inf
        self._is_read = False

    def will(self, session: int) -> Offer:
        return Offer(server=self._server, session=session, alive=False, numbered=True)

    def on_controller(self, presence: ControllerPresence, now: float) -> None:
        self._asked = min(self._asked, now) if self._server in presence.resend else inf
        self._is_read = not presence.term  # a controller of release 0.1

    def due(self, session: int, revision: int, router: str | None, now: float) -> Offer | None:
        count, is_heard = len(self._publications), now - self._asked < _UNHEARD_SECONDS
        if session != self._said[0]:
            self._after_will = now + _WILL_SECONDS
        if self._said[2] and not is_heard:
            log.error(
                "the controller gets nothing on %r, so only %d files can be published; "
                "allow that topic in the broker's ACL, as `ndnweave deploy` now does",
                *(Changes.topic_for(self._server), MOST_NAMES),
            )
        is_heartbeat = count <= Offer.MOST_REPEATED or self._is_read or not is_heard
        again = self._after_will if count <= FEW_NAMES else inf
        again = self.pacer.sent + Offer.REPEAT_SECONDS if is_heartbeat else again
        before, self._said = self._said, (session, router, is_heard)
        if not (
            before != self._said or self.pacer.is_due(count, now) or self.pacer.sent < again <= now
        ):
            return None
        self.pacer.on_sent(count, now)
        contents = {
            names.uri(name): Published(
                version=p.manifest.version,
                size=p.layout.size,
                chunks=p.layout.chunks,
                modified=p.modified,
            )
            for name, p in islice(self._publications.items(), MOST_NAMES if router else 0)
        }
        return Offer(
            server=self._server,
            session=session,
            revision=revision,
            router=router,
            contents=contents,
            partial=count > MOST_NAMES,
            numbered=is_heard,
        )
