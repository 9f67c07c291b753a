"""A thin codec for the hot path: NDN packet format 0.3 and NDNLPv2.

A name is the value of its Name element, as bytes, so that it is a dictionary key as it stands.
"""

from dataclasses import dataclass
from enum import IntEnum
from hashlib import sha256

from ndnweave.wire.tlv import Malformed, element, elements, header, number, read_number, var_number

MAX_PACKET = 8800
DEFAULT_LIFETIME = 4.0

INTEREST, DATA, NAME, LP_PACKET = 5, 6, 7, 100
_NONCE, _LIFETIME, _MUST_BE_FRESH, _CAN_BE_PREFIX = 10, 12, 18, 33
_FORWARDING_HINT = 30
_META_INFO, _CONTENT, _SIGNATURE_INFO, _SIGNATURE_VALUE = 20, 21, 22, 23
_FRESHNESS, _FINAL_BLOCK = 25, 26
_CHUNKS = 128  # ours, in MetaInfo: the Content is a coded symbol whose GEV has this length
_FRAGMENT, _FRAG_COUNT, _NACK, _NACK_REASON = 80, 83, 800, 801

_DIGEST_INFO = bytes.fromhex("16031b0100")  # SignatureInfo: DigestSha256
_DIGEST_HEADER = bytes((_SIGNATURE_VALUE, 32))


class Reason(IntEnum):
    """Why an Interest was refused."""

    NONE = 0
    CONGESTION = 50
    DUPLICATE = 100
    NO_ROUTE = 150


@dataclass(slots=True)
class Interest:
    wire: bytes
    name: bytes
    last: int
    """Where the last component starts in `name`."""
    nonce: bytes
    lifetime: float
    can_be_prefix: bool


@dataclass(slots=True)
class Data:
    wire: bytes
    name: bytes
    content: memoryview
    chunks: int
    """The length of the GEV that starts `content`; 0 when this is no coded symbol."""
    final: bytes
    """The last segment's name component, or empty."""


@dataclass(slots=True)
class Nack:
    interest: Interest
    reason: int


def make_interest(
    name: bytes, nonce: bytes, lifetime: float = DEFAULT_LIFETIME, *, discover: bool = False
) -> bytes:
    """Encode an Interest. With `discover`, it asks for fresh Data under `name`."""
    body = element(NAME, name)
    if discover:
        body += bytes((_CAN_BE_PREFIX, 0, _MUST_BE_FRESH, 0))
    body += b"\x0a\x04" + nonce
    if lifetime != DEFAULT_LIFETIME:
        body += number(_LIFETIME, round(lifetime * 1000))
    return element(INTEREST, body)


def make_data(name: bytes, content: bytes, freshness: float = 0, final: bytes = b"") -> bytes:
    """Encode a plain Data packet. `final` is the last segment's name component."""
    meta = number(_FRESHNESS, round(freshness * 1000)) if freshness else b""
    if final:
        meta += element(_FINAL_BLOCK, final)
    return _signed(element(NAME, name) + element(_META_INFO, meta), content)


def make_coded(name: bytes, symbol: bytes | memoryview, chunks: int) -> bytes:
    """Encode a Data packet that carries a coded symbol."""
    return _signed(element(NAME, name) + bytes((_META_INFO, 3, _CHUNKS, 1, chunks)), symbol)


def make_nack(interest: bytes, reason: int) -> bytes:
    """Encode the refusal of an Interest."""
    refusal = element(_NACK, number(_NACK_REASON, reason) if reason else b"")
    return element(LP_PACKET, refusal + element(_FRAGMENT, interest))


def _signed(head: bytes, content: bytes | memoryview) -> bytes:
    covered = b"".join((head, b"\x15", var_number(len(content)), content, _DIGEST_INFO))
    digest = sha256(covered).digest()
    return b"".join((b"\x06", var_number(len(covered) + 34), covered, _DIGEST_HEADER, digest))


def decode(wire: bytes) -> Interest | Data | Nack | None:
    """Decode one whole packet; None for a link packet that carries nothing."""
    try:
        kind, start, end = header(wire, 0)
        if end != len(wire):
            raise Malformed("the packet's length is wrong")
        if kind == DATA:
            return _data(wire, start)
        if kind == INTEREST:
            return _interest(wire, start)
    except IndexError:
        raise Malformed("the packet is cut short") from None
    if kind == LP_PACKET:
        return _link_packet(wire, start)
    raise Malformed(f"unknown packet type {kind}")


def _name(wire: bytes, at: int) -> tuple[bytes, int, int]:
    """The name at `at`, where its last component starts, and where the name ends in `wire`."""
    kind, start, end = header(wire, at)
    if kind != NAME or end > len(wire):
        raise Malformed("the packet does not start with a name")
    last = at = start
    while at < end:
        last = at
        length = wire[at + 1]
        if length < 253 > wire[at] > 0:
            at += 2 + length
        else:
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
    interest = Interest(wire, name, last, b"", DEFAULT_LIFETIME, False)
    for kind, start, end in elements(wire, at):
        if kind == _NONCE:
            if end - start != 4:
                raise Malformed("a nonce must have 4 bytes")
            interest.nonce = wire[start:end]
        elif kind == _LIFETIME:
            interest.lifetime = read_number(wire[start:end]) / 1000
        elif kind == _CAN_BE_PREFIX:
            interest.can_be_prefix = True
        elif kind not in (_MUST_BE_FRESH, _FORWARDING_HINT):
            _skip(kind)
    return interest


def _data(wire: bytes, at: int) -> Data:
    name, _, at = _name(wire, at)
    content_start = content_end = chunks = signature_parts = 0
    final = b""
    for kind, start, end in elements(wire, at):
        if kind == _CONTENT:
            content_start, content_end = start, end
        elif kind == _META_INFO:
            for field, first, stop in elements(wire, start, end):
                if field == _CHUNKS and stop - first == 1:
                    chunks = wire[first]
                elif field == _FINAL_BLOCK:
                    final = wire[first:stop]
        elif kind == _SIGNATURE_INFO + signature_parts <= _SIGNATURE_VALUE:
            signature_parts += 1
        else:
            _skip(kind)
    if signature_parts != 2:
        raise Malformed("Data without a signature")
    content = memoryview(wire)[content_start:content_end]
    return Data(wire, name, content, chunks if chunks < len(content) else 0, final)


def _link_packet(wire: bytes, at: int) -> Interest | Data | Nack | None:
    fragment, reason = b"", None
    for kind, start, end in elements(wire, at):
        if kind == _FRAGMENT:
            fragment = wire[start:end]
        elif kind == _FRAG_COUNT and read_number(wire[start:end]) != 1:
            raise Malformed("a fragment on a stream")
        elif kind == _NACK:
            reason = 0
            for field, first, stop in elements(wire, start, end):
                if field == _NACK_REASON:
                    reason = read_number(wire[first:stop])
    if not fragment:
        return None
    if fragment[0] not in (INTEREST, DATA):
        raise Malformed("a link packet must carry an Interest or Data")
    packet = decode(fragment)
    if reason is None:
        return packet
    if not isinstance(packet, Interest):
        raise Malformed("a Nack must carry an Interest")
    return Nack(packet, reason)


def _skip(kind: int) -> None:
    if kind < 32 or kind & 1:
        raise Malformed(f"unexpected critical element {kind}")
