"""Decodes packets. A C scanner does the common ones, and leaves the rest to `decode`."""

from collections.abc import Callable, Iterator
from contextlib import suppress

from ndnweave.wire import names
from ndnweave.wire import packets as types
from ndnweave.wire.packets import Data, Interest, Nack, Packet, Selector
from ndnweave.wire.tlv import Buffer, Malformed, element, elements, fields, header, read_number

_OLD_DELEGATION = 31

Scan = Callable[[Buffer, int, int], tuple[list[Packet | bytes], int]]


def scan_in_python(stream: Buffer, at: int, most: int) -> tuple[list[Packet | bytes], int]:
    """Cut up to `most` whole packets from a stream, and say where the next one starts.

    The C scanner returns those that it could decode as packets. Raises `Malformed` if the first
    packet has a header after which the stream cannot be followed.
    """
    found: list[Packet | bytes] = []
    while at < len(stream) and len(found) < most:
        known = stream[at] in (types.INTEREST, types.DATA, types.LP_PACKET)
        if known and at + 1 == len(stream):
            break
        _, start, end = header(stream, at) if known else (0, 0, 0)
        if not known or (start <= len(stream) and end - at > types.MAX_PACKET):
            if found:
                break
            raise Malformed("a packet of unknown type, or of more than 8,800 bytes")
        if end > len(stream):
            break
        found.append(bytes(stream[at:end]))
        at = end
    return found, at


scan: Scan = scan_in_python
with suppress(ImportError):  # the coding kernel warns when there was no compiler
    from ndnweave.wire import _scan

    _scan.use(Interest, Data, Malformed)
    scan = _scan.scan


def decode(wire: bytes) -> Packet | None:
    """Decode one whole packet; None for a link packet that carries nothing."""
    try:
        kind, start, end = header(wire, 0)
        if end != len(wire):
            raise Malformed("the packet's length is wrong")
        if kind == types.DATA:
            return _data(wire, start)
        if kind == types.INTEREST:
            return _interest(wire, start)
    except IndexError:
        raise Malformed("the packet is cut short") from None
    if kind == types.LP_PACKET:
        return _link_packet(fields(wire[start:]))
    raise Malformed(f"unknown packet type {kind}")


def decode_data(wire: bytes) -> Data:
    """Decode again a Data packet that has been decoded before."""
    (packet,), _ = scan(wire, 0, 1)
    return packet if type(packet) is Data else _data(wire, header(wire, 0)[1])


def edited(interest: Interest, wire: bytes) -> Interest:
    """The Interest that `wire` is, with the link headers of the one that it was made from."""
    changed = _interest(wire, header(wire, 0)[1])
    changed.token, changed.marked = interest.token, interest.marked
    return changed


def _name(wire: bytes, at: int) -> tuple[bytes, int, int]:
    """The name at `at`, where its last component starts, and where the name ends in `wire`."""
    kind, start, end = header(wire, at)
    if kind != types.NAME or end > len(wire):
        raise Malformed("the packet does not start with a name")
    last = at = start
    while at < end:
        last = at
        kind, _, at = header(wire, at)
        if not 0 < kind < 1 << 16:
            raise Malformed(f"name component of type {kind}")
    if at != end:
        raise Malformed("a component overruns its name")
    return wire[start:end], last - start, end


def _interest(wire: bytes, at: int) -> Interest:
    name, last, at = _name(wire, at)
    if not name:
        raise Malformed("an Interest with an empty name")
    interest = Interest(wire, name, name[:last], names.segment_of(name, last))
    if name[last] == names.IMPLICIT_DIGEST:
        interest.selectors = Selector.DIGEST
    for kind, start, end in elements(wire, at):
        if kind == types.NONCE and end - start == 4:
            interest.nonce = wire[start:end]
        elif kind == types.LIFETIME:
            interest.lifetime = read_number(wire[start:end]) / 1000
        elif kind == types.CAN_BE_PREFIX:
            interest.selectors |= Selector.CAN_BE_PREFIX
        elif kind == types.MUST_BE_FRESH:
            interest.selectors |= Selector.MUST_BE_FRESH
        elif kind == types.HOP_LIMIT and end - start == 1:
            interest.hop_limit_at = start
        elif kind == types.FORWARDING_HINT:
            interest.hints = tuple(_hints(wire[start:end]))
        else:
            _skip(kind)
    interest.unusual = name.startswith(names.SCOPES) or bool(
        interest.hints or interest.hop_limit_at or not interest.nonce
    )
    return interest


