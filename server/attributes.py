"""What a server knows of the names that are no regular files: folders, links and the like."""

import os
import stat
from collections.abc import Collection
from itertools import pairwise

from ndnweave.wire import names
from ndnweave.wire.listing import Attributes, mark_of
from ndnweave.wire.tlv import elements

EXCLUDED = Attributes(0)
"""Of a name that `--exclude` leaves out."""


def attributes_of(path: bytes, found: os.stat_result) -> Attributes | None:
    """None for a regular file, whose publication has them."""
    if stat.S_ISREG(found.st_mode):
        return None
    attributes = Attributes.of(found.st_mode, found.st_mtime_ns)
    return attributes._replace(target=os.readlink(path)) if attributes.is_link else attributes


class AttributeTable:
    """Attributes by name and by folder."""

    def __init__(self) -> None:
        self._by_name: dict[bytes, Attributes] = {}
        self._parts: dict[bytes, set[bytes]] = {}

    def get(self, name: bytes) -> Attributes | None:
        return self._by_name.get(name)

    def parts(self, folder: bytes) -> Collection[bytes]:
        return self._parts.get(folder, ())

    def set(self, name: bytes, attributes: Attributes | None) -> bool:
        """Says whether that is a change."""
        if self._by_name.get(name) == attributes:
            return False
        folder, part = names.split(name)
        if attributes is None:
            del self._by_name[name]
        else:
            self._by_name[name] = attributes
        parts = self._parts.setdefault(folder, set())
        parts.add(part) if attributes and name else parts.discard(part)
        if not parts:
            del self._parts[folder]
        return True

    def in_folder(self, folder: bytes) -> tuple[dict[bytes, Attributes], bytes]:
        """Its links and special files, and the marks of what is excluded."""
        found = {part: self._by_name[folder + names.generic(part)] for part in self.parts(folder)}
        excluded = sorted(mark_of(part) for part, each in found.items() if each == EXCLUDED)
        kept = ((part, each) for part, each in found.items() if each != EXCLUDED)
        return {p: each for p, each in kept if not stat.S_ISDIR(each.mode)}, b"".join(excluded)

    def resolve(self, name: bytes) -> bytes | None:
        """The name with its links to folders followed; None if it has none."""
        resolved = b""
        for (_, _, start), (_, _, end) in pairwise([(0, 0, 0), *elements(name)]):
            link = self._by_name.get(resolved := resolved + name[start:end])
            resolved = resolved if link is None or link.leads_to is None else link.leads_to
        is_name = not resolved or names.is_content(resolved)
        return resolved if is_name and resolved != name else None
