"""NDN packets, with no more of them than forwarding needs, and how to encode them.

A name is the value of its Name element, as bytes, so that it is a dictionary key as it stands.
"""

import math
import struct
from dataclasses import dataclass
from enum import IntEnum
from hashlib import sha256

from ndnweave.wire.tlv import Malformed, element, elements, fields, header, number, var_number

MAX_PACKET = 8800
DEFAULT_LIFETIME = 4.0

INTEREST, DATA, NAME = 5, 6, 7
NONCE, LIFETIME, MUST_BE_FRESH, FORWARDING_HINT, CAN_BE_PREFIX, HOP_LIMIT = 10, 12, 18, 30, 33, 34
META_INFO, CONTENT, SIGNATURE_INFO, SIGNATURE_VALUE = 20, 21, 22, 23
FRESHNESS, FINAL_BLOCK, KEY_LOCATOR = 25, 26, 28
CHUNKS = 128
"""In MetaInfo: the length of the GEV that starts the Content, or 0 if there is none. Other
applications may use this type too, so it counts only under the names that our servers use."""

LP_PACKET, FRAGMENT, SEQUENCE, FRAG_INDEX, FRAG_COUNT, PIT_TOKEN = 100, 80, 81, 82, 83, 98
NACK, NACK_REASON, CACHE_POLICY, CONGESTION_MARK = 800, 801, 820, 832
REMINDER, MISSING = 944, 948
"""Link headers of our own, which others ignore: see `reminder`, and `faces/repair.py`."""
PATH_HEADER = 952
"""A link header of our own, which others ignore. It tells of the path so far."""

_DIGEST_INFO = bytes.fromhex("16031b0100")  # SignatureInfo: DigestSha256
_DIGEST_HEADER = bytes((SIGNATURE_VALUE, 32))
_NO_CACHE = element(CACHE_POLICY, number(CACHE_POLICY + 1, 1))
_SHORT_HEADS = [bytes((INTEREST, size + 8, NAME, size)) for size in range(245)]
"""Of an Interest with only a name and a nonce, by the name's length."""
_MARK = number(CONGESTION_MARK, 1)


class Reason(IntEnum):
    """Why an Interest was refused."""

    NONE = 0
    CONGESTION = 50
    WORKING = 51
    """Our own: the server is waiting for its origin, which is getting on. Ask again."""
    DUPLICATE = 100
    NO_ROUTE = 150
    # Our own, for private names. Others take a reason that they do not know for `NONE`.
    NO_TOKEN = 201
    WRONG_TOKEN = 202
    EXPIRED_TOKEN = 203
    REVOKED_TOKEN = 204
    OTHER_TOKEN = 205


class Selector:
    """The bits of `Interest.selectors`: what decides, besides the name, which Data will do."""

    CAN_BE_PREFIX, MUST_BE_FRESH, DIGEST = 1, 2, 4


# _scan.c fills in Interest and Data by the names of their fields.


@dataclass(slots=True)
class Interest:
    """An Interest's bytes, with the fields that forwarding reads."""

    wire: bytes
    name: bytes
    prefix: bytes
    """The name less its last component."""
    segment: int = -1
    """The number in the last component, or -1 if that is not a segment."""
    nonce: bytes = b""
    lifetime: float = DEFAULT_LIFETIME
    selectors: int = 0
    hints: tuple[bytes, ...] = ()
    """The names in its ForwardingHint."""
    hop_limit_at: int = 0
    """Where the HopLimit's byte is in `wire`; 0 if there is none."""
    token: bytes = b""
    marked: bool = False
    unusual: bool = False
    """Whether it has a scoped name, hints, a HopLimit or no nonce, or is a reminder."""

    # A router fills these in, and then keeps the Interest as a record in its PIT.
    local_only: bool = False
    """Whether scope or HopLimit keep it on this host."""
    time: float = 0.0
    expiry: float = 0.0
    weight: int = 0
    """Its share of the PIT's limits."""
    path_header: bytes = b""
    is_reminder: bool = False

    @property
    def can_be_prefix(self) -> bool:
        return bool(self.selectors & Selector.CAN_BE_PREFIX)

    @property
    def must_be_fresh(self) -> bool:
        return bool(self.selectors & Selector.MUST_BE_FRESH)


@dataclass(slots=True)
class Data:
    """A Data packet's bytes, with where its content lies in them."""

    wire: bytes
    name: bytes
    start: int = 0
    end: int = 0
    """The Content's value lies from `start` to `end` in `wire`."""
    chunks: int = 0
    """The length of the GEV that starts the content; 0 when this is no coded symbol."""
    tagged: bool = False
    """Whether MetaInfo has a `CHUNKS` of 0. That alone does not make it a server's packet."""
    freshness: float = 0.0
    marked: bool = False
    no_cache: bool = False
    scoped: bool = False
    """Whether its name is under /localhost or /localhop."""
    path_header: bytes = b""

    @property
    def content(self) -> memoryview:
        return memoryview(self.wire)[self.start : self.end]

    @property
    def payload(self) -> int:
        """The bytes of content, less the GEV."""
        return self.end - self.start - self.chunks

    @property
    def final(self) -> bytes:
        """The last segment's name component, or empty."""
        return _field_in(self.wire, META_INFO, FINAL_BLOCK)

    def is_damaged(self) -> bool:
        """Whether it has a DigestSha256 signature, and that is wrong."""
        wire = self.wire
        if wire[-39:-32] != _DIGEST_INFO + _DIGEST_HEADER:
            return False
        return sha256(memoryview(wire)[header(wire, 0)[1] : -34]).digest() != wire[-32:]


