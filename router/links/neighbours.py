"""Which faces lead to which neighbours.

The router that dials sends a hello Interest with its name and the link's token, and the answer
carries the other's name. Both ends repeat that every second, and sooner while they wait for Data,
so that they notice a silent link. In a deployment, each later hello also has the serial numbers of
its sender's policy and certificate.
"""

import logging
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from hmac import compare_digest
from random import Random

from ndnweave.faces.face import Counters, Face
from ndnweave.trust.sites import Certificate
from ndnweave.wire import names
from ndnweave.wire.packets import Data, Interest, make_data, make_interest

SILENT_SECONDS = 5
"""A link that has answered none of so many hellos is closed, well within a fetch's timeout."""
PROBE_SECONDS, STALL_SECONDS = 0.15, 0.35
"""A link that is silent for the first is sent a hello. With no answer in the second, and twice its
RTT, it is stalled."""
_DRAINING_SECONDS = 5
"""For which a connection stays after another has replaced it: longer than an Interest lives."""
log = logging.getLogger(__name__)


@dataclass
class _Watch:
    """What has crossed one link lately, by which its silence shows."""

    neighbour: str
    bytes_in: int = 0
    silent: int = 0
    """In seconds."""
    bytes_seen: int = 0
    interests_seen: int = 0
    waiting: float | None = None
    """Since when Interests have gone out and nothing has come in."""
    greeted: float | None = None
    """When the first hello that has no answer left."""
    rtt: float = 0.5
    policy: int = 0
    """The serial number of the neighbour's."""
    is_outdated: bool = False
    """Whether either end has another certificate by now."""
    drained: int | None = None
    """Seconds since another connection has replaced it."""


