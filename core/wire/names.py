"""The names of contents and of everything under them. docs/protocol.md lists the forms."""

import re
import struct
from functools import lru_cache
from itertools import islice
from typing import Any, NamedTuple
from urllib.parse import quote_from_bytes, unquote_to_bytes

from ndnweave.errors import BadInput
from ndnweave.wire.packets import NAME
from ndnweave.wire.tlv import element, elements, header, number

# With the longest names and GEV, a coded Data packet still has fewer than 8,800 bytes.
MAX_CONTENT_NAME = 400
MAX_ROUTER_NAME = 100
"""Bytes. A router's name is part of packets' names and of topics."""
MAX_NAME = 600
"""No name under a content is longer."""
MAX_DEPTH = 256
"""Components. It bounds the work for one name."""

IMPLICIT_DIGEST = 1
GENERIC, KEYWORD, SEGMENT, VERSION, SEQUENCE = 8, 32, 50, 54, 58

METADATA = element(KEYWORD, b"metadata")
MANIFEST = element(KEYWORD, b"manifest")
CODED = element(KEYWORD, b"coded")
SYMBOL = element(KEYWORD, b"symbol")
GEV = element(KEYWORD, b"gev")
RANDOM = element(KEYWORD, b"random")
HOLDERS = element(KEYWORD, b"holders")
HOLDING = element(KEYWORD, b"holding")
DESCRIPTION = element(KEYWORD, b"description")
HELD = element(KEYWORD, b"held")

LISTING = element(GENERIC, b"/")
"""Follows a folder's name in that of its listing. No file can be called so."""

_PLAIN = re.compile(r"(/\.*[A-Za-z0-9_~-][A-Za-z0-9._~-]*)+")
_TYPED = re.compile(r"(\d+|v|seg|seq|t|off|sha256digest|params-sha256)=")


def generic(value: bytes) -> bytes:
    return element(GENERIC, value)


def segment(index: int) -> bytes:
    if 256 <= index < 65536:
        return b"\x32\x02" + index.to_bytes(2)
    return number(SEGMENT, index)


def versioned(content: bytes, version: int) -> bytes:
    return content + number(VERSION, version)


def coded(versioned: bytes, sequence: int) -> bytes:
    """What a client asks for, less the generation. `versioned` is a versioned name."""
    return versioned + CODED + number(SEQUENCE, sequence)


def source(versioned: bytes, sequence: int) -> bytes:
    """As `coded`, with the number in two bytes, so that a router can ask past its flow entry."""
    return versioned + CODED + element(SEQUENCE, sequence.to_bytes(2))


def of_row(versioned: bytes, gev: bytes) -> bytes:
    """What a router asks for to get the symbols with a GEV, less the generation."""
    return versioned + GEV + generic(gev)


def addressed(subject: bytes, kind: bytes, cache: bytes) -> bytes:
    """A question to one cache about a content or a version, less the segment."""
    return subject + kind + generic(cache)


def held(versioned: bytes, row: int, cache: bytes) -> bytes:
    """A numbered row from one cache, less the generation."""
    return addressed(versioned, HELD, bytes([row]) + cache)


@lru_cache(maxsize=16384)
def parse(text: str, *, may_be_root: bool = False) -> bytes:
    """The name of a content, or a prefix of such names, from its URI."""
    path = text.removeprefix("ndn:")
    if not path.startswith("/"):
        raise BadInput(f"the name {text!r} must start with '/'")
    name = b""
    for part in path.removesuffix("/").split("/")[1:]:
        value = unquote_to_bytes(part.encode(errors="surrogateescape"))
        if not value.strip(b"."):
            raise BadInput(f"the name {text!r} has a component that is empty or only dots")
        if _TYPED.match(part):
            raise BadInput(f"the name {text!r} has the typed component {part!r}; write = as %3D")
        name += generic(value)
    if not name and not may_be_root:
        raise BadInput("a content's name needs at least one component")
    if len(name) > MAX_CONTENT_NAME:
        raise BadInput(f"the name {text[:40]!r}... is longer than {MAX_CONTENT_NAME} bytes")
    if name.startswith((LOCALHOST, LOCALHOP)):
        raise BadInput(f"the name {text!r} is in a scope that NDN reserves")
    return name


def uri(name: bytes) -> str:
    """The canonical text of a name."""
    text = ""
    for kind, start, end in elements(name):
        if kind != GENERIC:
            return str(_library().to_str(element(NAME, name)))
        text += "/" + quote_from_bytes(name[start:end], "")
    return text or "/"


def canonical(text: str) -> str:
    """One spelling for all the URIs of a content's name."""
    if len(text) < 200 and _PLAIN.fullmatch(text) and not text.startswith("/localho"):
        return text
    return uri(parse(text))


def values(name: bytes) -> list[bytes]:
    """The value of each component."""
    return [name[start:end] for _, start, end in elements(name)]


