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

_NAMES_PER_BYTE = 2 / 130
"""A list that nobody is known to need has only the names that reach the broker in two seconds."""

log = logging.getLogger(__name__)


def has_heard(presence: ControllerPresence, server: str, session: int) -> bool:
    """Whether routers know which of a server's names may be orphans. Older controllers say less."""
    state = presence.servers.get(server)
    return not presence.term or (state is not None and state.session in (None, session))


class Offers:
    """Makes the retained list of all a server's files, when one is due."""

    def __init__(self, server: str, publications: Mapping[bytes, Publication]) -> None:
        self._server, self._publications = server, publications
        self.pacer = Pacer()
        self._said: tuple[int, str | None, bool] = 0, None, True
        self._was_cut_short = False
        self._asked = self._after_will = inf
        self._is_read = False

    def will(self, session: int) -> Offer:
        return Offer(server=self._server, session=session, alive=False, numbered=True)

    def on_controller(self, presence: ControllerPresence, now: float) -> None:
        self._asked = min(self._asked, now) if self._server in presence.resend else inf
        self._is_read = not presence.term  # a controller of release 0.1

    def due(
        self, session: int, revision: int, router: str | None, rate: float, now: float
    ) -> Offer | None:
        """`rate` is that of the link to the broker."""
        count, is_heard = len(self._publications), now - self._asked < _UNHEARD_SECONDS
        if session != self._said[0]:
            self._after_will = now + _WILL_SECONDS
        if self._said[2] and not is_heard:
            log.error(
                "the controller gets nothing on %r, so only %d files can be published; "
                "allow that topic in the broker's ACL, as `ndnweave deploy` now does",
                *(Changes.topic_for(self._server), MOST_NAMES),
            )
        is_needed = self._is_read or not is_heard
        fits = is_needed or min(count, MOST_NAMES) <= max(FEW_NAMES, rate * _NAMES_PER_BYTE)
        is_heartbeat = count <= Offer.MOST_REPEATED or is_needed
        again = self._after_will if count <= FEW_NAMES else inf
        again = self.pacer.sent + Offer.REPEAT_SECONDS if is_heartbeat else again
        before, self._said = self._said, (session, router, is_heard)
        is_news = before != self._said or (self._was_cut_short and fits)
        is_due = self.pacer.is_due(count, now, is_needed=is_needed and count <= FEW_NAMES)
        if not (is_news or is_due or self.pacer.sent < again <= now):
            return None
        self._was_cut_short, most = not fits, MOST_NAMES if fits else FEW_NAMES
        self.pacer.on_sent(count, now)
        contents = {
            names.uri(name): Published(
                version=p.manifest.version,
                size=p.layout.size,
                chunks=p.layout.chunks,
                modified=p.modified,
            )
            for name, p in islice(self._publications.items(), most if router else 0)
        }
        return Offer(
            server=self._server,
            session=session,
            revision=revision,
            router=router,
            contents=contents,
            partial=count > most,
            numbered=is_heard,
        )
