"""The thread that follows a folder: by the file system's events, with a slow scan behind them."""

import asyncio
import logging
import os
import queue
import sys
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from typing import TYPE_CHECKING

import psutil

from ndnweave.errors import cause_of
from ndnweave.server.folder import Folder
from ndnweave.server.origin import Origin
from ndnweave.server.state import ServerState
from ndnweave.server.tree import News
from ndnweave.wire.listing import Kind

if TYPE_CHECKING:
    from ndnweave.server.events import Events

_SILENT = "nfs", "cifs", "smb", "9p", "fuse", "ceph", "lustre", "gpfs", "afs", "virtiofs", "vboxsf"
"""File systems whose changes may be made elsewhere, and then give no event."""
_POLLING, _BACKING_UP = (0.5, 0.02), (5.0, 0.002)
"""The least time between two scans, and their greatest share of a core."""
_COSTLIEST = 10.0
"""Seconds of one scan that count, so that even a huge tree is scanned now and then."""
_EVENTS_SECONDS, _CHECK_SECONDS = 0.1, 1.0
"""Between two reads of events, which merges those of one file; and two checks of the source."""
_SAVE_SECONDS = 1.0
"""Digests are saved in batches. A crash costs only reading the latest files again."""

log = logging.getLogger(__name__)


class _Scan:
    """A scan that is repeated, the more seldom the more it costs."""

    def __init__(self) -> None:
        self._began: float | None = None
        self._ended = self._cost = 0.0

    def begin(self, now: float, least: float, share: float) -> bool:
        """If it is due."""
        if is_due := now >= self._ended + max(least, self._cost / share):
            self._began = time.thread_time()
        return is_due

    def end(self, now: float) -> None:
        """The first of all reads the files too, so its cost says nothing."""
        cost = 0.0 if self._began is None else time.thread_time() - self._began
        self._ended, self._cost = now, min(cost, _COSTLIEST)


class Watch(Origin):
    """A folder as an origin. Any thread may call its methods."""

    def __init__(self, folder: Folder, state: ServerState | None, *, poll: bool) -> None:
        self._folder, self._state, self._must_poll = folder, state, poll
        self._orders: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._tree, self._index = _Scan(), _Scan()
        self._under_way: _Scan | None = self._tree
        self._is_first, self._is_polling = True, False
        self.stopping = threading.Event()

    def first_news(self) -> News:
        return News({self._folder.prefix: Kind.SCANNING})

    async def watch(self, deliver: Callable[[News], None]) -> None:
        loop = asyncio.get_running_loop()
        try:
            await asyncio.to_thread(self.run, lambda news: loop.call_soon_threadsafe(deliver, news))
        finally:
            self.stopping.set()

    def doubt(self, name: bytes) -> None:
        self._orders.put(partial(self._folder.doubt, name))

    def plan(self, chunks: Mapping[bytes, int]) -> None:
        self._orders.put(partial(self._folder.plan, chunks))

    def purge(self, prefix: bytes) -> None:
        self._orders.put(partial(self._folder.absences.purge, prefix))

    def run(self, deliver: Callable[[News], object]) -> None:
        folder, state = self._folder, self._state
        next_save = next_check = 0.0
        with ExitStack() as stack:
            if state:
                stack.callback(state.close)
            if events := None if self._must_poll else _events_of(folder):
                stack.callback(events.close)
                folder.on_enter, folder.on_release = events.watch, events.move_to
            while not self.stopping.is_set():
                with suppress(queue.Empty):
                    while True:
                        self._orders.get(folder.is_idle, _EVENTS_SECONDS)()
                for path in events.read() if events else ():
                    folder.look(path)
                if must_check := (now := time.monotonic()) >= next_check:
                    next_check = now + _CHECK_SECONDS
                folder.work(check_source=must_check)
                if news := folder.take_news():
                    deliver(news)
                if state and now >= next_save:
                    state.save()
                    next_save = time.monotonic() + _SAVE_SECONDS
                if folder.is_idle:
                    self._scan_when_due(events)

    def _scan_when_due(self, events: "Events | None") -> None:
        """The files of an index lie anywhere, and are always polled."""
        folder, now = self._folder, time.monotonic()
        if self._under_way:
            self._under_way.end(now)
            if self._under_way is self._tree:
                self._on_scanned(events)
            self._under_way = None
        pace = _POLLING if self._is_polling or folder.needs_rescan else _BACKING_UP
        if self._tree.begin(now, *pace):
            self._under_way = self._tree
            folder.rescan()
        elif self._index.begin(now, *_POLLING):
            self._under_way = self._index
            folder.look_at_index()

    def _on_scanned(self, events: "Events | None") -> None:
        root = os.fsdecode(self._folder.root)
        was_polling, self._is_polling = self._is_polling, not (events and events.is_complete)
        self._is_polling = self._is_polling or not _has_events(root)
        if self._is_polling and not was_polling:
            log.info("polling %r for changes", root)
        if self._is_first:
            self._is_first = False
            log.info("found %d files", len(self._folder.files))
            if self._state:
                self._state.drop_unclaimed()


def _events_of(folder: Folder) -> "Events | None":
    if sys.platform != "linux":
        return None
    from ndnweave.server.events import Events

    try:
        return Events(folder.root, folder.writers)
    except OSError as error:
        log.warning("cannot watch %r: %s", os.fsdecode(folder.root), cause_of(error))
        return None


def _has_events(root: str) -> bool:
    inside = os.path.join(root, "")
    kinds = {os.path.join(m.mountpoint, ""): m.fstype for m in psutil.disk_partitions(all=True)}
    own = max((mount for mount in kinds if inside.startswith(mount)), key=len, default="")
    return not any(
        kind.startswith(_SILENT)
        for mount, kind in kinds.items()
        if mount == own or mount.startswith(inside)
    )
