"""Decides what each face may see: by its token, or for a neighbour by that router's own policy."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ndnweave.faces.face import Admits, Face
from ndnweave.router.links.neighbours import SILENT_SECONDS, Links
from ndnweave.router.management.protocol import answer
from ndnweave.router.tables.faces import FaceTable
from ndnweave.trust.clearance import Clearance
from ndnweave.wire import local, names
from ndnweave.wire.packets import Interest, Packet, Reason, make_data, make_nack

if TYPE_CHECKING:
    from ndnweave.trust.policy import Policy, Token

_NOTHING = Clearance((b"",), (), Reason.NONE)
_QUESTIONS = *local.QUESTIONS, names.SERVERS, names.CORRUPT
"""The router's own names that have a content's or a folder's name after them."""

log = logging.getLogger(__name__)


@dataclass
class _Visitor:
    """What is known of one face."""

    since: float
    token: "Token | Reason | None" = Reason.NO_TOKEN


class Guard:
    """Keeps each face's `clearance`, and checks what comes in. The forwarder checks what leaves."""

    def __init__(self, faces: FaceTable, links: Links, time_of_day: Callable[[float], float]):
        self._faces, self._links, self._time_of_day = faces, links, time_of_day
        self._visitors: dict[Face, _Visitor] = {}
        self.policy: Policy | None = None
        self.refused = 0
        links.on_peer = self.assess

    def follow(self, policy: "Policy", now: float) -> None:
        self.policy = policy
        self._links.follow(policy.serial, frozenset(policy.revoked_certificates), now)
        for face in self._faces:
            self.assess(face, now)

    def assess(self, face: Face, now: float) -> None:
        policy, visitor = self.policy, self._visitors.setdefault(face, _Visitor(now))
        if face.neighbour:
            face.clearance = policy.for_neighbour(self._links.policy_of(face)) if policy else None
        elif face.admits is Admits.LINKS:
            face.clearance = _NOTHING
        elif policy and face.admits is not Admits.TRUSTED:
            face.clearance = policy.clearance(visitor.token, self._time_of_day(now))

    def on_face_down(self, face: Face) -> None:
        self._visitors.pop(face, None)

    def on_token(self, face: Face, interest: Interest, now: float) -> None:
        """It holds for what follows on the face. Refusals then say what is wrong with it."""
        if self.policy and face in self._visitors:
            text = names.split(interest.name)[1].decode(errors="replace")
            self._visitors[face].token = self.policy.token(text)
            self.assess(face, now)
        answer(face, interest, make_data(interest.name, b""))

    def each_second(self, now: float) -> None:
        for face, visitor in list(self._visitors.items()):
            if face.clearance is _NOTHING and now - visitor.since > SILENT_SECONDS:
                face.close()
            elif face.clearance and face.clearance.granted:  # its token may expire
                self.assess(face, now)

    def admitted(self, face: Face, packets: Sequence[Packet]) -> Iterator[Packet]:
        """One by one, since a token or a hello changes what the next may be."""
        for packet in packets:
            if (clearance := face.clearance) is _NOTHING:
                name = getattr(packet, "name", b"")
                if not name.startswith(names.HELLO) or name == names.HELLO or not face.up:
                    face.close()
                    return
            elif clearance and type(packet) is Interest and not _may_ask(clearance, packet):
                self.refused += 1
                refusal = make_nack(packet.wire, clearance.reason, packet.token)
                face.counters.out_nacks += face.send(refusal)
                continue
            yield packet


def _may_ask(clearance: Clearance, interest: Interest) -> bool:
    name = interest.name
    if interest.unusual and name.startswith(names.SCOPES):
        return all(clearance.allows(name[len(q) :]) for q in _QUESTIONS if name.startswith(q))
    return clearance.allows(name)
