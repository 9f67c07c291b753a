"""NDNLPv2 fragmentation, for links whose datagrams are smaller than a packet."""

from dataclasses import dataclass, field

from cachetools import FIFOCache

from ndnweave.wire.packets import FRAG_COUNT, FRAG_INDEX, FRAGMENT, LP_PACKET, MAX_PACKET, SEQUENCE
from ndnweave.wire.tlv import Malformed, element, elements, fields, header, number, read_number

MIN_MTU = 128
"""Leaves room for a payload beside the link headers."""
MAX_FRAGMENTS = 400
"""Of one packet, as in NFD."""
MAX_PARTIAL = 8
"""Packets in reassembly on one face. One more pushes out the oldest."""
TIMEOUT = 0.5
"""For which a packet waits for its fragments, as in NFD."""
_NUMBER_BYTES = 4 + 10 + 4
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
    """Cuts packets into numbered datagrams that fit an MTU."""

    def __init__(self, mtu: int, sequence: int) -> None:
        self.mtu, self.next = mtu, sequence

    def datagrams(self, wire: bytes, *, numbered: bool = False) -> list[bytes]:
        """The first fragment has the packet's link headers. With `numbered`, a packet that fits has
        a Sequence too, and an empty one makes a datagram with nothing else."""
        if numbered and len(wire) <= self.mtu - _NUMBER_BYTES:
            is_bare = wire and wire[0] != LP_PACKET
            rest = element(FRAGMENT, wire) if is_bare else wire and wire[header(wire, 0)[1] :]
            return [element(LP_PACKET, self._number() + rest)]
        if len(wire) <= self.mtu and not (numbered and self.mtu < MAX_PACKET):
            return [wire]
        headers, carried = _split(wire)
        room = self.mtu - _OVERHEAD
        first = room - len(headers)
        parts = [carried[:first]]
        parts += (carried[at : at + room] for at in range(first, len(carried), room))
        datagrams = []
        for index, part in enumerate(parts):
            place = self._number() + number(FRAG_INDEX, index)
            place += number(FRAG_COUNT, len(parts))
            fragment = headers * (not index) + element(FRAGMENT, part)
            datagrams.append(element(LP_PACKET, place + fragment))
        return datagrams

    def _number(self) -> bytes:
        self.next += 1
        return b"\x51\x08" + ((self.next - 1) % (1 << 64)).to_bytes(8)


def sequence_of(datagram: bytes) -> int | None:
    """Of a link packet that starts with one."""
    at = 2 if datagram[1:2] < b"\xfd" else 4
    has_sequence = datagram[at : at + 2] == b"\x51\x08"
    return int.from_bytes(datagram[at + 2 : at + 10]) if has_sequence else None


@dataclass
class _Partial:
    """The fragments of one packet that have come so far."""

    count: int
    since: float
    headers: bytes = b""
    parts: dict[int, bytes] = field(default_factory=dict)


class Reassembler:
    """Puts packets together from their fragments, in bounded memory."""

    def __init__(self) -> None:
        self._partial = FIFOCache[int, _Partial](MAX_PARTIAL)
        self.most, self._timeout = MAX_PARTIAL, TIMEOUT

    def resize(self, most: int, timeout: float) -> None:
        before, self._partial = self._partial, FIFOCache(most)
        self._partial.update(before)
        self.most, self._timeout = most, timeout

    def add(self, datagram: bytes, now: float) -> bytes | None:
        """The packet that a datagram is or completes."""
        if not 0 < len(datagram) <= MAX_PACKET + 100:
            raise Malformed(f"a datagram of {len(datagram)} bytes")
        if datagram[0] != LP_PACKET:
            return datagram
        found = fields(fields(datagram)[LP_PACKET])
        count = read_number(found.get(FRAG_COUNT, b"\1"))
        index = read_number(found.get(FRAG_INDEX, b"\0"))
        if count == 1 and index == 0:
            return datagram
        if not index < count <= MAX_FRAGMENTS or len(found.get(SEQUENCE, b"")) != 8:
            raise Malformed("a fragment that does not say where it belongs")
        key = (int.from_bytes(found[SEQUENCE]) - index) % (1 << 64)
        partial = self._partial.get(key)
        if partial is None or partial.count != count or now - partial.since > self._timeout:
            partial = self._partial[key] = _Partial(count, now)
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
        headers = partial.headers
        return element(LP_PACKET, headers + element(FRAGMENT, whole)) if headers else whole
