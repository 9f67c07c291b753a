"""Which of a domain's controllers is in charge. The others wait as standbys."""

import logging
import math
from dataclasses import dataclass

from ndnweave.control.domains import Lead
from ndnweave.control.messages import ControllerPresence
from ndnweave.controller import legacy

BEAT_SECONDS, SILENT_SECONDS = 1.0, 4.0
"""A takeover comes well within a fetch's timeout, and not for one late heartbeat."""
_LISTENING, _CLAIMING = 0.15, 0.1
"""For the retained messages to come, and for a rival's claim to cross ours."""
_STANDBY_LISTENING = 2 * BEAT_SECONDS
"""After the broker has restarted, so that the leader is heard first."""

log = logging.getLogger(__name__)


@dataclass
class _Rival:
    """The controller that this one stands by."""

    session: int
    dead_at: float


class Leadership:
    """An election by heartbeats: the higher term wins, and then the older session."""

    def __init__(self) -> None:
        self.is_leading = False
        self.term = 0
        self._sessions: list[int] = []
        self._rival: _Rival | None = None
        self._claim_at = self._lead_at = math.inf
        self._beat = self._ticked = -math.inf

    def on_connect(self, session: int, now: float) -> None:
        self._sessions = [*self._sessions[-10:], session]
        self._listen(now + (_STANDBY_LISTENING if self._rival else _LISTENING))
        self._rival, self._ticked = None, now

    def on_presence(self, presence: ControllerPresence, now: float) -> None:
        """The retained one says at once that someone is in charge, and its will that it is gone."""
        rival = self._rival
        if presence.session in self._sessions or self._lead_at < math.inf:
            return
        if presence.alive:
            patience = SILENT_SECONDS if legacy.sends_leads(presence) else legacy.LEADER_SILENCE
            self._follow(presence.session, presence.term, now + patience)
        elif rival and rival.session == presence.session:
            rival.dead_at = now

    def on_lead(self, lead: Lead, now: float) -> None:
        if lead.session in self._sessions:
            return
        is_weaker = (lead.term, -lead.session) < (self.term, -self._sessions[-1])
        if self._lead_at < math.inf and is_weaker:
            return
        self._listen(now)
        self._follow(lead.session, lead.term, now + SILENT_SECONDS)

    def tick(self, now: float) -> bool:
        """Says whether it is time to send a `Lead`."""
        gap, self._ticked = now - self._ticked, now
        if gap > SILENT_SECONDS - 1.5 * BEAT_SECONDS:  # held up: learn first what has happened
            if self._rival:
                self._rival.dead_at = max(self._rival.dead_at, now + SILENT_SECONDS / 2)
            self._claim_at = max(self._claim_at, now + _LISTENING)
            if self._lead_at < math.inf:
                self._lead_at = now + 1.2 * BEAT_SECONDS
        is_vacant = self._rival is None or now >= self._rival.dead_at
        if self._lead_at == math.inf and is_vacant and now >= self._claim_at:
            if self._rival:
                log.warning("the controller in charge is gone; taking over")
            self.term += 1
            self._rival, self._lead_at, self._beat = None, now + _CLAIMING, -math.inf
        self.is_leading = now >= self._lead_at
        if is_due := self._lead_at < math.inf and now >= self._beat + BEAT_SECONDS:
            self._beat = now
        return is_due

    @property
    def is_standby(self) -> bool:
        return self._rival is not None

    def _listen(self, until: float) -> None:
        self.is_leading, self._claim_at, self._lead_at = False, until, math.inf

    def _follow(self, session: int, term: int, dead_at: float) -> None:
        if self._rival is None:
            log.info("another controller is in charge; waiting as its standby")
        self._rival, self.term = _Rival(session, dead_at), max(self.term, term)
