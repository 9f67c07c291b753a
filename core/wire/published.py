"""Tells the packets of a published content apart, and says which Interests each may answer.

All of them lie under the content's name C, so by NDN's rule any of them would satisfy an Interest
for C with CanBePrefix. But a consumer takes what it gets for what it expected:

- A segment fetcher asks for C with MustBeFresh, or for the versioned name V. It gets segment 0.
- `ndnget` and our client ask for C/32=metadata. They get the metadata, which holds the name V.
- Without MustBeFresh, C may be asked by python-ndn's tools, which expect metadata, or by a segment
  fetcher. The pointer suits both: it holds the name V, and is named as a segment past the last,
  from which a fetcher takes only the version.
"""

from contextlib import suppress
from enum import Enum, auto

from ndnweave.coding.layout import SYMBOL_BYTES, Layout
from ndnweave.wire import names
from ndnweave.wire.manifest import Manifest
from ndnweave.wire.packets import NAME, Data, Interest, make_data
from ndnweave.wire.tlv import Malformed, element, elements, fields, number, read_number

METADATA_FRESHNESS = 0.01
"""Seconds. Short, so that no forwarder's store hides a new version."""
SEGMENT_FRESHNESS = 10.0
"""As `ndnserve` has it. A version's segments never change."""
_MANIFEST, _MOST_EMBEDDED = 136, 6000
"""A TLV type, and the bytes of a manifest that fit in its metadata's packet."""
_MODIFIED, _MAX_AGE = 138, 140
POINTER = names.segment(0xFFFF_FFFF)


class Form(Enum):
    """Which of our servers' packets a Data is."""

    METADATA = auto()
    POINTER = auto()
    MANIFEST = auto()
    SEGMENT = auto()
    SYMBOL = auto()


_FORMS = {  # by whether a version follows the content's name, the keyword, and the freshness
    (False, names.METADATA, METADATA_FRESHNESS): Form.METADATA,
    (True, b"", METADATA_FRESHNESS): Form.POINTER,
    (True, names.MANIFEST, 0.0): Form.MANIFEST,
    (True, b"", SEGMENT_FRESHNESS): Form.SEGMENT,
}


def metadata_content(
    versioned: bytes, described: Manifest, modified: int | None = None, max_age: float | None = None
) -> bytes:
    """The versioned name, and to spare a round trip the manifest, or else the layout in it."""
    is_small = len(described.wire) <= _MOST_EMBEDDED
    start = element(_MANIFEST, described.wire[: None if is_small else 32])
    dated = b"" if modified is None else number(_MODIFIED, modified)
    lasting = b"" if max_age is None else number(_MAX_AGE, int(max_age * 1000))
    return element(NAME, versioned) + start + dated + lasting


def max_age_in(metadata: Data) -> float | None:
    """Seconds after which to ask again, where the server hears of no change by itself."""
    with suppress(Malformed, KeyError):
        return read_number(fields(bytes(metadata.content))[_MAX_AGE]) / 1000
    return None


def modified_in(metadata: Data) -> int | None:
    """The file's modification time, in microseconds since 1970. Older servers give none."""
    with suppress(Malformed, KeyError):
        return read_number(fields(bytes(metadata.content))[_MODIFIED])
    return None


def manifest_in(metadata: Data) -> bytes:
    """Empty if the metadata has none of it."""
    with suppress(Malformed):
        return fields(bytes(metadata.content)).get(_MANIFEST, b"")
    return b""


def last_segment(layout: Layout) -> int:
    return max(0, layout.size - 1) // SYMBOL_BYTES


def plain_segment(name: bytes, layout: Layout, generation: bytes, index: int) -> bytes:
    """The Data for a plain segment, from the bytes of its generation."""
    start = index % layout.chunks * SYMBOL_BYTES
    part, final = generation[start : start + SYMBOL_BYTES], names.segment(last_segment(layout))
    return make_data(name, part, SEGMENT_FRESHNESS, final, ours=True)


def form_of(data: Data) -> Form | None:
    """None for Data that no ndnweave server or router made."""
    if data.chunks:
        return Form.SYMBOL
    if not data.tagged or len(data.name) > names.MAX_NAME:
        return None
    request = _request(data)
    return _FORMS.get((bool(request.versioned), request.kind, data.freshness))


def may_answer(data: Data, interest: Interest, *, is_taken: bool) -> bool:
    """Whether Data suits an Interest for a shorter name. `is_taken`: a longer one asked for it."""
    form = form_of(data)
    if form is None:
        return True
    request = _request(data)
    is_bare = interest.name == request.content
    if form is Form.METADATA:  # it may also come in place of the pointer
        is_meant = len(interest.name) > len(request.content)
        return is_meant or (is_bare and not interest.must_be_fresh and not is_taken)
    if form is Form.POINTER:
        return is_bare and not interest.must_be_fresh
    return data.name == request.versioned + names.segment(0) and (
        interest.name == request.versioned or (is_bare and interest.must_be_fresh)
    )


def _request(data: Data) -> names.Request:
    ends = [0, 0, *(end for _, _, end in elements(data.name))]
    return names.request_of(data.name[: ends[-2]])
