"""What a router's cache gives a client on its own host: whole generations, in large frames.

The questions are Interests. Each answer is a frame, which only a stream can carry, since it is
larger than any NDN packet. docs/protocol.md has the formats.
"""

import struct
from collections.abc import Sequence
from typing import NamedTuple

from ndnweave.wire import names
from ndnweave.wire.packets import Data
from ndnweave.wire.tlv import Malformed

FRAME, HEAD_BYTES, MOST_FRAME_BYTES = 200, 6, 20 << 20
"""A TLV type, the bytes of that and of the length, and room for the largest signed metadata."""
_HEAD = struct.Struct("!BBIH")  # the type, 254 and the length, as in TLV; then the name's length
RUN_BYTES, MOST_GENERATIONS = 1 << 20, 255
"""Of one run. Larger ones no longer fit the processor's cache."""
DIGEST_BYTES = 32
UNVERIFIED = bytes(DIGEST_BYTES)

PREFIX = names.LOCALHOP + names.generic(b"ndnweave") + names.generic(b"cache")
CURRENT, SIGNED, RUN = (PREFIX + names.generic(kind) for kind in (b"current", b"signed", b"run"))

Parts = Sequence[bytes | memoryview]


class Run(NamedTuple):
    """Consecutive generations."""

    is_whole: bool
    """Whether the cache has all of their version."""
    digests: bytes
    """For each, the one that the cache has verified it against, or zeros."""
    plain: memoryview

    @property
    def generations(self) -> int:
        return len(self.digests) // DIGEST_BYTES


def run_name(versioned: bytes, first: int, count: int) -> bytes:
    return b"%b%b%c\1%c%b" % (RUN, versioned, names.SEQUENCE, count, names.segment(first))


def encode_run(is_whole: bool, digests: Sequence[bytes], plains: Parts) -> Parts:
    return b"%c%c%b" % (is_whole, len(digests), b"".join(digests)), *plains


def decode_run(content: memoryview) -> Run:
    """Nothing at all is a run of none."""
    end = 2 + DIGEST_BYTES * content[1] if len(content) > 1 else 0
    return Run(any(content[:1]), bytes(content[2:end]), content[end:])


def frame(name: bytes, parts: Parts) -> Parts:
    size = _HEAD.size - HEAD_BYTES + len(name) + sum(map(len, parts))
    return _HEAD.pack(FRAME, 254, size, len(name)) + name, *parts


def size_at(stream: bytes | bytearray | memoryview, at: int) -> int:
    """Of the frame that starts there, whose first `HEAD_BYTES` have come."""
    size: int = HEAD_BYTES + int.from_bytes(stream[at + 2 : at + HEAD_BYTES])
    if not _HEAD.size <= size <= MOST_FRAME_BYTES:
        raise Malformed(f"a frame of {size} bytes")
    return size


def unframed(wire: bytes) -> Data:
    """As if it were a Data packet."""
    end = min(_HEAD.size + _HEAD.unpack_from(wire)[3], len(wire))
    return Data(wire, bytes(wire[_HEAD.size : end]), end, len(wire))
