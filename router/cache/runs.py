"""Whole generations and current metadata, for clients on the router's own host."""

from collections.abc import Callable
from itertools import takewhile
from typing import NamedTuple

from ndnweave.router.cache.rows import Rows
from ndnweave.wire import local
from ndnweave.wire.published import max_age_in
from ndnweave.wire.tlv import header

_SMALL_BYTES = 128_000
"""Of a content that is sent unasked. A reader of a range wastes at most one generation."""


class Answer(NamedTuple):
    """The content of a frame, and what the router counts of it."""

    parts: local.Parts = ()
    versioned: bytes = b""
    generations: range = range(0)
    chunks: int = 0
    payload: int = 0
    is_complete: bool = False
    """Whether it has all of a content."""
    expires: bool = False
    """Whether its metadata is current only for as long as that says."""


def run(
    rows: Rows, versioned: bytes, first: int, count: int, is_plan_only: bool, by_place: bool = False
) -> Answer:
    """As far as the generations are whole. Those that go by their place are read and checked
    too, so the reader finds them in the kernel's cache."""
    digests, plains, size = list[bytes](), list[local.Piece](), 0
    most, wanted = local.PLACED_BYTES if by_place else local.RUN_BYTES, range(first, first + count)
    for view, digest, place in rows.plains(versioned, wanted, is_plan_only=is_plan_only):
        digests.append(digest or local.UNVERIFIED)
        plains.append(place if by_place and place else view)
        if (size := size + len(view)) >= most:
            break
    version = rows.index.version(versioned) if plains else None
    chunks = version.layout.chunks if version else 0
    parts = local.encode_run(bool(version and version.whole >= chunks), digests, plains)
    return Answer(parts, versioned, range(first, first + len(plains)), chunks, size)


def current(
    rows: Rows, content: bytes, period: int, is_plan_only: Callable[[bytes], bool]
) -> Answer:
    """Its first packet, and a small one's bytes."""
    version = rows.metadata.current(content, period)
    if not (version and (signed := rows.metadata.of(version))):
        return Answer()
    packet, layout = signed.wire[: header(signed.wire, 0)[2]], version.layout
    count = layout.generations * (layout.size <= _SMALL_BYTES)
    answer = run(rows, version.name, 0, count, is_plan_only(version.name))
    is_complete, expires = answer.payload == layout.size, max_age_in(signed.metadata) is not None
    return Answer((packet, *answer.parts), *answer[1:5], is_complete, expires)


def pages(rows: Rows, versioned: bytes, first: int, count: int) -> Answer:
    """Of a paged manifest, up to the first that is not here."""
    found = (rows.metadata.page(versioned, number) for number in range(first, first + count))
    return Answer([packet for packet in takewhile(bool, found) if packet])


def signed(rows: Rows, versioned: bytes) -> Answer:
    version = rows.index.version(versioned)
    found = rows.metadata.of(version) if version else None
    return Answer([found.wire] if found else ())