def split(name: bytes) -> tuple[bytes, bytes]:
    """A name less its last component, and that component's value."""
    last = start = at = 0
    while at < len(name):
        last = at
        _, start, at = header(name, at)
    return name[:last], name[start:]


def content_of(name: bytes) -> bytes:
    """A name up to its first typed component."""
    at = 0
    while at < len(name) and name[at] == GENERIC:
        at = header(name, at)[2]
    return name[:at]


def overlaps(folder: bytes, prefixes: tuple[bytes, ...]) -> bool:
    """Whether a server with these prefixes may have something in a folder."""
    return folder.startswith(prefixes) or any(prefix.startswith(folder) for prefix in prefixes)


def is_listing(name: bytes) -> bool:
    return LISTING in content_of(name)


def is_content(name: bytes) -> bool:
    """Whether generic components make a name that `parse` would give."""
    if not 0 < len(name) <= MAX_CONTENT_NAME or name.startswith(SCOPES):
        return False
    return not (b"\x08\x00" in name or b"\x01." in name or b".." in name) or all(
        value.strip(b".") for value in values(name)
    )


@lru_cache(maxsize=4096)
def parse_any(text: str) -> bytes:
    """Any NDN name, typed components included, from its URI."""
    try:
        if not text.removeprefix("ndn:").startswith("/"):
            raise ValueError("it must start with '/'")
        return b"".join(_library().from_str(text.removeprefix("ndn:")))
    except (ValueError, IndexError, struct.error) as error:
        raise BadInput(f"{text!r} is not a name: {error}") from None


@lru_cache(maxsize=4096)
def exact_uri(name: bytes) -> str:
    """Text from which `parse_any` gives the same bytes again."""
    return str(_library().to_canonical_uri(element(NAME, name)))


def _library() -> Any:
    from ndn.encoding import Name  # slow to import, and plain names do without it

    return Name


def check_router(name: str) -> str:
    """A router's name is any printable text that is short enough."""
    if not name or not name.isprintable() or len(name.encode()) > MAX_ROUTER_NAME:
        raise BadInput(
            f"the router name {name!r} must be 1 to {MAX_ROUTER_NAME} bytes of printable text"
        )
    return name


def prefixes(name: bytes) -> list[bytes]:
    """The prefixes of a name from the longest down to the root, up to `MAX_DEPTH` components."""
    return [b"", *(name[:end] for _, _, end in islice(elements(name), MAX_DEPTH))][::-1]


def segment_of(name: bytes, last: int) -> int:
    """The number in a name's last component, or -1 if that is not a segment."""
    if name[last] != SEGMENT or name[last + 1] not in (1, 2, 4, 8):
        return -1
    return int.from_bytes(name[last + 2 :])


class Request(NamedTuple):
    """What a name, less its segment, asks of a content."""

    content: bytes
    version: int | None
    kind: bytes
    """A keyword component, such as `CODED`, or empty."""
    argument: bytes
    """The value of the component after `kind`: a sequence number, a GEV or a seed."""
    versioned: bytes
    """The versioned name, or empty."""
    sequence: int
    """-1 unless `kind` is `CODED`."""


@lru_cache(maxsize=4096)
def request_of(prefix: bytes) -> Request:
    """Split a name, less its segment. The content ends before the first typed component."""
    content_end, version, kind = 0, None, b""
    at, argument, versioned = 0, b"", b""
    for component, start, end in elements(prefix):
        if kind:
            argument = prefix[start:end]
            break
        if component == GENERIC and at == content_end:
            content_end = end
        elif component == VERSION and at == content_end:
            version, versioned = int.from_bytes(prefix[start:end]), prefix[:end]
        else:
            kind = prefix[at:end]
        at = end
    sequence = int.from_bytes(argument) if kind == CODED else -1
    return Request(prefix[:content_end], version, kind, argument, versioned, sequence)


def addressee(request: Request) -> str:
    """The cache that a question is for."""
    return request.argument[request.kind == HELD :].decode(errors="replace")


def is_symbol(prefix: bytes) -> bool:
    """Whether a name, less its generation, is that of a coded symbol."""
    if len(prefix) >= MAX_NAME:
        return False
    request = request_of(prefix)
    return bool(request.versioned) and request.kind in (CODED, SYMBOL, GEV, RANDOM, HELD)


LOCALHOST = generic(b"localhost")
LOCALHOP = generic(b"localhop")
SCOPES = LOCALHOST, LOCALHOP
HELLO = LOCALHOP + generic(b"ndnweave") + generic(b"hello")
CORRUPT = LOCALHOP + generic(b"ndnweave") + generic(b"corrupt")
SERVERS = LOCALHOP + generic(b"ndnweave") + generic(b"servers")
SERVER = LOCALHOST + generic(b"ndnweave") + generic(b"server")
TOKEN = LOCALHOST + generic(b"ndnweave") + generic(b"token")
MANAGEMENT = LOCALHOST + generic(b"nfd")
SERVER_ORIGIN = 200
"""Marks the registrations of a server whose contents the controller routes by itself."""
