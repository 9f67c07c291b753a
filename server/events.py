"""Linux's inotify, with one watch for each folder that a scan enters."""

import errno
import logging
import os
from contextlib import suppress

from inotify_simple import INotify, flags

from ndnweave.errors import cause_of
from ndnweave.server.writers import Writers

_OF_ENTRIES = flags.CREATE | flags.DELETE | flags.MOVED_FROM | flags.MOVED_TO | flags.ATTRIB
_OF_WRITERS = flags.MODIFY | flags.CLOSE_WRITE
_MASK = _OF_ENTRIES | _OF_WRITERS | flags.DELETE_SELF | flags.MOVE_SELF
_MASK |= flags.ONLYDIR | flags.DONT_FOLLOW | flags.EXCL_UNLINK

log = logging.getLogger(__name__)


class Events:
    """Tells which paths have changed. A folder that cannot be watched costs no other its events."""

    def __init__(self, root: bytes, writers: Writers) -> None:
        """Raises OSError past the limit on instances."""
        self._root, self._writers, self._inotify = root, writers, INotify()
        self._folders: dict[int, bytes] = {}
        self.is_complete = True
        """Whether every folder that can be read is watched."""

    def watch(self, folder: bytes) -> None:
        """Before it is listed, so that nothing falls between the listing and the events."""
        try:
            self._folders[self._inotify.add_watch(folder, _MASK)] = folder
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.ENOMEM) and self.is_complete:
                self.is_complete, limit = False, "raise fs.inotify.max_user_watches"
                cause = limit if error.errno == errno.ENOSPC else cause_of(error)
                log.warning("cannot watch %r (%s); polling too", os.fsdecode(folder), cause)

    def move_to(self, root: bytes) -> None:
        """A new release is watched in place of the last."""
        self._root = root
        while self._folders:
            with suppress(OSError):
                self._inotify.rm_watch(self._folders.popitem()[0])

    def read(self) -> set[bytes]:
        changed = set()
        for watch, mask, _, part in self._inotify.read(timeout=0):
            if mask & flags.Q_OVERFLOW:
                log.warning("the kernel has dropped events; scanning the folder again")
                self._writers.forget_all()
                changed.add(self._root)
            elif folder := self._folders.get(watch):
                changed.add(path := os.path.join(folder, os.fsencode(part)) if part else folder)
                if part and not mask & flags.ISDIR:
                    self._tell_writers(path, mask)
                if mask & (flags.IGNORED | flags.MOVE_SELF):  # a scan of its new place watches it
                    del self._folders[watch]
                    with suppress(OSError):
                        self._inotify.rm_watch(watch)
        return changed

    def close(self) -> None:
        self._inotify.close()

    def _tell_writers(self, path: bytes, mask: int) -> None:
        if mask & flags.MODIFY or (mask & flags.CREATE and _has_no_bytes(path)):
            self._writers.on_write(path)
        elif mask & (flags.CLOSE_WRITE | flags.MOVED_TO):
            self._writers.on_close(path)


def _has_no_bytes(path: bytes) -> bool:
    """Not so a new link to a file, which nobody will close."""
    with suppress(OSError):
        return not os.lstat(path).st_size
    return False
