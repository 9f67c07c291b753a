"""Signed metadata: the packets that say what a version is, without which its rows are of no use.

For a content, they are its metadata and its manifest. For a listing, its metadata and its segments.
"""

from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

from ndnweave.coding.layout import Layout
from ndnweave.errors import Failure
from ndnweave.wire import manifest, names
from ndnweave.wire.decoding import decode_data
from ndnweave.wire.manifest import Manifest
from ndnweave.wire.packets import NAME, Data, signer_of
from ndnweave.wire.published import manifest_in
from ndnweave.wire.tlv import Malformed, elements, fields, header


def announced(metadata: Data) -> bytes:
    """The versioned name that a metadata packet holds."""
    with suppress(Malformed):
        if (name := fields(bytes(metadata.content)).get(NAME)) and fields(name):
            return name
    raise Failure("its metadata names no version")


def segments_prefix(versioned: bytes) -> bytes:
    """Of a content's manifest, or of a listing."""
    return versioned + names.MANIFEST * (not names.is_listing(versioned))


class Assembly:
    """Puts a manifest or a listing together from its segments, which may come in any order."""

    def __init__(self, versioned: bytes, metadata: Data | None, most_bytes: int) -> None:
        self.versioned, self._metadata, self._most_bytes = versioned, metadata, most_bytes
        self.prefix = segments_prefix(versioned)
        self.signer = signer_of(metadata.wire) if metadata else b""
        self._segments: dict[int, Data] = {}
        self._start = manifest_in(metadata) if metadata else b""
        self.count: int | None = None
        """Of the segments that are needed, once that is known."""
        if manifest.is_paged(self._start):
            self.count = 0
        elif layout := manifest.layout_in(self._start):
            size = manifest.size_of(layout)
            self._expect(0 if len(self._start) == size else -(-size // manifest.SEGMENT_BYTES))

    @property
    def is_whole(self) -> bool:
        return len(self._segments) == self.count

    def add(self, index: int, segment: Data) -> None:
        if self.count is None:
            self._expect(int.from_bytes(segment.final[2:]) + 1)
        if index < (self.count or 0):
            self._segments[index] = segment

    def body(self) -> bytes:
        """The bytes of the manifest or listing, which the version vouches for."""
        body = b"".join(data.content for data in self._in_order()) or self._start
        if manifest.version_of(body) != names.request_of(self.versioned).version:
            raise Failure("the manifest does not match its version")
        return body

    def manifest(self) -> Manifest:
        try:
            return Manifest.decode(self.body())
        except Malformed as error:
            raise Failure(str(error)) from None

    def signed(self, stored: int) -> "SignedMetadata":
        self.body()
        packets = filter(None, (self._metadata, *self._in_order()))
        return SignedMetadata(self.versioned, b"".join(data.wire for data in packets), stored)

    def _in_order(self) -> list[Data]:
        return [self._segments[index] for index in sorted(self._segments)]

    def _expect(self, count: int) -> None:
        if (count - 1) * manifest.SEGMENT_BYTES > self._most_bytes:
            raise Failure(f"the manifest is larger than the limit of {self._most_bytes} bytes")
        self.count = count


@dataclass(slots=True)
class SignedMetadata:
    """A version's packets, as caches keep them and give them to each other."""

    versioned: bytes
    wire: bytes
    """The metadata's packet, then those of the segments."""
    stored: int
    """Its stamp: when a router got them from a server, or the controller's if it is protected."""
    is_protected: bool = False

    @classmethod
    def parse(cls, wire: bytes, stored: int) -> "SignedMetadata":
        """Raises `Failure` unless the packets belong together, and match their version."""
        try:
            return _assembled(wire).signed(stored)
        except (ValueError, IndexError):
            raise Failure("its packets are malformed") from None

    @property
    def metadata(self) -> Data:
        return decode_data(self.wire[: header(self.wire, 0)[2]])

    @property
    def layout(self) -> Layout | None:
        """Of a content, from the start of its manifest."""
        start = manifest_in(self.metadata) or b"".join(
            d.content for d in packets_in(self.wire)[1:2]
        )
        return None if names.is_listing(self.versioned) else manifest.layout_in(start)

    @property
    def is_paged(self) -> bool:
        return manifest.is_paged(manifest_in(self.metadata))

    @property
    def has_rows(self) -> bool:
        """Not so a listing, or an empty file."""
        return bool((layout := self.layout) and layout.size)

    def yields_to(self, newer: bytes) -> bool:
        """Whether a server's packet of the same version has a key that some of these lack."""
        signer = signer_of(newer)
        return bool(signer) and any(
            signer_of(data.wire) != signer for data in packets_in(self.wire)
        )

    def assembly(self) -> Assembly:
        return _assembled(self.wire)

    def packets(self) -> list[Data]:
        """The metadata, then the segments. A manifest in the former gets an unsigned one."""
        metadata, *segments = packets_in(self.wire)
        name = self.versioned + names.MANIFEST + names.segment(0)
        made = None if segments else manifest.segment(name, manifest_in(metadata), 0, 0, ours=True)
        return [metadata, decode_data(made)] if made else [metadata, *segments]


def _assembled(wire: bytes) -> Assembly:
    metadata, *segments = packets_in(wire)
    assembly = Assembly(versioned := announced(metadata), metadata, len(wire))
    expected = [assembly.prefix + names.segment(index) for index in range(len(segments))]
    discovery = names.content_of(versioned) + names.METADATA
    if [data.name for data in segments] != expected or not metadata.name.startswith(discovery):
        raise Failure("its packets do not belong together")
    for index, segment in enumerate(segments):
        assembly.add(index, segment)
    return assembly


def packets_in(wire: bytes) -> list[Data]:
    ends = [0, *(end for _, _, end in elements(wire))]
    return [decode_data(wire[start:end]) for start, end in pairwise(ends)]
