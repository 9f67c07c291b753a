"""Whether some process has a file open for writing."""

import fcntl
import os
import signal
import sys
import time

from cachetools import LRUCache

from ndnweave.server.publication import open_file

_UNSEEN_SECONDS, _UNCLOSED_SECONDS = 5.0, 600.0
"""With no lease: how long a file must be still if no event told of it, and if one told of a write
and none of its end. `truncate(2)` gives such an event, and is never closed."""
_REMEMBERED = 50_000
"""More files than wait to be read. One that is forgotten only waits a little longer."""


class Writers:
    """Linux refuses a read lease on a file that is open for writing. It gives one only to the
    file's owner and to those with CAP_LEASE, so others go by the file system's events."""

    def __init__(self) -> None:
        self._is_open = LRUCache[bytes, bool](_REMEMBERED)

    def on_write(self, path: bytes) -> None:
        self._is_open[path] = True

    def on_close(self, path: bytes) -> None:
        self._is_open[path] = False

    def forget_all(self) -> None:
        self._is_open.clear()

    def has_writer(self, path: bytes) -> bool:
        if sys.platform != "linux":
            return False
        descriptor = open_file(path)
        try:
            # A writer that comes while we hold the lease signals us. This signal does nothing.
            fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        except PermissionError:
            still = abs(time.time() - os.fstat(descriptor).st_ctime)
            waits = {True: _UNCLOSED_SECONDS, False: 0.0, None: _UNSEEN_SECONDS}
            return still < waits[self._is_open.get(path)]
        except OSError as error:
            return isinstance(error, BlockingIOError)
        finally:
            os.close(descriptor)
        return False
