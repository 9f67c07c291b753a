"""NDNLPv2 fragmentation, for links whose datagrams are smaller than a packet."""

from dataclasses import dataclass, field

from ndnweave.wire.packets import FRAG_COUNT, FRAG_INDEX, FRAGMENT, LP_PACKET, MAX_PACKET, SEQUENCE
from ndnweave.wire.tlv import Malformed, element, elements, fields, header, number, read_number

MIN_MTU = 128
MAX_FRAGMENTS = 400
MAX_PARTIAL = 8
"""Packets in reassembly on one face. One more pushes out the oldest."""
TIMEOUT = 0.5
_OVERHEAD = 4 + 10 + 4 + 4 + 4  # the link packet, Sequence, FragIndex, FragCount and Fragment


def _split(wire: bytes) -> tuple[bytes, bytes]:
    """The link headers of a packet that are not about fragmentation, and what it carries."""
    if wire[0] != LP_PACKET:
        return b"", wire
    headers, carried, at = b"", b"", header(wire, 0)[1]
    for kind, start, end in elements(wire, at):
        if kind == FRAGMENT:
            carried = wire[start:end]
        elif kind not in (SEQUENCE, FRAG_INDEX, FRAG_COUNT):
            headers += wire[at:end]
        at = end
    return headers, carried


class Fragmenter:
    def __init__(self, mtu: int, sequence: int) -> None:
        self._mtu, self._sequence = mtu, sequence

    def datagrams(self, wire: bytes) -> list[bytes]:
        """The first fragment has the packet's link headers."""
        if len(wire) <= self._mtu:
            return [wire]
        headers, carried = _split(wire)
        room = self._mtu - _OVERHEAD
        first = room - len(headers)
        parts = [
            carried[:first],
            *(carried[at : at + room] for at in range(first, len(carried), room)),
        ]
        datagrams = []
        for index, part in enumerate(parts):
            self._sequence = (self._sequence + 1) % (1 << 64)
            place = element(SEQUENCE, self._sequence.to_bytes(8)) + number(FRAG_INDEX, index)
            place += number(FRAG_COUNT, len(parts))
            datagrams.append(
                element(LP_PACKET, place + headers * (not index) + element(FRAGMENT, part))
            )
        return datagrams


@dataclass
class _Partial:
    count: int
    since: float
    headers: bytes = b""
    parts: dict[int, bytes] = field(default_factory=dict)


class Reassembler:
    def __init__(self) -> None:
        self._partial: dict[int, _Partial] = {}

    def add(self, datagram: bytes, now: float) -> bytes | None:
        """The packet that a datagram is or completes."""
        if not 0 < len(datagram) <= MAX_PACKET + 100:
            raise Malformed(f"a datagram of {len(datagram)} bytes")
        if datagram[0] != LP_PACKET:
            return datagram
        found = fields(fields(datagram)[LP_PACKET])
        count, index = (
            read_number(found.get(FRAG_COUNT, b"\1")),
            read_number(found.get(FRAG_INDEX, b"\0")),
        )
        if count == 1 and index == 0:
            return datagram
        if not index < count <= MAX_FRAGMENTS or len(found.get(SEQUENCE, b"")) != 8:
            raise Malformed("a fragment that does not say where it belongs")
        key = (int.from_bytes(found[SEQUENCE]) - index) % (1 << 64)
        partial = self._partial.get(key)
        if partial is None or partial.count != count or now - partial.since > TIMEOUT:
            partial = self._partial[key] = _Partial(count, now)
            if len(self._partial) > MAX_PARTIAL:
                del self._partial[next(iter(self._partial))]
        headers, partial.parts[index] = _split(datagram)
        if index == 0:
            partial.headers = headers
        if sum(map(len, (partial.headers, *partial.parts.values()))) > MAX_PACKET:
            del self._partial[key]
            raise Malformed(f"fragments of more than {MAX_PACKET} bytes")
        if len(partial.parts) < count:
            return None
        del self._partial[key]
        whole = b"".join(partial.parts[at] for at in range(count))
        return (
            element(LP_PACKET, partial.headers + element(FRAGMENT, whole))
            if partial.headers
            else whole
        )
