"""Which content servers there are: a server says who it is, and a client asks whom to list."""

from math import inf

from ndnweave.faces.face import Face
from ndnweave.router.forwarder import Forwarder
from ndnweave.router.management.protocol import answer
from ndnweave.wire import listing, names
from ndnweave.wire.packets import MAX_PACKET, Interest, Reason, make_data

_STARTING_SECONDS = 0.8
"""For which clients wait after a start. Servers dial at least twice a second."""
_MOST_WAITING = 1_000
"""As many as there can be faces."""


class Directory:
    """Answers both. A client takes a name that no server covers for absent, so a router that
    cannot know yet says that instead."""

    def __init__(self, forwarder: Forwarder) -> None:
        self._forwarder, self._tables = forwarder, forwarder.tables
        self._ready_at = -inf
        self._waiting: list[tuple[Face, Interest]] = []

    def on_start(self, now: float, *, has_broker: bool) -> None:
        self._ready_at, self._tables.fib.awaits_controller = now + _STARTING_SECONDS, has_broker

    def on_interest(self, face: Face, interest: Interest, now: float) -> None:
        if interest.prefix == names.SERVER:
            server = names.split(interest.name)[1].decode(errors="replace")
            if 0 < len(server) <= 64:
                self._tables.routes.add_server(server, face)
                answer(face, interest, make_data(interest.name, b""))
        elif now >= self._ready_at:
            self._list(face, interest)
        elif len(self._waiting) < _MOST_WAITING:
            self._waiting.append((face, interest))

    def on_face_down(self, face: Face, now: float) -> None:
        routes = self._tables.routes
        if face.server and routes.servers.get(face.server) is face:
            routes.lost.on_lost(face.server, None, self._tables.fib.prefixes_of(face), now)
            routes.remove_server(face)

    def tick(self, now: float) -> None:
        while self._waiting and now >= self._ready_at:
            self._list(*self._waiting.pop())

    def _list(self, face: Face, interest: Interest) -> None:
        tables, servers = self._tables, self._servers(face, interest.name[len(names.SERVERS) :])
        fib, is_told = tables.fib, not tables.fib.awaits_controller
        if not (servers or (is_told and (tables.routes.has_prefixes or fib.rib or fib.remote))):
            self._forwarder.send_nack(face, interest, Reason.NONE)
        elif (
            len(data := make_data(interest.name, listing.encode_servers(servers))) > MAX_PACKET - 50
        ):
            self._forwarder.send_nack(face, interest, Reason.CONGESTION)
        else:
            answer(face, interest, data)

    def _servers(self, reader: Face, folder: bytes) -> dict[bytes, bool]:
        """Those that may have something in a folder, and whether each can be reached."""
        routes = self._tables.routes
        local = {
            server: (tuple(self._tables.fib.prefixes_of(face)), True)
            for server, face in routes.servers.items()
            if server not in routes.empty_servers
        }
        lost = {s: (tuple(prefixes), False) for s, prefixes in routes.lost.prefixes().items()}
        servers = ((routes.remote_servers or lost) | local).items()
        return {
            server.encode(): is_up
            for server, (own, is_up) in servers
            if names.overlaps(folder, own)
            and (folder.startswith(own) or any(map(reader.may_see, own)))
        }
