"""The status datasets that `nfdc` and `pynfdc` read. The numbers are NFD's TLV types."""

import math
import time
from collections.abc import Iterable
from importlib.metadata import version

from ndnweave.faces.face import Counters, Face
from ndnweave.router.forwarder import Forwarder
from ndnweave.router.management import protocol
from ndnweave.router.management.protocol import COST, FACE_ID, FLAGS, LOCAL_URI, ORIGIN, numbers
from ndnweave.router.state import State
from ndnweave.router.tables.choices import DEFAULT
from ndnweave.router.tables.fib import Registration
from ndnweave.wire.packets import MAX_PACKET, NAME
from ndnweave.wire.tlv import Malformed, element, fields

_ENTRY, _RECORD, _CHANNEL, _SCHEME, _FILTER = 128, 129, 130, 131, 150
_ROUTING_ORIGIN = 128


def build(
    request: str, argument: bytes, forwarder: Forwarder, reader: Face, started: float, now: float
) -> bytes | None:
    """None for a dataset that there is not."""
    tables, sees = forwarder.tables, reader.may_see
    match request:
        case "status/general":
            return _general(forwarder, started)
        case "faces/list":
            return b"".join(element(_ENTRY, _face(face)) for face in tables.faces)
        case "faces/query":
            return _query(tables, argument)
        case "faces/channels":
            uris = map(protocol.canonical, tables.faces.channels)
            return b"".join(element(_CHANNEL, element(LOCAL_URI, uri)) for uri in uris)
        case "fib/list":
            listed = _routes(tables).items()
            return b"".join(_entry(p, _next_hops(routes)) for p, routes in listed if sees(p))
        case "rib/list":
            listed = _routes(tables).items()
            return b"".join(_entry(p, (_route(r, now) for r in rs)) for p, rs in listed if sees(p))
        case "cs/info":
            store = tables.store
            counts = {131: store.capacity // MAX_PACKET, FLAGS: 3, 135: len(store.entries)}
            return element(_ENTRY, numbers(counts | {129: store.hits, 130: store.misses}))
        case "strategy-choice/list":
            named = forwarder.dispatch.named
            chosen = (c for c in ({b"": DEFAULT} | tables.choices.effective).items() if sees(c[0]))
            full = {name: protocol.strategy_element(name, s.VERSION) for name, s in named.items()}
            return b"".join(element(_ENTRY, element(NAME, p) + full[name]) for p, name in chosen)
    return None


def _packets(counters: Counters) -> bytes:
    incoming = {144: counters.in_interests, 145: counters.in_data, 151: counters.in_nacks}
    outgoing = {146: counters.out_interests, 147: counters.out_data, 152: counters.out_nacks}
    return numbers(incoming | outgoing)


def _general(forwarder: Forwarder, started: float) -> bytes:
    tables = forwarder.tables
    prefixes = len(_routes(tables))
    times = {129: int(started * 1000), 130: int(time.time() * 1000)}
    sizes = {131: prefixes, 132: prefixes, 133: len(forwarder.pit), 134: 0}
    return (
        element(128, f"ndnweave {version('ndnweave')}".encode())
        + numbers(times | sizes | {135: len(tables.store.entries)})
        + _packets(tables.faces.total())
        + numbers({153: forwarder.satisfied, 154: forwarder.unsatisfied})
    )


def _face(face: Face) -> bytes:
    counters = face.counters
    sizes = {148: counters.in_bytes, 149: counters.out_bytes, FLAGS: protocol.CONGESTION_MARKING}
    head = protocol.properties(face) + numbers({protocol.MTU: face.transport.mtu})
    return head + _packets(counters) + numbers(sizes)


def _query(tables: State, argument: bytes) -> bytes:
    if _FILTER not in fields(argument):
        raise Malformed("the query has no filter")
    wanted = fields(fields(argument)[_FILTER])

    def matches(status: dict[int, bytes], kind: int, value: bytes) -> bool:
        if kind == _SCHEME:
            return any(status[end].startswith(value + b":") for end in (protocol.URI, LOCAL_URI))
        return status.get(kind) == value

    return b"".join(
        element(_ENTRY, status)
        for status in map(_face, tables.faces)
        if all(matches(fields(status), kind, value) for kind, value in wanted.items())
    )


def _routes(tables: State) -> dict[bytes, list[Registration]]:
    """Registered routes, then the controller's. The cost of one of those is its rank."""
    routes, links = dict(tables.fib.rib), tables.links.faces
    for prefix, neighbours in tables.fib.remote.items():
        for rank, neighbour in enumerate(neighbours):
            if neighbour in links:
                learned = Registration(links[neighbour], _ROUTING_ORIGIN, rank)
                routes[prefix] = [*routes.get(prefix, ()), learned]
    return routes


def _next_hops(routes: list[Registration]) -> list[bytes]:
    costs: dict[int, int] = {}
    for route in routes:
        costs.setdefault(route.face.id, route.cost)
    return [numbers({FACE_ID: face_id, COST: cost}) for face_id, cost in costs.items()]


def _route(route: Registration, now: float) -> bytes:
    values = {FACE_ID: route.face.id, ORIGIN: route.origin, COST: route.cost, FLAGS: route.flags}
    if math.isfinite(route.expiry):
        values[protocol.EXPIRATION] = min(max(0, int((route.expiry - now) * 1000)), 1 << 62)
    return numbers(values)


def _entry(prefix: bytes, records: Iterable[bytes]) -> bytes:
    return element(_ENTRY, element(NAME, prefix) + b"".join(element(_RECORD, r) for r in records))
