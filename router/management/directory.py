"""Which content servers there are: a server says who it is, and a client asks whom to list."""

from ndnweave.faces.face import Face
from ndnweave.router.forwarder import Forwarder
from ndnweave.router.management.protocol import answer
from ndnweave.router.state import State
from ndnweave.wire import listing, names
from ndnweave.wire.packets import MAX_PACKET, Interest, Reason, make_data


def on_interest(forwarder: Forwarder, face: Face, interest: Interest) -> None:
    tables, content = forwarder.tables, b""
    if interest.prefix == names.SERVER:
        server = names.split(interest.name)[1].decode(errors="replace")
        if not 0 < len(server) <= 64:
            return None
        tables.routes.add_server(server, face)
    else:
        content = listing.encode_servers(_servers(tables, interest.name[len(names.SERVERS) :]))
    if len(data := make_data(interest.name, content)) > MAX_PACKET - 50:
        return forwarder.send_nack(face, interest, Reason.CONGESTION)
    return answer(face, interest, data)


def on_face_down(tables: State, face: Face, now: float) -> None:
    routes = tables.routes
    if face.server and routes.servers.get(face.server) is face:
        routes.lost.on_lost(face.server, None, tables.fib.prefixes_of(face), now)
        routes.remove_server(face)


def _servers(tables: State, folder: bytes) -> dict[bytes, bool]:
    """Those that may have something in a folder, and whether each can be reached."""
    local = {
        server: (tuple(tables.fib.prefixes_of(face)), True)
        for server, face in tables.routes.servers.items()
        if server not in tables.routes.empty_servers
    }
    lost = {s: (tuple(prefixes), False) for s, prefixes in tables.routes.lost.prefixes().items()}
    known = tables.routes.remote_servers or lost
    servers = (known | local).items()
    return {s.encode(): is_up for s, (own, is_up) in servers if names.overlaps(folder, own)}
