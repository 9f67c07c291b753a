"""What a server publishes, by name and by folder."""

from ndnweave.server.publication import Publication
from ndnweave.wire import listing, names
from ndnweave.wire.listing import Kind, Listed, digest_of

Item = Publication | Kind
"""A file, or `Kind.FOLDER`, or `Kind.PENDING`."""


class Tree:
    def __init__(self) -> None:
        self.items: dict[bytes, Item] = {}
        self.children: dict[bytes, set[bytes]] = {}
        """The last components below each name. A name that has some is a folder, item or not."""

    def set(self, name: bytes, item: Item | None) -> None:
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
        entries = []
        for part in self.children.get(name, ()):
            item = self.items.get(below := name + names.generic(part))
            if item is not None and not isinstance(item, Kind):
                kind, layout = Kind.EXECUTABLE if item.executable else Kind.FILE, item.layout
                digest = digest_of(item.manifest)
                entries.append(
                    Listed(part, kind, layout.size, layout.chunks, item.modified, digest)
                )
            elif item is not None:
                entries.append(Listed(part, item))
            if below in self.children and not isinstance(item, Kind):
                entries.append(Listed(part, Kind.FOLDER))
        own = self.items.get(name)
        return listing.encode(
            own if isinstance(own, Kind) else Kind.FOLDER if entries else Kind.ABSENT, entries
        )
