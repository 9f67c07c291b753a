"""What a router's cache gives a client on its own host: whole generations, in large frames.

The questions are Interests. Each answer is a frame, which only a stream can carry, since it is
larger than any NDN packet. docs/protocol.md has the formats.
"""

import struct
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

from ndnweave.wire import names
from ndnweave.wire.packets import Data
from ndnweave.wire.tlv import Malformed

FRAME, HEAD_BYTES, MOST_FRAME_BYTES = 200, 6, 20 << 20
"""A TLV type, the bytes of that and of the length, and room for the largest signed metadata."""
_HEAD = struct.Struct("!BBIH")  # the type, 254 and the length, as in TLV; then the name's length
_PIECE, _PLACE = struct.Struct("!IH"), struct.Struct("!Q16s")
"""A piece's size and the length of its path; and with a path, its start and its file's mark."""
RUN_BYTES, MOST_GENERATIONS = 1 << 20, 255
"""Of one run. Larger ones no longer fit the processor's cache."""
PLACED_BYTES = 4 << 20
"""Of a run that is not copied: an extent."""
FILE_MAGIC, MARK_BYTES = b"ndnweave extent\n", 16
"""An extent file starts with this and a random mark. Only who can read a file can name it."""
DIGEST_BYTES = 32
UNVERIFIED = bytes(DIGEST_BYTES)

PREFIX = names.LOCALHOP + names.generic(b"ndnweave") + names.generic(b"cache")
QUESTIONS = CURRENT, SIGNED, RUN, PLACES, PAGES = tuple(
    PREFIX + names.generic(kind) for kind in (b"current", b"signed", b"run", b"places", b"pages")
)

Parts = Sequence[bytes | memoryview]


class Place(NamedTuple):
    """Where some generations lie in one of the cache's extent files."""

    path: bytes
    mark: bytes
    start: int
    size: int


Piece = memoryview | Place
"""One or more generations."""


class Run(NamedTuple):
    """Consecutive generations."""

    is_whole: bool
    """Whether the cache has all of their version."""
    digests: bytes
    """For each, the one that the cache has verified it against, or zeros."""
    pieces: list[Piece]

    @property
    def generations(self) -> int:
        return len(self.digests) // DIGEST_BYTES


def run_name(versioned: bytes, first: int, count: int, kind: bytes = RUN) -> bytes:
    return b"%b%b%c\1%c%b" % (kind, versioned, names.SEQUENCE, count, names.segment(first))


def encode_run(is_whole: bool, digests: Sequence[bytes], pieces: Iterable[Piece]) -> Parts:
    """`pieces` has one for each generation. Neighbours are joined."""
    parts: list[bytes | memoryview] = [b"%c%c%b" % (is_whole, len(digests), b"".join(digests))]
    views, places = list[memoryview](), list[Place]()
    for piece in (*pieces, None):
        if views and not isinstance(piece, memoryview):
            parts += _PIECE.pack(sum(map(len, views)), 0), *views
            views = []
        if places and not (isinstance(piece, Place) and _adjoin(places[-1], piece)):
            (path, mark, start, _), size = places[0], sum(place.size for place in places)
            parts.append(_PIECE.pack(size, len(path)) + _PLACE.pack(start, mark) + path)
            places = []
        if isinstance(piece, Place):
            places.append(piece)
        elif piece is not None:
            views.append(piece)
    return parts


def _adjoin(one: Place, other: Place) -> bool:
    return one.path == other.path and one.start + one.size == other.start


def decode_run(content: memoryview) -> Run:
    """Nothing at all is a run of none."""
    end = 2 + DIGEST_BYTES * content[1] if len(content) > 1 else 0
    run, at = Run(any(content[:1]), bytes(content[2:end]), []), end
    with suppress(struct.error):
        while 0 < at < len(content):
            size, length = _PIECE.unpack_from(content, at)
            at += _PIECE.size
            if length:
                start, mark = _PLACE.unpack_from(content, at)
                at += _PLACE.size + length
                run.pieces.append(Place(bytes(content[at - length : at]), mark, start, size))
            else:
                run.pieces.append(content[at : (at := at + size)])
    return run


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
