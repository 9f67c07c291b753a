"""Descriptions: the signed packets without which rows are of no use.

A content's are its metadata and its manifest, and a listing's its metadata and its segments. They
are served only when no server can be reached, so a forged one cannot linger while one can.
"""

import logging
import struct
import time
import zlib
from collections import OrderedDict
from contextlib import suppress
from dataclasses import dataclass, field
from hashlib import sha256
from itertools import pairwise
from pathlib import Path

from ndnweave.errors import BadInput, cause_of
from ndnweave.wire import listing, manifest, names
from ndnweave.wire.decoding import decode_data
from ndnweave.wire.listing import Listed
from ndnweave.wire.manifest import Manifest
from ndnweave.wire.packets import NAME, Data
from ndnweave.wire.published import manifest_in
from ndnweave.wire.tlv import Malformed, elements, fields, header

FORMAT = 1
MOST_SEGMENTS = 2_400
"""17 MB: a file of 67 GB at m = 16, or a folder of 200,000 files."""
_LOOSE_BYTES, _LISTING_BYTES, _ENTRY_BYTES = 32 << 20, 64 << 20, 500
_UNDER_WAY = 256
_MAGIC, _HEADER = b"ndnweave", struct.Struct("!8sH?Q")  # format, whether protected, when stored

log = logging.getLogger(__name__)


@dataclass(slots=True)
class Description:
    base: bytes
    wire: bytes
    """The metadata's packet, then those of the segments."""
    stored: int
    is_protected: bool = False

    @classmethod
    def of(cls, wire: bytes, stored: int) -> "Description | None":
        """None unless the packets belong together, and match their version."""
        with suppress(Malformed, IndexError, KeyError):
            metadata, *segments = _packets(wire)
            base = announced(metadata)
            request, body = names.request_of(base), _body(metadata, segments)
            expected = [stem_of(base) + names.segment(at) for at in range(len(segments))]
            if (
                [data.name for data in segments] == expected
                and metadata.name.startswith(request.content + names.METADATA)
                and request.version == manifest.version_of(body)
            ):
                return cls(base, wire, stored)
        return None

    def packets(self) -> list[Data]:
        """A manifest that came in the metadata is given an unsigned segment."""
        metadata, *segments = _packets(self.wire)
        if not segments:
            name = stem_of(self.base) + names.segment(0)
            made = manifest.segment(name, manifest_in(metadata), 0, 0, ours=True)
            segments = [decode_data(made)] if made else []
        return [metadata, *segments]

    def entries(self) -> list[Listed]:
        """Of a listing."""
        with suppress(Malformed):
            return listing.decode(b"".join(data.content for data in self.packets()[1:]))[1]
        return []

    @property
    def has_rows(self) -> bool:
        """Not so a listing, or an empty file."""
        layout = manifest.layout_in(manifest_in(decode_data(self.wire[: header(self.wire, 0)[2]])))
        return names.LISTING not in names.content_of(self.base) and not (layout and not layout.size)

    def manifest(self) -> Manifest | None:
        with suppress(Malformed):
            return Manifest.decode(b"".join(data.content for data in self.packets()[1:]))
        return None


@dataclass
class _UnderWay:
    metadata: bytes
    segments: dict[int, bytes] = field(default_factory=dict)
    count: int = 0


class _Shelf:
    """By the content's name, least recently used first."""

    def __init__(self, room: float) -> None:
        self.held: OrderedDict[bytes, Description] = OrderedDict()
        self._room = room

    def put(self, content: bytes, description: Description) -> list[bytes]:
        """Returns the contents that have made way."""
        self.pop(content)
        self.held[content], gone = description, []
        self._room -= len(description.wire) + _ENTRY_BYTES
        while self._room < 0:
            gone.append(oldest := next(iter(self.held)))
            self.pop(oldest)
        return gone

    def pop(self, content: bytes) -> Description | None:
        if found := self.held.pop(content, None):
            self._room += len(found.wire) + _ENTRY_BYTES
        return found


