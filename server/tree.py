"""What a server publishes, by name and by folder."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from ndnweave.server.attributes import AttributeTable
from ndnweave.server.publication import Publication
from ndnweave.wire import listing, names
from ndnweave.wire.listing import Attributes, Kind, Listed, Listing
from ndnweave.wire.manifest import PagedManifest


@dataclass(frozen=True, slots=True)
class Missing:
    """A file that went with its source. Whether it still exists is unknown."""

    publication: Publication
    source: str
    """The identity of what it lay on; empty if that has come back empty."""


class Health(NamedTuple):
    """How a server's source is."""

    refused: int = 0
    """Files past the limit."""
    missing: int = 0
    outage: str | None = None
    sources: bytes = b""
    release: bytes = b""
    """Both as listings have them."""


Item = Publication | Kind | Missing
"""What there is to say of a name. A kind stands for anything that is there, but not published."""


class News(NamedTuple):
    """What has changed at a source. None takes an item, or a tombstone, away."""

    items: Mapping[bytes, Item | None]
    tombstones: Mapping[bytes, int | None] = {}
    """When each file was seen to go from a healthy source. Nothing else says that it is deleted."""
    health: Health = Health()
    attributes: Mapping[bytes, Attributes | None] = {}


class Tree:
    """A server's files and folders, by name, with the children of each."""

    def __init__(self) -> None:
        self.items: dict[bytes, Item] = {}
        self.children: dict[bytes, set[bytes]] = {}
        """The last components below each name. A name that has some is a folder, item or not."""
        self.attributes, self.health = AttributeTable(), Health()
        self.tombstones: dict[bytes, int] = {}
        self.top = b""
        """Whatever is not under it is listed as absent."""
        self.is_unlistable: Callable[[bytes], bool] = lambda name: False
        self._missing = Counter[bytes]()
        """For each folder, the missing files at any depth below it."""

    def set(self, name: bytes, item: Item | None) -> None:
        if change := isinstance(item, Missing) - isinstance(self.items.get(name), Missing):
            for folder in _above(name):
                self._missing[folder] += change
                if not self._missing[folder]:
                    del self._missing[folder]
        was_here = name in self.items or name in self.children
        if item is not None:
            self.items[name] = item
            while name and not was_here:
                name, part = names.split(name)
                was_here = name in self.items or name in self.children
                self.children.setdefault(name, set()).add(part)
        elif self.items.pop(name, None) is not None:
            while name and name not in self.items and name not in self.children:
                name, part = names.split(name)
                self.children[name].remove(part)
                if not self.children[name]:
                    del self.children[name]

    def listing(self, name: bytes) -> bytes:
        """Missing files are listed as they were, so that no copy loses them."""
        if not name.startswith(self.top):
            return listing.encode(Listing(Kind.ABSENT, []))
        if self.is_unlistable(name):  # what it knows is only what has been asked for
            return listing.encode(Listing(Kind.ABSENT, [], self.health.sources, is_unlistable=True))
        entries, is_last_known = [], isinstance(self.items.get(name), Missing)
        others, excluded = self.attributes.in_folder(name)
        for part in self.children.get(name, ()):
            item = self.items.get(below := name + names.generic(part))
            if isinstance(item, Missing):
                item, is_last_known = item.publication, True
            if item is not None and not isinstance(item, Kind):
                kind, layout = Kind.EXECUTABLE if item.executable else Kind.FILE, item.layout
                size, chunks, digest = layout.size, layout.chunks, item.listed_digest
                attributes = others.pop(part, None) or item.attributes
                facts = item.modified, digest, attributes, isinstance(item.manifest, PagedManifest)
                entries.append(Listed(part, kind, size, chunks, *facts))
            elif item is not None:
                entries.append(Listed(part, Kind.FOLDER if item is Kind.SCANNING else item))
            if below in self.children and item not in (Kind.FOLDER, Kind.SCANNING):
                entries.append(Listed(part, Kind.FOLDER))
        kind = self._kind(name)
        is_last_known |= kind is Kind.ABSENT and self._is_unknown(name)
        own = self.attributes.get(name) if kind in (Kind.FOLDER, Kind.SCANNING) else None
        leads_to = self.attributes.resolve(name) if kind is Kind.ABSENT else None
        first = kind, entries, self.health.sources, is_last_known
        return listing.encode(Listing(*first, own, others, excluded, self.health.release, leads_to))

    def _is_unknown(self, name: bytes) -> bool:
        """The disk of missing files may have others, which the server had not published yet."""
        known = (
            folder for folder in _above(name) if folder in self.children or folder in self.items
        )
        return name not in self.tombstones and next(known, None) in self._missing

    def _kind(self, name: bytes) -> Kind:
        item = self.items.get(name)
        if name in self.children and item is not Kind.SCANNING:
            return Kind.FOLDER
        if item is not None:
            return item if isinstance(item, Kind) else Kind.FILE
        while name and name not in self.items:
            name = names.split(name)[0]
        above = self.items.get(name)
        return above if above in (Kind.SCANNING, Kind.REFUSED) else Kind.ABSENT


def _above(name: bytes) -> Iterator[bytes]:
    """The nearest folder first."""
    while name:
        yield (name := names.split(name)[0])
