"""NFD's management protocol, for local applications: prefix registration, and status."""

import math
import time

from ndnweave.faces.face import Face
from ndnweave.router.forwarder import Forwarder
from ndnweave.router.management import datasets
from ndnweave.router.tables.faces import FaceTable
from ndnweave.router.tables.fib import CHILD_INHERIT, MAX_ROUTES, Registration
from ndnweave.wire import names
from ndnweave.wire.packets import NAME, Interest, make_data
from ndnweave.wire.tlv import Malformed, element, elements, fields, number, read_number

_RESPONSE, _STATUS_CODE, _STATUS_TEXT, _PARAMETERS = 101, 102, 103, 104
_FACE_ID, _COST, _FLAGS, _EXPIRATION, _ORIGIN = 105, 106, 108, 109, 111
_SEGMENT_BYTES = 8000
_KEPT_DATASETS = 4


class Management:
    def __init__(self, forwarder: Forwarder, faces: FaceTable) -> None:
        self._forwarder, self._faces = forwarder, faces
        self._started = time.time()
        self._version = 0
        self._datasets: dict[bytes, bytes] = {}
        """By versioned name, until their later segments have been fetched."""

    def answer(self, face: Face, interest: Interest, now: float) -> bytes:
        """The Data for an Interest under /localhost/nfd."""
        name = interest.name
        if name[: interest.last] in self._datasets:
            return self._segment(
                name[: interest.last], max(0, names.segment_of(name, interest.last))
            )
        parts = [name[start:end] for _, start, end in elements(name, len(names.MANAGEMENT))]
        request, argument = b"/".join(parts[:2]).decode(errors="replace"), b"".join(parts[2:3])
        try:
            if request in ("rib/register", "rib/unregister"):
                return _response(
                    name, *self._command(request == "rib/register", argument, face, now)
                )
            dataset = datasets.build(
                request, argument, self._forwarder, self._faces, self._started, now
            )
        except (Malformed, KeyError):
            return _response(name, 400, "Malformed command")
        if dataset is None or len(name) > 500:
            return _response(name, 501, "Not supported")
        self._version = max(self._version + 1, int(time.time() * 1000))
        base = names.versioned(name, self._version)
        self._datasets = dict([*self._datasets.items()][1 - _KEPT_DATASETS :]) | {base: dataset}
        return self._segment(base, 0)

    def _segment(self, base: bytes, index: int) -> bytes:
        dataset = self._datasets[base]
        final = names.segment(max(0, len(dataset) - 1) // _SEGMENT_BYTES)
        part = dataset[index * _SEGMENT_BYTES : (index + 1) * _SEGMENT_BYTES]
        return make_data(base + names.segment(index), part, 1, final)

    def _command(
        self, register: bool, argument: bytes, source: Face, now: float
    ) -> tuple[int, str, bytes]:
        given = fields(fields(argument)[_PARAMETERS])
        prefix, fib = given.pop(NAME), self._forwarder.fib
        if not all(0 < kind < 1 << 16 for kind in fields(prefix)):
            raise Malformed
        values = {kind: read_number(value) for kind, value in given.items()}
        face = self._faces.by_id.get(values[_FACE_ID]) if values.get(_FACE_ID) else source
        if face is None:
            return 410, "Face not found", b""
        if len(names.prefixes(prefix)) > 33 or len(prefix) > 1000:
            return 414, "The prefix is too long", b""
        origin = values.get(_ORIGIN, 0)
        body = element(NAME, prefix) + number(_FACE_ID, face.id) + number(_ORIGIN, origin)
        if not register:
            fib.unregister(prefix, face, origin)
            return 200, "Success", body
        if len(fib.rib) >= MAX_ROUTES and prefix not in fib.rib:
            return 503, f"The limit of {MAX_ROUTES} prefixes is reached", b""
        cost, flags = values.get(_COST, 0), values.get(_FLAGS, CHILD_INHERIT)
        lifetime = values.get(_EXPIRATION)
        expiry = math.inf if lifetime is None else now + lifetime / 1000
        fib.register(prefix, Registration(face, origin, cost, flags, expiry))
        body += number(_COST, cost) + number(_FLAGS, flags)
        return 200, "Success", body + (b"" if lifetime is None else number(_EXPIRATION, lifetime))


def _response(name: bytes, code: int, text: str, parameters: bytes = b"") -> bytes:
    status = number(_STATUS_CODE, code) + element(_STATUS_TEXT, text.encode())
    body = element(_PARAMETERS, parameters) if parameters else b""
    return make_data(name, element(_RESPONSE, status + body), 1)
