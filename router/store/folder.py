"""The folder of `--cache-dir`. Every write goes through here, so that none fails unseen."""

import errno
import logging
import os
import shutil
from contextlib import suppress
from pathlib import Path

from cachetools import LRUCache

from ndnweave.errors import cause_of

_OPEN_FILES = 16
"""The rows of one content. With 1,000 faces, a usual limit on descriptors leaves no more."""
_RETRIED_AT_ONCE = 100
"""Files, since forwarding waits meanwhile."""
_NOT_THE_DISK = errno.EMFILE, errno.ENFILE, errno.ENOMEM

log = logging.getLogger(__name__)


class _Descriptors(LRUCache[Path, int]):
    """Open files. One that makes way is closed."""

    def popitem(self) -> tuple[Path, int]:
        os.close((evicted := super().popitem())[1])
        return evicted


class CacheFolder:
    """A cache's files, and how its disk is."""

    def __init__(self, path: Path) -> None:
        self.path, self._open = path, _Descriptors(_OPEN_FILES)
        self.error: str | None = None
        self.failures = self.damaged = 0
        """Writes that have failed, and symbols that were found damaged."""
        self._unsaved: dict[Path, bytes] = {}
        self.was_clean = (marker := path / "clean").exists()
        """Whether the last run stopped with its protected rows verified and synced."""
        if self.was_clean:
            self.remove(marker)
            self.sync_path(path)

    def descriptor(self, file: Path) -> int:
        if file not in self._open:
            self._open[file] = os.open(file, os.O_RDWR | os.O_CREAT, 0o644)
        return self._open[file]

    def write(self, file: Path, data: bytes, at: int) -> bool:
        try:
            self._put(self.descriptor(file), data, at)
        except OSError as error:
            return self._on_error(error)
        return True

    def save(self, file: Path, data: bytes) -> bool:
        """Replace a whole file. If that fails, `retry` does it later."""
        self._unsaved[file], part = data, self.path / "part"
        try:
            with part.open("wb", 0) as opened:
                self._put(opened.fileno(), data, 0)
            part.replace(file)
        except OSError as error:
            return self._on_error(error)
        self._close(file)
        del self._unsaved[file]
        return True

    def is_saved(self, file: Path) -> bool:
        return file not in self._unsaved

    def retry(self) -> None:
        for file, data in list(self._unsaved.items())[:_RETRIED_AT_ONCE]:
            if not self.save(file, data):
                return

    def remove(self, file: Path) -> None:
        self._close(file)
        self._unsaved.pop(file, None)
        with suppress(OSError):
            file.unlink()

    def free_bytes(self) -> int:
        """0 unless a write succeeds."""
        is_written = self.write(probe := self.path / "probe", bytes(4096), 0)
        self.remove(probe)
        return shutil.disk_usage(self.path).free if is_written else 0

    def sync(self, descriptor: int) -> None:
        """Any thread may call this and the next."""
        os.fsync(descriptor)

    def sync_path(self, path: Path) -> None:
        with suppress(OSError):
            descriptor = os.open(path, os.O_RDONLY)
            try:
                self.sync(descriptor)
            finally:
                os.close(descriptor)

    def close(self, *, is_clean: bool) -> None:
        if is_clean and not self._unsaved:
            self.save(self.path / "clean", b"")
        self._open.clear()

    def _put(self, descriptor: int, data: bytes, at: int) -> None:
        if os.pwrite(descriptor, data, at) < len(data):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def _close(self, file: Path) -> None:
        if file in self._open:
            os.close(self._open.pop(file))

    def _on_error(self, error: OSError) -> bool:
        if error.errno not in _NOT_THE_DISK:
            if self.error is None:
                log.error("cannot write in %s: %s", self.path, cause_of(error))
            self.error, self.failures = cause_of(error), self.failures + 1
        return False
