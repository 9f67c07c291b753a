"""The threads that follow a folder: one waits for the file system's events, and one works."""

import logging
import os
import queue
import threading
import time
from collections.abc import Callable, Mapping
from functools import partial

import psutil
import watchfiles

from ndnweave.server.folder import Folder
from ndnweave.server.state import DigestStore
from ndnweave.server.tree import Item

_SILENT = "nfs", "cifs", "smb", "9p", "fuse", "ceph", "lustre", "gpfs", "afs", "virtiofs", "vboxsf"
"""File systems whose changes may be made elsewhere, and then give no event."""
_FLOOD = 4_000
"""With so many events at once, the kernel may have dropped some."""
_POLL_SECONDS, _POLL_SHARE = 0.5, 0.02
"""Polling takes at least this long, and at most this share of a core."""
_SAVE_SECONDS = 1.0
"""Digests are saved in batches. A crash costs only reading the latest files again."""

Deliver = Callable[[dict[bytes, Item | None], int], object]
"""Takes changes, and the number of files that the limit has refused."""
log = logging.getLogger(__name__)


class Watch:
    """The follower of a folder, by events or by polling. Any thread may call its methods."""

    def __init__(self, folder: Folder, store: DigestStore | None, *, poll: bool) -> None:
        self._folder, self._store = folder, store
        self._polling = poll or not _has_events(os.fsdecode(folder.root))
        self._orders: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._watching = threading.Event()
        self.stopping = threading.Event()

    def look(self, path: bytes) -> None:
        self._orders.put(partial(self._folder.look, path))

    def plan(self, chunks: Mapping[bytes, int]) -> None:
        self._orders.put(partial(self._folder.plan, chunks))

    def run(self, deliver: Deliver) -> None:
        folder, store = self._folder, self._store
        if self._polling:
            log.info("polling %r for changes", os.fsdecode(folder.root))
        else:
            threading.Thread(target=self._listen, daemon=True).start()
            self._watching.wait()
        next_save, next_poll, polled, refused, is_first = 0.0, 0.0, None, 0, True
        while not self.stopping.is_set():
            try:
                while True:
                    self._orders.get(folder.is_idle, 0.05 if folder.is_waiting else _POLL_SECONDS)()
            except queue.Empty:
                folder.work()
            if folder.changes or len(folder.refused) != refused:
                changes, folder.changes, refused = folder.changes, {}, len(folder.refused)
                deliver(changes, refused)
            if store and time.monotonic() >= next_save:
                store.save()
                next_save = time.monotonic() + _SAVE_SECONDS
            if not folder.is_idle:
                continue
            if is_first:
                is_first = False
                log.info("found %d files", len(folder.files))
                if store:
                    store.drop_unclaimed()
            if polled is not None:
                cost, polled = time.thread_time() - polled, None
                next_poll = time.monotonic() + max(_POLL_SECONDS, min(cost, 10) / _POLL_SHARE)
            elif time.monotonic() >= next_poll:
                polled = time.thread_time()
                folder.look_at_index()
                if self._polling or folder.needs_rescan or not os.path.isdir(folder.root):
                    folder.rescan()
        if store:
            store.close()

    def _listen(self) -> None:
        root = self._folder.root
        try:
            watched = os.stat(root)
            for events in watchfiles.watch(
                os.fsdecode(root),
                watch_filter=None,
                debounce=200,
                step=100,
                stop_event=self.stopping,
                rust_timeout=200,
                yield_on_timeout=True,
                force_polling=False,
                ignore_permission_denied=True,
            ):
                self._watching.set()
                for path in {os.fsencode(path) for _, path in events}:
                    self.look(path)
                if len(events) >= _FLOOD:
                    self.look(root)
                if not os.path.samestat(watched, os.stat(root)):
                    raise OSError("it has been replaced")
        except Exception as error:  # the library's errors are of many kinds
            log.warning("cannot watch %r (%s); polling instead", os.fsdecode(root), error)
            self._polling = True
        finally:
            self._watching.set()


def _has_events(root: str) -> bool:
    inside = os.path.join(root, "")
    kinds = {os.path.join(m.mountpoint, ""): m.fstype for m in psutil.disk_partitions(all=True)}
    own = max((mount for mount in kinds if inside.startswith(mount)), key=len, default="")
    return not any(
        kind.startswith(_SILENT)
        for mount, kind in kinds.items()
        if mount == own or mount.startswith(inside)
    )
