"""What a published folder lies on: its root, and each mount below it.

A file counts as deleted only if these are still what they were. Otherwise it is merely missing.
"""

import fcntl
import os
import struct
import sys
from collections.abc import Mapping
from contextlib import suppress

import psutil

from ndnweave.wire.listing import mark_of

LOST_AND_FOUND = b"lost+found"
_GET_GENERATION = 0x8000_7601 | struct.calcsize("l") << 16  # FS_IOC_GETVERSION
_MOST_LISTED = 100
"""Identities in a listing, each of which repeats them."""


class Source:
    """The identity of the root and of each mount below it, as they were last seen."""

    def __init__(self, root: bytes, aliases: Mapping[str, str]) -> None:
        self._root, self.aliases = root, aliases
        """A release goes by the identity of the first, so that mirrors see no other disk in it."""
        self.identities = self._read()

    @property
    def digests(self) -> bytes:
        """For listings, so that a mirror can tell which disks it was copied from."""
        each = sorted(self.identities.items())[:_MOST_LISTED]
        return b"".join(mark_of(self.aliases.get(known, known).encode()) for _, known in each)

    def on_release(self, root: bytes, *, is_same_source: bool) -> None:
        before, self._root = self.identities.get(self._root), root
        if not is_same_source:  # the next look finds the change
            return
        self.identities = self._read()
        if before and root in self.identities:
            self.aliases = {self.identities[root]: self.aliases.get(before, before)}

    def changes(self) -> dict[bytes, str]:
        """Look again. Returns the identities from before, or nothing if they are the same."""
        before, self.identities = self.identities, self._read()
        return {} if before == self.identities else before or {self._root: ""}

    def _read(self) -> dict[bytes, str]:
        inside = os.path.join(self._root, b"")
        mounts = (os.fsencode(mount.mountpoint) for mount in psutil.disk_partitions(all=True))
        paths = self._root, *(mount for mount in mounts if mount.startswith(inside))
        return {path: identity for path in paths if (identity := _identity(path))}


def place_of(path: bytes, identities: Mapping[bytes, str]) -> bytes:
    """The root or the mount that a path lies on; empty if there is none."""
    above = (p for p in identities if path == p or path.startswith(os.path.join(p, b"")))
    return max(above, key=len, default=b"")


def is_empty(folder: bytes) -> bool:
    """As a new file system is, or the folder below a mount."""
    with suppress(OSError), os.scandir(folder) as entries:
        return all(entry.name == LOST_AND_FOUND for entry in entries)
    return True


def _identity(path: bytes) -> str:
    """Device numbers and inodes are reused, so it has the file system's id and the inode's
    generation, where there are such."""
    try:
        found, system, generation = os.stat(path), os.statvfs(path).f_fsid, b""
    except OSError:
        return ""
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            if sys.platform == "linux":
                generation = fcntl.ioctl(descriptor, _GET_GENERATION, bytes(8))
        finally:
            os.close(descriptor)
    return f"{system or found.st_dev:x}:{found.st_ino}:{generation.hex()}"