class Links:
    """The face to each neighbour, and whether it still answers."""

    def __init__(self, router: str, rng: Random, on_change: Callable[[], None]) -> None:
        self._router, self._rng, self._on_change = router, rng, on_change
        self._watched: dict[Face, _Watch] = {}
        self._tokens: Mapping[str, str] = {}
        self.neighbours: dict[str, str | None] = {}
        self.faces: dict[str, Face] = {}
        self.counters: dict[str, Counters] = {}
        """For each neighbour, over all the faces that have led to it."""
        self._bandwidths: Mapping[str, float] = {}
        self._ticked = 0.0
        self.cut: set[str] = set()
        """Neighbours that an experiment has cut off."""
        self.certificate: Certificate | None = None
        """With one, links must be TLS, unless they are `plain`."""
        self.plain: Collection[str] = ()
        self._policy, self._revoked = 0, frozenset[str]()
        self._causes: dict[str, str] = {}
        self.on_adopted: Callable[[Face], None] = lambda face: None
        self.on_peer: Callable[[Face, float], None] = lambda face, now: None
        """Is called when a face has become a link, or its neighbour has another policy."""
        self.on_outdated: Callable[[str], None] = lambda neighbour: None
        """Is called when a link is to be dialled again, with the certificates of today."""

    def must_encrypt(self, neighbour: str) -> bool:
        return bool(self.certificate) and neighbour not in self.plain

    def policy_of(self, face: Face) -> int:
        return self._watched[face].policy if face in self._watched else 0

    def down(self) -> dict[str, str]:
        """Why each link that is down is."""
        return {
            neighbour: self._causes.get(neighbour)
            or ("dialling: no answer yet" if uri else "waiting: it has not dialled")
            for neighbour, uri in self.neighbours.items()
            if neighbour not in self.faces
        }

    def configure(
        self,
        neighbours: Mapping[str, str | None],
        tokens: Mapping[str, str],
        bandwidths: Mapping[str, float],
        plain: Collection[str] = (),
    ) -> None:
        self._tokens, self._bandwidths, self.plain = tokens, bandwidths, plain
        for face in self.faces.values():
            self._set_bandwidth(face)
        # An address stays until another replaces it: a controller that has just restarted
        # may not have heard from the neighbour yet.
        self.neighbours = {n: uri or self.neighbours.get(n) for n, uri in neighbours.items()}
        for face, watch in list(self._watched.items()):
            if watch.neighbour not in neighbours or not self._is_certified(face, watch.neighbour):
                face.close()

    def follow(self, policy: int, revoked: frozenset[str], now: float) -> None:
        """A policy's serial number, and those of the certificates that it revokes."""
        self._policy, self._revoked = policy, revoked
        for face, watch in list(self._watched.items()):
            self._greet(face, now) if self._is_certified(face, watch.neighbour) else face.close()

    def on_dialled(self, face: Face, neighbour: str, now: float) -> None:
        if self._is_certified(face, neighbour):
            self._watched[face] = _Watch(neighbour)
            self._greet(face, now)
        else:
            face.close()

    def on_failure(self, neighbour: str, cause: str) -> None:
        """That a connection has closed says less than why it was closed."""
        known = self._causes.get(neighbour, "")
        if not (cause.startswith("closed") and known.startswith("certificate")):
            self._causes[neighbour] = cause

    def on_hello(self, face: Face, interest: Interest, now: float) -> None:
        """Applications send the bare hello name, to learn which router this is."""
        name, caller = interest.name, None
        if name != names.HELLO and face not in self._watched:
            callers = (n for n in self.neighbours if compare_digest(self._hello(n, n), name))
            caller = next(callers, None)
            if caller is None or caller in self.cut or not self._is_certified(face, caller):
                face.close()  # perhaps our routing is still to come; it will dial again
                return
            self._watched[face] = _Watch(caller)
        face.counters.out_data += face.send(make_data(name, self._router.encode()))
        if caller:
            self._adopt(face, caller, now)
        elif face.neighbour and face in self._watched:
            self._on_serials(face, names.values(name[len(names.HELLO) :])[2:], now)

    def on_answer(self, face: Face, data: Data, now: float) -> None:
        watch = self._watched.get(face)
        if watch and watch.greeted is not None:
            watch.rtt, watch.greeted = max(now - watch.greeted, watch.rtt / 8), None
        if watch is None or face.neighbour or watch.neighbour in self.cut:
            return
        if data.content == watch.neighbour.encode():
            self._adopt(face, watch.neighbour, now)
        else:
            log.warning("%s is not the router %r", face.uri, watch.neighbour)

    def on_face_down(self, face: Face) -> None:
        self._watched.pop(face, None)
        if face.neighbour and self.faces.get(face.neighbour) is face:
            del self.faces[face.neighbour]
            log.info("the link to %r is down", face.neighbour)
            self._on_change()

    def tick(self, now: float) -> bool:
        """Says whether a link has stalled, or come back."""
        was_asleep, self._ticked, is_changed = now - self._ticked > 2 * PROBE_SECONDS, now, False
        for face in self.faces.values():
            watch, counters = self._watched[face], face.counters
            is_heard = counters.in_bytes != watch.bytes_seen
            has_asked = counters.out_interests != watch.interests_seen
            watch.bytes_seen, watch.interests_seen = counters.in_bytes, counters.out_interests
            if is_heard or was_asleep:
                watch.waiting = now if has_asked or was_asleep else None
            elif watch.waiting is None and has_asked:
                watch.waiting = now
            waited = 0 if watch.waiting is None else now - watch.waiting
            if waited >= PROBE_SECONDS and watch.greeted is None:
                self._greet(face, now)
            is_overdue = waited > PROBE_SECONDS + STALL_SECONDS + 2 * watch.rtt
            is_stalled = not is_heard and (face.is_stalled or is_overdue)
            is_changed |= is_stalled != face.is_stalled
            face.is_stalled = is_stalled
        if is_changed:
            self._on_change()
        return is_changed

    def each_second(self, now: float) -> None:
        for face, watch in list(self._watched.items()):
            watch.silent = watch.silent + 1 if face.counters.in_bytes == watch.bytes_in else 0
            watch.bytes_in = face.counters.in_bytes
            watch.drained = None if watch.drained is None else watch.drained + 1
            if watch.silent >= SILENT_SECONDS or (watch.drained or 0) > _DRAINING_SECONDS:
                face.close()
            else:
                self._greet(face, now)

    def _is_certified(self, face: Face, neighbour: str) -> bool:
        if (peer := face.transport.peer) is None:
            cause = "it has shown none" if self.must_encrypt(neighbour) else ""
        elif peer.site != neighbour:
            cause = f"it is that of {peer.site!r}"
        else:
            cause = "it has been revoked" if peer.serial in self._revoked else ""
            cause = "this host's has been revoked" if peer.own_serial in self._revoked else cause
        if cause:
            self.on_failure(neighbour, f"certificate: {cause}")
        return not cause

    def _on_serials(self, face: Face, said: list[bytes], now: float) -> None:
        watch, peer = self._watched[face], face.transport.peer
        if len(said) < 2:
            return
        if (policy := int.from_bytes(said[0][:8])) != watch.policy:
            watch.policy = policy
            self.on_peer(face, now)
        if peer and self.certificate and not watch.is_outdated and watch.drained is None:
            watch.is_outdated = peer[1:] != (said[1].hex(), self.certificate.serial)
            self.on_outdated(watch.neighbour) if watch.is_outdated else None

    def _greet(self, face: Face, now: float) -> None:
        watch = self._watched[face]
        name = self._hello(self._router, watch.neighbour)
        if face.neighbour and (self._policy or self.certificate):
            own = bytes.fromhex(self.certificate.serial if self.certificate else "")
            name += names.generic(self._policy.to_bytes(8)) + names.generic(own)
        hello = make_interest(name, self._rng.randbytes(4))
        watch.greeted = now if watch.greeted is None else watch.greeted
        watch.interests_seen += (sent := face.send(hello))
        face.counters.out_interests += sent

    def _set_bandwidth(self, face: Face) -> None:
        bandwidth = self._bandwidths.get(face.neighbour or "")
        face.seconds_per_byte = 8 / bandwidth if bandwidth else 0.0

    def _adopt(self, face: Face, neighbour: str, now: float) -> None:
        earlier = self.faces.get(neighbour)
        total = self.counters.setdefault(neighbour, Counters())
        total.add(face.counters)
        face.neighbour, face.counters, face.may_pause = neighbour, total, False
        face.local = False
        self.faces[neighbour] = face
        self._set_bandwidth(face)
        self.on_adopted(face)
        self._causes.pop(neighbour, None)
        if earlier and earlier.transport.peer != face.transport.peer:  # it may well be alive
            self._watched[earlier].drained = 0
            self._watched[face].policy = self._watched[earlier].policy
        elif earlier:
            earlier.close()
        self.on_peer(face, now)
        if self._policy or self.certificate:
            self._greet(face, now)
        log.info("the link to %r is up", neighbour)
        self._on_change()

    def _hello(self, caller: str, peer: str) -> bytes:
        token = bytes.fromhex(self._tokens.get(peer, ""))
        return names.HELLO + names.generic(caller.encode()) + names.generic(token)
