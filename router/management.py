"""NFD's `rib/register` and `rib/unregister` commands, by which servers attach."""

from ndnweave.faces.face import Face
from ndnweave.router.fib import Fib
from ndnweave.wire import names
from ndnweave.wire.packets import NAME, Interest, make_data
from ndnweave.wire.tlv import Malformed, element, elements, fields, number

_RESPONSE, _STATUS_CODE, _STATUS_TEXT, _PARAMETERS = 101, 102, 103, 104


def answer(fib: Fib, face: Face, interest: Interest) -> bytes:
    """Carry out a command from a local face, and return the Data that reports on it."""

    def response(code: int, text: bytes, body: bytes = b"") -> bytes:
        status = number(_STATUS_CODE, code) + element(_STATUS_TEXT, text)
        return make_data(interest.name, element(_RESPONSE, status + body))

    parts = [interest.name[start:end] for _, start, end in elements(interest.name, len(names.RIB))]
    actions = {b"register": fib.register, b"unregister": fib.unregister}
    if len(parts) < 2 or parts[0] not in actions:
        return response(501, b"Not supported")
    try:
        prefix = fields(fields(parts[1])[_PARAMETERS])[NAME]
        fields(prefix)
    except (Malformed, KeyError):
        return response(400, b"Malformed command")
    actions[parts[0]](prefix, face)
    return response(200, b"OK", parts[1])
