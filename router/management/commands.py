"""Commands for routes, strategy choices and the content store. Each returns its response's body."""

import math

from ndnweave.faces.face import Face
from ndnweave.router.forwarder import Forwarder
from ndnweave.router.management import protocol
from ndnweave.router.management.protocol import COUNT, FACE_ID, ORIGIN, Parameters, Refused, numbers
from ndnweave.router.tables.choices import MAX_CHOICES
from ndnweave.router.tables.fib import CHILD_INHERIT, MAX_ROUTES, Registration
from ndnweave.wire import names
from ndnweave.wire.packets import NAME
from ndnweave.wire.tlv import element, elements, number, read_number


class TableCommands:
    """The handlers of NFD's commands for the RIB, the strategy choices and the content store."""

    def __init__(self, forwarder: Forwarder) -> None:
        self._tables, self._strategies = forwarder.tables, forwarder.dispatch.named

    def register(self, given: Parameters, source: Face, now: float) -> bytes:
        prefix, fib = _prefix(given, source), self._tables.fib
        face = self._tables.faces.by_id.get(given.number(FACE_ID, 0) or source.id)
        if face is None:
            raise Refused(410, "Face not found")
        if len(fib.rib) >= MAX_ROUTES and prefix not in fib.rib:
            raise Refused(503, f"The limit of {MAX_ROUTES} prefixes is reached")
        origin, cost = given.number(ORIGIN, 0), given.number(protocol.COST, 0)
        flags, expiry = given.number(protocol.FLAGS, CHILD_INHERIT), math.inf
        body = {FACE_ID: face.id, ORIGIN: origin, protocol.COST: cost, protocol.FLAGS: flags}
        if protocol.EXPIRATION in given:
            body[protocol.EXPIRATION] = given.number(protocol.EXPIRATION)
            expiry = now + body[protocol.EXPIRATION] / 1000
        fib.register(prefix, Registration(face, origin, cost, flags, expiry))
        if face.server:
            self._tables.routes.lost.on_found(face.server, None, fib.prefixes_of(face))
        return element(NAME, prefix) + numbers(body)

    def unregister(self, given: Parameters, source: Face, now: float) -> bytes:
        prefix, origin = _prefix(given, source), given.number(ORIGIN, 0)
        face_id = given.number(FACE_ID, 0) or source.id
        if face := self._tables.faces.by_id.get(face_id):
            self._tables.fib.unregister(prefix, face, origin)
        return element(NAME, prefix) + numbers({FACE_ID: face_id, ORIGIN: origin})

    def set_strategy(self, given: Parameters, source: Face, now: float) -> bytes:
        prefix, choices = _prefix(given, source), self._tables.choices
        wanted = given.name(protocol.STRATEGY)
        rest = wanted[len(protocol.STRATEGIES) :] if wanted.startswith(protocol.STRATEGIES) else b""
        parts = [(kind, rest[start:end]) for kind, start, end in elements(rest)]
        strategy = self._strategies.get(parts[0][1].decode(errors="replace")) if parts else None
        versions = (read_number(v) if kind == names.VERSION else math.inf for kind, v in parts[1:2])
        if strategy is None or max(versions, default=0) > strategy.VERSION:
            raise Refused(404, f"Strategy not registered; there are {', '.join(self._strategies)}")
        if parts[2:]:
            raise Refused(409, "Strategies take no parameters here")
        if len(choices.local) >= MAX_CHOICES and prefix not in choices.local:
            raise Refused(503, f"The limit of {MAX_CHOICES} strategy choices is reached")
        choices.choose(prefix, strategy.NAME)
        return element(NAME, prefix) + protocol.strategy_element(strategy.NAME, strategy.VERSION)

    def unset_strategy(self, given: Parameters, source: Face, now: float) -> bytes:
        if not (prefix := _prefix(given, source)):
            raise Refused(400, "The root prefix must have a strategy")
        self._tables.choices.choose(prefix, None)
        return element(NAME, prefix)

    def erase(self, given: Parameters, source: Face, now: float) -> bytes:
        prefix, most = _prefix(given, source), given.number(COUNT) if COUNT in given else None
        if most == 0:
            raise Refused(400, "Count must be positive")
        return element(NAME, prefix) + number(COUNT, self._tables.store.erase(prefix, most))


def _prefix(given: Parameters, source: Face) -> bytes:
    prefix = given.name()
    if len(prefix) > 1000 or len(names.prefixes(prefix)) > 33:
        raise Refused(414, "The prefix is too long")
    if source.clearance and prefix.startswith(source.clearance.hidden):
        raise Refused(403, "The prefix is private: use the router's trusted socket")
    return prefix