def _hints(wire: bytes) -> Iterator[bytes]:
    """The names of a ForwardingHint. Older libraries put each in a Delegation."""
    at = 0
    for kind, start, end in elements(wire):
        if kind == types.NAME:
            yield _name(wire[at:end], 0)[0]
        elif kind == _OLD_DELEGATION:
            name = fields(wire[start:end]).get(types.NAME)
            if name is None:
                raise Malformed("a delegation without a name")
            yield _name(element(types.NAME, name), 0)[0]
        else:
            _skip(kind)
        at = end


def _data(wire: bytes, at: int) -> Data:
    name, last, at = _name(wire, at)
    data, signature_parts = Data(wire, name, scoped=name.startswith(names.SCOPES)), 0
    for kind, start, end in elements(wire, at):
        if kind == types.CONTENT:
            data.start, data.end = start, end
        elif kind == types.META_INFO:
            for field, first, stop in elements(wire, start, end):
                if field == types.CHUNKS and stop - first == 1:
                    data.chunks, data.tagged = wire[first], not wire[first]
                elif field == types.FRESHNESS:
                    data.freshness = read_number(wire[first:stop]) / 1000
        elif kind == types.SIGNATURE_INFO + signature_parts <= types.SIGNATURE_VALUE:
            signature_parts += 1
        else:
            _skip(kind)
    if signature_parts != 2:
        raise Malformed("Data without a signature")
    if data.chunks and not (data.chunks < data.end - data.start and names.is_symbol(name[:last])):
        data.chunks = 0
    return data


def _carried(fragment: bytes) -> Packet | None:
    found, end = scan(fragment, 0, 1) if len(fragment) <= types.MAX_PACKET else ([], 0)
    if end == len(fragment) and not isinstance(found[0], bytes):
        return found[0]
    return decode(fragment)


def _link_packet(headers: dict[int, bytes]) -> Packet | None:
    for kind in headers:
        if not (kind in _LINK_HEADERS or (800 <= kind <= 959 and kind % 4 == 0)):
            raise Malformed(f"link header {kind} is unknown and may not be ignored")
    if read_number(headers.get(types.FRAG_COUNT, b"\1")) != 1:
        raise Malformed("a fragment on a stream")
    if not (fragment := headers.get(types.FRAGMENT)):
        return None
    packet = _carried(fragment) if fragment[0] in (types.INTEREST, types.DATA) else None
    if not isinstance(packet, Interest | Data):
        raise Malformed("a link packet must carry an Interest or Data")
    packet.marked = any(headers.get(types.CONGESTION_MARK, b""))
    packet.path_header = headers.get(types.PATH_HEADER, b"")
    if isinstance(packet, Data):
        if types.NACK in headers:
            raise Malformed("a Nack must carry an Interest")
        packet.no_cache = types.CACHE_POLICY in headers
        return packet
    if types.NACK in headers:
        return Nack(packet, read_number(fields(headers[types.NACK]).get(types.NACK_REASON, b"\0")))
    packet.is_reminder = types.REMINDER in headers
    packet.unusual |= packet.is_reminder
    packet.token = headers.get(types.PIT_TOKEN, b"")
    if len(packet.token) > 32:
        raise Malformed("a PIT token of more than 32 bytes")
    return packet


_FRAGMENT_HEADERS = types.SEQUENCE, types.FRAG_INDEX, types.FRAG_COUNT
_LINK_HEADERS = types.FRAGMENT, types.PIT_TOKEN, *_FRAGMENT_HEADERS


def _skip(kind: int) -> None:
    if kind < 32 or kind & 1:
        raise Malformed(f"unexpected critical element {kind}")