class Descriptions:
    """Those of listings, empty files and contents with rows here are kept. Others stay a while."""

    def __init__(self) -> None:
        self._kept, self._listings = _Shelf(float("inf")), _Shelf(_LISTING_BYTES)
        self._loose = _Shelf(_LOOSE_BYTES)
        self._under_way: OrderedDict[bytes, _UnderWay] = OrderedDict()
        self._folder: Path | None = None

    def keep_in(self, folder: Path) -> None:
        for file in sorted(folder.glob("*.description"), key=lambda file: file.stat().st_mtime):
            if found := _load(file):
                content = names.content_of(found.base)
                (self._kept if found.has_rows else self._listings).put(content, found)
            else:
                log.warning("removing the damaged %s", file)
                with suppress(OSError):
                    file.unlink()
        self._folder = folder

    def get(self, subject: bytes) -> Description | None:
        """By a versioned name, or the latest by a content's."""
        content = names.content_of(subject)
        for shelf in (self._loose, self._kept, self._listings):
            if (found := shelf.held.get(content)) and subject in (content, found.base):
                return found
        return None

    def kept(self) -> list[Description]:
        return list(self._kept.held.values())

    def on_metadata(self, data: Data) -> None:
        with suppress(Malformed, KeyError):
            base = announced(data)
            if names.request_of(base).base == base and not self.get(base):
                if whole := Description.of(data.wire, time.time_ns() // 1000):
                    self.put(whole)
                    return
                self._under_way.setdefault(base, _UnderWay(data.wire))
                if len(self._under_way) > _UNDER_WAY:
                    self._under_way.popitem(last=False)

    def on_segment(self, base: bytes, index: int, data: Data) -> None:
        if (parts := self._under_way.get(base)) is None:
            return
        parts.count = parts.count or int.from_bytes(data.final[2:]) + 1
        if parts.count > MOST_SEGMENTS:
            del self._under_way[base]
        elif index < parts.count:
            parts.segments[index] = data.wire
            if len(parts.segments) == parts.count:
                del self._under_way[base]
                wire = b"".join(
                    [parts.metadata, *map(parts.segments.__getitem__, range(parts.count))]
                )
                if found := Description.of(wire, time.time_ns() // 1000):
                    self.put(found)

    def put(self, description: Description) -> None:
        content = names.content_of(description.base)
        if description.has_rows:
            self._loose.put(content, description)
            return
        self._save(content, description)
        for gone in self._listings.put(content, description):
            self._save(gone, None)

    def keep(self, base: bytes, *, is_protected: bool) -> bool:
        """For a version that has rows here. False if there is no description of it."""
        content = names.content_of(base)
        if (found := self.get(base)) is None:
            return False
        if self._kept.held.get(content) is not found or is_protected > found.is_protected:
            found.is_protected |= is_protected
            if self._loose.held.get(content) is found:
                self._loose.pop(content)
            self._kept.put(content, found)
            self._save(content, found)
        return True

    def forget(self, base: bytes) -> None:
        content = names.content_of(base)
        for shelf in (self._loose, self._kept, self._listings):
            if (found := shelf.held.get(content)) and found.base == base:
                shelf.pop(content)
                if shelf is not self._loose:
                    self._save(content, None)

    def _save(self, content: bytes, description: Description | None) -> None:
        if self._folder is None:
            return
        file = self._folder / f"{sha256(content).hexdigest()[:32]}.description"
        try:
            if description is None:
                file.unlink(missing_ok=True)
                return
            body = _HEADER.pack(_MAGIC, FORMAT, description.is_protected, description.stored)
            body += description.wire
            (part := self._folder / "description.part").write_bytes(
                body + zlib.crc32(body).to_bytes(4)
            )
            part.replace(file)
        except OSError as error:
            log.warning("%s: %s", file, cause_of(error))


def announced(metadata: Data) -> bytes:
    """The versioned name that metadata holds."""
    return fields(bytes(metadata.content))[NAME]


def stem_of(base: bytes) -> bytes:
    """Of the segments that describe a version."""
    return base if names.LISTING in names.content_of(base) else base + names.MANIFEST


def _body(metadata: Data, segments: list[Data]) -> bytes:
    return b"".join(data.content for data in segments) or manifest_in(metadata)


def _packets(wire: bytes) -> list[Data]:
    ends = [0, *(end for _, _, end in elements(wire))]
    return [decode_data(wire[start:end]) for start, end in pairwise(ends)]


def _load(file: Path) -> Description | None:
    with suppress(OSError, struct.error):
        whole = file.read_bytes()
        magic, found, is_protected, stored = _HEADER.unpack_from(whole)
        if magic != _MAGIC or whole[-4:] != zlib.crc32(whole[:-4]).to_bytes(4):
            return None
        if found != FORMAT:
            raise BadInput(f"{file} has format {found}, and this release reads format {FORMAT}")
        if description := Description.of(whole[_HEADER.size : -4], stored):
            description.is_protected = is_protected
        return description
    return None
