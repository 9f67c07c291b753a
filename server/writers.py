"""Whether some process has a file open for writing."""

import fcntl
import os
import signal
import sys

from ndnweave.server.publication import open_file


def is_being_written(path: bytes) -> bool:
    """Linux refuses a read lease on such a file. It answers only the file's owner, and those with
    CAP_LEASE, and only on a local file system. Otherwise this is False."""
    if sys.platform != "linux":
        return False
    descriptor = open_file(path)
    try:
        # A writer that comes while we hold the lease signals us. This signal does nothing.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    finally:
        os.close(descriptor)
    return False
