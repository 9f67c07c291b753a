"""The status datasets that `nfdc` and `pynfdc` read. The numbers are NFD's TLV types."""

import math
import time
from importlib.metadata import version

from ndnweave.faces.face import Counters, Face
from ndnweave.router.forwarder import Forwarder
from ndnweave.router.tables.faces import FaceTable
from ndnweave.router.tables.fib import Fib, Registration
from ndnweave.wire import names
from ndnweave.wire.packets import MAX_PACKET, NAME
from ndnweave.wire.tlv import element, fields, number

_FACE_ID, _COST, _FLAGS, _EXPIRATION, _ORIGIN, _URI = 105, 106, 108, 109, 111, 114
_ENTRY, _LOCAL_URI, _SCHEME, _FILTER = 128, 129, 131, 150
_ROUTING_ORIGIN = 128
_STRATEGY = "/localhost/nfd/strategy/best-route/v=5"


def build(
    request: str,
    argument: bytes,
    forwarder: Forwarder,
    faces: FaceTable,
    started: float,
    now: float,
) -> bytes | None:
    """None for a dataset that there is not."""
    match request:
        case "status/general":
            return _general(forwarder, faces.total(), started)
        case "faces/list":
            return b"".join(element(_ENTRY, _face(face)) for face in faces)
        case "faces/query":
            return _query(faces, fields(fields(argument)[_FILTER]))
        case "faces/channels":
            return b"".join(element(130, element(_LOCAL_URI, _uri(uri))) for uri in faces.channels)
        case "fib/list" | "rib/list":
            return _routes(forwarder, now if request == "rib/list" else None)
        case "cs/info":
            store = forwarder.store
            counts = {131: store.capacity // MAX_PACKET, _FLAGS: 3, 135: len(store.entries)}
            return element(_ENTRY, _numbers(counts | {129: store.hits, 130: store.misses}))
        case "strategy-choice/list":
            strategy = element(107, element(NAME, names.parse_any(_STRATEGY)))
            return element(_ENTRY, element(NAME, b"") + strategy)
    return None


def _numbers(values: dict[int, int]) -> bytes:
    return b"".join(number(kind, value) for kind, value in values.items())


def _packets(counters: Counters) -> bytes:
    incoming = {144: counters.in_interests, 145: counters.in_data, 151: counters.in_nacks}
    outgoing = {146: counters.out_interests, 147: counters.out_data, 152: counters.out_nacks}
    return _numbers(incoming | outgoing)


def _general(forwarder: Forwarder, total: Counters, started: float) -> bytes:
    prefixes = len(_all_routes(forwarder.fib, forwarder.links.faces))
    times = {129: int(started * 1000), 130: int(time.time() * 1000)}
    sizes = {131: prefixes, 132: prefixes, 133: len(forwarder.pit), 134: 0}
    return (
        element(128, f"ndnweave {version('ndnweave')}".encode())
        + _numbers(times | sizes | {135: len(forwarder.store.entries)})
        + _packets(total)
        + _numbers({153: forwarder.satisfied, 154: forwarder.pit.unsatisfied})
    )


def _uri(uri: str) -> bytes:
    """In NFD's canonical form, which names the IP version."""
    scheme, _, rest = uri.partition("://")
    if scheme in ("tcp", "udp"):
        scheme += "6" if rest.startswith("[") else "4"
    return f"{scheme}://{rest}".encode()


def _face(face: Face) -> bytes:
    on_demand, permanent, point_to_point = 1, 2, 0
    kind = {132: face.local, 133: permanent if face.dialled else on_demand, 134: point_to_point}
    return (
        number(_FACE_ID, face.id)
        + element(_URI, _uri(face.uri))
        + element(_LOCAL_URI, _uri(face.local_uri))
        + _numbers(kind | {137: face.mtu})
        + _packets(face.counters)
        + _numbers({148: face.counters.in_bytes, 149: face.counters.out_bytes, _FLAGS: 4})
    )


def _query(faces: FaceTable, wanted: dict[int, bytes]) -> bytes:
    def matches(status: dict[int, bytes], kind: int, value: bytes) -> bool:
        if kind == _SCHEME:
            return any(status[end].startswith(value + b":") for end in (_URI, _LOCAL_URI))
        return status.get(kind) == value

    return b"".join(
        element(_ENTRY, status)
        for status in map(_face, faces)
        if all(matches(fields(status), kind, value) for kind, value in wanted.items())
    )


def _all_routes(fib: Fib, links: dict[str, Face]) -> dict[bytes, list[Registration]]:
    routes = dict(fib.rib)
    for prefix, neighbour in fib.remote.items():
        if neighbour in links:
            routes[prefix] = [
                *routes.get(prefix, ()),
                Registration(links[neighbour], _ROUTING_ORIGIN),
            ]
    return routes


def _routes(forwarder: Forwarder, now: float | None) -> bytes:
    """The RIB at a time, or with None the FIB."""

    def record(route: Registration) -> bytes:
        if now is None:
            return _numbers({_FACE_ID: route.face.id, _COST: route.cost})
        values = {
            _FACE_ID: route.face.id,
            _ORIGIN: route.origin,
            _COST: route.cost,
            _FLAGS: route.flags,
        }
        if math.isfinite(route.expiry):
            values[_EXPIRATION] = min(max(0, int((route.expiry - now) * 1000)), 1 << 62)
        return _numbers(values)

    return b"".join(
        element(_ENTRY, element(NAME, prefix) + b"".join(element(129, record(r)) for r in routes))
        for prefix, routes in _all_routes(forwarder.fib, forwarder.links.faces).items()
    )
