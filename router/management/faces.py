"""Commands that create, change and destroy faces."""

from collections.abc import Callable
from dataclasses import replace
from ipaddress import ip_address

from ndnweave.errors import BadInput, cause_of
from ndnweave.faces.face import Face, Persistency
from ndnweave.faces.uri import FaceUri
from ndnweave.router.links.outgoing import OutgoingFace, Owner
from ndnweave.router.management import protocol
from ndnweave.router.management.protocol import FACE_ID, MTU, PERSISTENCY, Parameters, Refused
from ndnweave.router.tables.faces import MAX_FACES, FaceTable
from ndnweave.wire.fragments import MIN_MTU
from ndnweave.wire.packets import MAX_PACKET
from ndnweave.wire.tlv import number

_MOST_WAITING = 64
"""Commands that wait for a connection. Each may hold a socket."""
_FLAGS = {1: "Local fields are", 2: "Link reliability is", 4: "Turning congestion marks off is"}

Reply = Callable[[bytes | Refused], None]


class FaceCommands:
    """The handlers of NFD's commands for faces."""

    def __init__(
        self, faces: FaceTable, owner: Owner, dial: Callable[[OutgoingFace], None]
    ) -> None:
        self._faces, self._owner, self._dial = faces, owner, dial
        self._waiting: dict[FaceUri, list[Reply]] = {}
        """The commands that wait for a connection to each address."""

    def create(self, given: Parameters, reply: Reply) -> None:
        """The reply comes once the face is there, or cannot be."""
        address, persistency = _address(given), given.number(PERSISTENCY, Persistency.PERSISTENT)
        mtu = min(given.number(MTU, 0), MAX_PACKET)
        if persistency not in (Persistency.PERSISTENT, Persistency.PERMANENT):
            raise Refused(406, "A face that is created must be persistent or permanent")
        if protocol.LOCAL_URI in given:
            raise Refused(406, "A face's local address cannot be chosen")
        if MTU in given and (mtu < MIN_MTU or not (address.udp or mtu == MAX_PACKET)):
            raise Refused(406, f"Only UDP faces take an MTU, of at least {MIN_MTU}")
        _check_flags(given, 406)
        for known in self._faces:
            if known.uri == str(address):
                raise Refused(409, "Face with remote URI already exists", _created(known))
        if self._faces.is_full:
            raise Refused(503, f"The limit of {MAX_FACES} faces is reached")
        if sum(map(len, self._waiting.values())) >= _MOST_WAITING:
            raise Refused(503, f"{_MOST_WAITING} faces are being created already")
        self._waiting.setdefault(address, []).append(reply)
        if len(self._waiting[address]) == 1:
            self._open(address, Persistency(persistency), mtu)

    def update(self, given: Parameters, source: Face, now: float) -> bytes:
        face = self._faces.by_id.get(given.number(FACE_ID, 0) or source.id)
        if face is None:
            raise Refused(404, "Specified face does not exist")
        _check_flags(given, 409)
        if min(given.number(MTU, face.transport.mtu), MAX_PACKET) != face.transport.mtu:
            raise Refused(409, "A face keeps the MTU that it was created with")
        wanted = given.number(PERSISTENCY, face.persistency)
        if wanted != face.persistency:
            can_stay = isinstance(face, OutgoingFace) or face.uri.startswith("udp:")
            if not can_stay or wanted not in (Persistency.PERSISTENT, Persistency.PERMANENT):
                raise Refused(409, "This face cannot have that persistency")
            face.persistency = Persistency(wanted)
        return number(FACE_ID, face.id) + _settings(face)

    def destroy(self, given: Parameters, source: Face, now: float) -> bytes:
        if face := self._faces.by_id.get(face_id := given.number(FACE_ID)):
            face.close()
        return number(FACE_ID, face_id)

    def _open(self, address: FaceUri, persistency: Persistency, mtu: int) -> None:
        def finish(result: bytes | Refused) -> None:
            for reply in self._waiting.pop(address):
                reply(result)

        def on_failure(error: Exception) -> None:
            if not face.id:
                face.close()
                cause = cause_of(error) if isinstance(error, OSError) else error
                finish(Refused(504, f"Cannot connect to {address}: {cause}"))

        face = OutgoingFace(self._owner, address, persistency, lambda: finish(_created(face)))
        face.mtu_limit, face.patient, face.on_failure = mtu, True, on_failure
        self._dial(face)


def _address(given: Parameters) -> FaceUri:
    text = given.text(protocol.URI)
    if not text.startswith(("tcp", "udp")) and "://" in text:
        raise Refused(406, "Unsupported protocol: faces are created over TCP or UDP")
    try:
        address = FaceUri.parse(text)
        host = ip_address(address.host)
    except (BadInput, ValueError):
        raise Refused(400, "Non-canonical remote URI: it needs an IP address and a port") from None
    if host.is_multicast or host.is_unspecified or not address.port:
        raise Refused(406, "A face needs the address of one host, and a port")
    return replace(address, host=str(host))


def _check_flags(given: Parameters, code: int) -> None:
    flags, mask = given.number(protocol.FLAGS, 0), given.number(protocol.MASK, 0)
    for bit, what in _FLAGS.items():
        if (flags ^ protocol.CONGESTION_MARKING) & mask & bit:
            raise Refused(code, f"{what} not supported")


def _settings(face: Face) -> bytes:
    settings = {MTU: face.transport.mtu, protocol.FLAGS: protocol.CONGESTION_MARKING}
    return protocol.numbers(settings | {PERSISTENCY: face.persistency})


def _created(face: Face) -> bytes:
    return protocol.addresses(face) + _settings(face)
