"""NFD's `rib/register` and `rib/unregister` commands, by which servers attach."""

from ndn.encoding import DecodeError, Name

from ndnweave.faces.face import Face
from ndnweave.router.fib import Fib
from ndnweave.wire import names
from ndnweave.wire.packets import Interest, make_data
from ndnweave.wire.tlv import element, elements

_CONTROL_RESPONSE = 101


def answer(fib: Fib, face: Face, interest: Interest) -> bytes:
    """Carry out a command from a local face, and return the Data that reports on it."""
    from ndn.app_support import nfd_mgmt  # slow to import, and most routers never need it

    def response(code: int, text: str, parameters: object = None) -> bytes:
        reply = nfd_mgmt.ControlResponse()
        reply.status_code, reply.status_text, reply.body = code, text, parameters
        return make_data(interest.name, element(_CONTROL_RESPONSE, bytes(reply.encode())))

    parts = [interest.name[start:end] for _, start, end in elements(interest.name, len(names.RIB))]
    actions = {b"register": fib.register, b"unregister": fib.unregister}
    if len(parts) < 2 or parts[0] not in actions:
        return response(501, "Not supported")
    try:
        parameters = nfd_mgmt.ControlParameters.parse(parts[1]).cp
        prefix = b"".join(Name.normalize(parameters.name))
    except (DecodeError, ValueError, IndexError, TypeError, AttributeError):
        return response(400, "Malformed command")
    actions[parts[0]](prefix, face)
    return response(200, "OK", parameters)