@dataclass(slots=True)
class Nack:
    """An Interest that has come back refused."""

    interest: Interest
    reason: int


Packet = Interest | Data | Nack


def signer_of(wire: bytes) -> bytes:
    """The key locator of the Data packet that `wire` starts with; empty if no key signed it."""
    try:
        return _field_in(wire[: header(wire, 0)[2]], SIGNATURE_INFO, KEY_LOCATOR)
    except Malformed:
        return b""


def _field_in(data: bytes, outer: int, inner: int) -> bytes:
    for kind, start, end in elements(data, header(data, 0)[1]):
        if kind == outer:
            return fields(data[start:end]).get(inner, b"")
    return b""


def make_interest(
    name: bytes, nonce: bytes, lifetime: float = DEFAULT_LIFETIME, *, discover: bool = False
) -> bytes:
    """Encode an Interest. With `discover`, it asks for fresh Data under `name`."""
    size = len(name)
    if size < 245 and lifetime == DEFAULT_LIFETIME and not discover:
        return b"".join((_SHORT_HEADS[size], name, b"\x0a\x04", nonce))
    body = element(NAME, name)
    if discover:
        body += bytes((CAN_BE_PREFIX, 0, MUST_BE_FRESH, 0))
    body += element(NONCE, nonce)
    if lifetime != DEFAULT_LIFETIME:
        body += number(LIFETIME, round(lifetime * 1000))
    return element(INTEREST, body)


def with_nonce(interest: bytes, nonce: bytes) -> bytes:
    """An Interest that came without a nonce, with one in its place."""
    start = at = header(interest, 0)[1]
    for kind, _, end in elements(interest, start):
        if kind in (NAME, CAN_BE_PREFIX, MUST_BE_FRESH, FORWARDING_HINT):
            at = end
    return element(INTEREST, interest[start:at] + element(NONCE, nonce) + interest[at:])


def without_hints(interest: bytes) -> bytes:
    """An Interest with its ForwardingHint taken out."""
    at, kept = header(interest, 0)[1], b""
    for kind, _, end in elements(interest, at):
        kept, at = kept + interest[at:end] * (kind != FORWARDING_HINT), end
    return element(INTEREST, kept)


def make_data(
    name: bytes, content: bytes, freshness: float = 0, final: bytes = b"", *, ours: bool = False
) -> bytes:
    """Encode a plain Data packet. `final` is the last segment's name component."""
    meta = number(FRESHNESS, round(freshness * 1000)) if freshness else b""
    if final:
        meta += element(FINAL_BLOCK, final)
    if ours:
        meta += number(CHUNKS, 0)
    return _signed(element(NAME, name) + element(META_INFO, meta), content)


def make_coded(name: bytes, symbol: bytes | memoryview, chunks: int) -> bytes:
    """Encode a Data packet that carries a coded symbol."""
    return _signed(element(NAME, name) + b"\x14\x03\x80\x01%c" % chunks, symbol)


def coded_data(name: bytes, symbol: bytes | memoryview, chunks: int) -> Data:
    wire = make_coded(name, symbol, chunks)
    end = len(wire) - len(_DIGEST_INFO) - 34
    return Data(wire, name, end - len(symbol), end, chunks)


def make_nack(interest: bytes, reason: int, token: bytes = b"") -> bytes:
    """Encode the refusal of an Interest."""
    refusal = element(NACK, number(NACK_REASON, reason) if reason else b"")
    return _link_packet(token, refusal, interest)


def write_metric(value: float) -> bytes:
    """For the header `PATH_HEADER`."""
    return struct.pack("!f", min(value, 1e30) if value < math.inf else value)


def read_metric(path_header: bytes) -> float:
    """0 if there is none."""
    value: float = struct.unpack("!f", path_header)[0] if len(path_header) == 4 else 0.0
    return value if value > 0 else 0.0


def reminder(interest: bytes) -> bytes:
    """An Interest again, on a link that has lost neither it nor its answer. If it is no longer
    pending at the other end, the answer is on its way."""
    return _link_packet(b"", element(REMINDER, b""), interest)


def on_link(
    wire: bytes,
    token: bytes = b"",
    marked: bool = False,
    no_cache: bool = False,
    path_header: bytes = b"",
) -> bytes:
    """A packet with NDNLPv2 headers. The hints are left off where they do not fit."""
    hints = _NO_CACHE * no_cache + _MARK * marked
    hints += path_header and element(PATH_HEADER, path_header)
    if len(wire) + len(hints) + len(token) > MAX_PACKET - 10:
        hints = b""
    return _link_packet(token, hints, wire) if token or hints else wire


def _link_packet(token: bytes, headers: bytes, wire: bytes) -> bytes:
    if token:
        headers = element(PIT_TOKEN, token) + headers
    return element(LP_PACKET, headers + element(FRAGMENT, wire))


def _signed(head: bytes, content: bytes | memoryview) -> bytes:
    head = b"%b\x15%b" % (head, var_number(len(content)))
    digest = sha256(head)
    digest.update(content)
    digest.update(_DIGEST_INFO)
    size = var_number(len(head) + len(content) + 39)
    return b"".join((b"\x06", size, head, content, _DIGEST_INFO, _DIGEST_HEADER, digest.digest()))
