"""What a server publishes, by name and by folder."""

from ndnweave.server.publication import Publication
from ndnweave.wire import listing, names
from ndnweave.wire.listing import Kind, Listed, digest_of

Item = Publication | Kind
"""A published file, or the kind of anything else that is there."""


class Tree:
    """A server's files and folders, by name, with the children of each."""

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
                size, chunks, digest = layout.size, layout.chunks, digest_of(item.manifest)
                entries.append(Listed(part, kind, size, chunks, item.modified, digest))
            elif item is not None:
                entries.append(Listed(part, Kind.FOLDER if item is Kind.SCANNING else item))
            if below in self.children and item not in (Kind.FOLDER, Kind.SCANNING):
                entries.append(Listed(part, Kind.FOLDER))
        return listing.encode(self._kind(name), entries)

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
