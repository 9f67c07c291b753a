"""The elements of NFD's management protocol, and what all of its modules encode alike."""

from collections.abc import Mapping

from ndnweave.faces.face import Face
from ndnweave.wire import names
from ndnweave.wire.packets import NAME, Interest, on_link
from ndnweave.wire.tlv import Malformed, element, elements, fields, number, read_number

RESPONSE, STATUS_CODE, STATUS_TEXT, PARAMETERS = 101, 102, 103, 104
FACE_ID, COST, STRATEGY, FLAGS, EXPIRATION = 105, 106, 107, 108, 109
ORIGIN, MASK, URI = 111, 112, 114
LOCAL_URI, COUNT, SCOPE, PERSISTENCY, LINK_TYPE, MTU = 129, 132, 132, 133, 134, 137

CONGESTION_MARKING = 4
"""The one face flag that is set here."""
STRATEGIES = names.MANAGEMENT + names.generic(b"strategy")


class Refused(Exception):
    """A command was not carried out."""

    def __init__(self, code: int, text: str, body: bytes = b"") -> None:
        self.code, self.text, self.body = code, text, body


class Parameters:
    """A command's ControlParameters. One that is required and missing raises `Malformed`."""

    def __init__(self, component: bytes) -> None:
        self._given = fields(_required(fields(component), PARAMETERS))

    def __contains__(self, kind: int) -> bool:
        return kind in self._given

    def number(self, kind: int, default: int | None = None) -> int:
        if default is not None and kind not in self._given:
            return default
        return read_number(_required(self._given, kind))

    def text(self, kind: int) -> str:
        return _required(self._given, kind).decode(errors="replace")

    def name(self, within: int | None = None) -> bytes:
        name = _required(fields(_required(self._given, within)) if within else self._given, NAME)
        if not all(0 < kind < 1 << 16 for kind, _, _ in elements(name)):
            raise Malformed("a name component of an invalid type")
        return name


def _required(given: Mapping[int, bytes], kind: int) -> bytes:
    if kind not in given:
        raise Malformed(f"element {kind} is missing")
    return given[kind]


def numbers(values: Mapping[int, int]) -> bytes:
    return b"".join(number(kind, value) for kind, value in values.items())


def canonical(uri: str) -> bytes:
    """In NFD's canonical form, which names the IP version."""
    scheme, _, rest = uri.partition("://")
    if scheme in ("tcp", "udp"):
        scheme += "6" if rest.startswith("[") else "4"
    return f"{scheme}://{rest}".encode(errors="replace")


def addresses(face: Face) -> bytes:
    remote, local = canonical(face.uri), canonical(face.transport.local_uri)
    return number(FACE_ID, face.id) + element(URI, remote) + element(LOCAL_URI, local)


def properties(face: Face) -> bytes:
    """How a face's status and its events begin. All faces are point-to-point."""
    kinds = {SCOPE: face.local, PERSISTENCY: face.persistency, LINK_TYPE: 0}
    return addresses(face) + numbers(kinds)


def strategy_element(name: str, version: int) -> bytes:
    full_name = names.versioned(STRATEGIES + names.generic(name.encode()), version)
    return element(STRATEGY, element(NAME, full_name))


def answer(face: Face, interest: Interest, data: bytes) -> None:
    face.counters.out_data += face.send(on_link(data, interest.token))
