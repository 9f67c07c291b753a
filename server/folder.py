"""Finds the files that a server publishes, and works out what has changed, a little at a time."""

import logging
import os
import stat
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from itertools import islice
from math import inf
from pathlib import Path

from ndnweave.coding.layout import Layout, default_chunks
from ndnweave.errors import cause_of
from ndnweave.server.absences import Absences
from ndnweave.server.attributes import EXCLUDED, attributes_of
from ndnweave.server.hashing import HashJob, HashQueue
from ndnweave.server.options import Options
from ndnweave.server.publication import Changed, Identity, Publication
from ndnweave.server.root import Root
from ndnweave.server.source import LOST_AND_FOUND
from ndnweave.server.state import ServerState
from ndnweave.server.tree import Health, Item, Missing, News, Tree
from ndnweave.server.writers import Writers
from ndnweave.wire import manifest, names
from ndnweave.wire.listing import Attributes, Kind

_WRITER_SECONDS = 0.3
"""Between two looks at a file that is open for writing."""
_RELEASE_SECONDS = 10.0
"""For which a new release waits for its files that are still being written."""
_STEP = 500
"""Names to examine in one step, so that changes are delivered while a large scan goes on."""
_MOST_WARNINGS = 1_000
"""Paths to warn of, so that a bad tree floods neither the log nor memory."""

log = logging.getLogger(__name__)


class LeftOut(OSError):
    """The error for a kind of file that is never published, so no copy of the folder lacks it."""


class Folder:
    """A published folder, as far as the server has scanned it.

    `look` and `rescan` say what may have changed, and `work` makes the `news`.
    """

    def __init__(
        self,
        root: Path,
        prefix: bytes,
        options: Options,
        store: ServerState | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        """`clock` dates tombstones."""
        self._root, self.prefix = Root(root, options.hidden, options.excluded), prefix
        self._options, self._store = options, store
        self._held_until = 0.0
        """While a new release is being read, its news waits."""
        self._told: set[bytes] = set()
        """Meanwhile, the files that others know of. Only those can be said to be deleted."""
        self._index = {name: os.fsencode(entry.file) for name, entry in options.index.items()}
        self._known = Tree()
        self._urgent: dict[bytes, bytes] = {}
        self._walks: deque[Iterator[tuple[bytes, bytes]]] = deque()
        self._later: dict[bytes, tuple[float, bytes]] = {}
        self._next_later = 0.0
        self._links: dict[bytes, dict[bytes, bytes]] = {}
        """For each target, the links to it, by name."""
        self._queue = HashQueue()
        self._warned: dict[bytes, str] = {}
        self._planned: Mapping[bytes, int] = {}
        self.files: set[bytes] = set()
        """Those that count against the limit."""
        self.refused: dict[bytes, bytes] = {}
        self._changes: dict[bytes, Item | None] = {}
        self._attribute_changes: dict[bytes, Attributes | None] = {}
        self._touched: dict[bytes, bytes] = {}
        """The folders whose own times may have changed."""
        self._health = Health()
        self.needs_rescan = False
        self.writers, self._withheld = Writers(), set[bytes]()
        """The second has files that were published, and are being rewritten or cannot be read."""
        self._doubted: set[bytes] = set()
        self.on_enter: Callable[[bytes], None] = lambda folder: None
        self.on_release: Callable[[bytes], None] = lambda root: None
        self.absences = Absences(self.root, store, self._set, clock, self._index)
        self.absences.restore(self._name_of)
        self.rescan()
        self.look_at_index()

    @property
    def root(self) -> bytes:
        return self._root.path

    @property
    def is_idle(self) -> bool:
        return not (self._urgent or self._walks or self._queue.jobs)

    def take_news(self) -> News | None:
        if self._held_until and not self._has_read_release():
            return None
        absences, before = self.absences, self._health
        state = len(absences.missing), absences.outage, absences.source.digests
        self._health = Health(len(self.refused), *state, self._root.release)
        news = News(self._changes, absences.news, self._health, self._attribute_changes)
        self._changes, absences.news, self._attribute_changes = {}, {}, {}
        is_news = news.items or news.tombstones or news.attributes or news.health != before
        return news if is_news else None

    def rescan(self) -> None:
        self.needs_rescan = False
        self._urgent[self.prefix] = self.root

    def look_at_index(self) -> None:
        self._walks.extend([iter(self._index.items())] if self._index else [])

    def doubt(self, name: bytes) -> None:
        """A published file could not be read. Once it is rewritten, its old version is no more."""
        if isinstance(known := self._known.items.get(name), Publication):
            self._urgent[name] = self._path_of(name)
            with suppress(OSError):
                if Identity.of(os.stat(known.path))[:3] != known.identity[:3]:
                    self._doubted.add(name)

    def look(self, path: bytes) -> None:
        """Something has happened to a file, or to a folder and all below it."""
        self._urgent |= self._links.get(path, {})
        self.needs_rescan = self.needs_rescan or self._may_have_other_names(path)
        if path == self.root:
            self.rescan()
        elif path.startswith(self._root.inside):
            parts = path[len(self._root.inside) :].split(b"/")
            name, path = self.prefix, self.root
            for part in parts:  # as far as the first step that is not a known folder
                self._touched[name] = path
                name, path = name + names.generic(part), os.path.join(path, part)
                if self._is_left_out(part, path):
                    return
                if self._known.items.get(name) is not Kind.FOLDER:
                    break
            self._urgent[name] = path

    def plan(self, chunks: Mapping[bytes, int]) -> None:
        """The scenario fixes these contents' numbers of chunks."""
        before, self._planned = self._planned, chunks
        for name in {name for name, _ in before.items() ^ chunks.items()}:
            if name in self._index or name.startswith(self.prefix):
                self._urgent[name] = self._path_of(name)

    def work(self, *, check_source: bool = False) -> None:
        """One step, of some milliseconds."""
        self._follow_link()
        while self._touched:
            name, path = self._touched.popitem()
            with suppress(OSError):
                if stat.S_ISDIR((folder := os.lstat(path)).st_mode):
                    self._describe(name, attributes_of(path, folder))
        if self._later and (now := time.monotonic()) >= self._next_later:
            due = {name: path for name, (when, path) in self._later.items() if when <= now}
            self._urgent |= due
            self._next_later = now + 0.05 + 2e-6 * len(self._later)
        if self.refused and not self._urgent:
            room = self._options.max_files - len(self.files)
            self._urgent |= islice(self.refused.items(), room)
        if self.absences.missing and not self.is_idle:  # what is found may be on another disk
            self._judge(must_look=True)
        for _ in range(min(_STEP, len(self._urgent))):
            self._examine(*self._urgent.popitem())
        left = _STEP
        while left and self._walks:
            found = list(islice(self._walks[0], left))
            if len(found) < left:
                self._walks.popleft()
            left -= max(1, len(found))
            for name, path in found:
                self._examine(name, path)
        deadline = time.monotonic() + 0.02
        while (job := self._queue.first()) and time.monotonic() < deadline:
            self._hash(job)
        self._judge(must_look=check_source)
        if check_source:
            self.absences.expire()

    def _follow_link(self) -> None:
        """All is examined again at its new path, and the last release is served meanwhile."""
        if self._root.follow_link():
            queued = self._urgent, self._walks, self._later, self._queue.jobs, self._touched
            for each in (*queued, self.refused, self._links):
                each.clear()
            if not self._held_until:
                files = (n for n, item in self._known.items.items() if not isinstance(item, Kind))
                self._told = {*files, *self._withheld, *self.absences.tombstones}
            self._held_until = inf
            self.absences.on_release(self.root, is_whole=not self._root.was_empty)
            self.on_release(self.root)
            self.rescan()
            self.look_at_index()

    def _has_read_release(self) -> bool:
        """Files that are still being written are waited for a while, and then count as pending."""
        if not self.is_idle:
            return False
        now = time.monotonic()
        self._held_until = min(self._held_until, now + self._options.settle + _RELEASE_SECONDS)
        if self._later and now < self._held_until:
            return False
        for name in self._later.keys() - self._index.keys():
            if isinstance(self._known.items.get(name), Publication):
                self._withheld.add(name)
                self._set(name, Kind.PENDING)
        self._held_until, self._told = 0.0, set()
        return True

    def _judge(self, *, must_look: bool) -> None:
        self._follow_link()  # the last release may be removed at once, and that is no outage
        if self.absences.judge(self._known.items, must_look=must_look):
            self.files -= self.absences.missing.keys()
            self.rescan()

    def _path_of(self, name: bytes) -> bytes:
        below = names.values(name[len(self.prefix) :]) if name not in self._index else ()
        return self._index.get(name) or os.path.join(self.root, *below)

    def _name_of(self, path: bytes) -> bytes | None:
        if path == self.root:
            return self.prefix
        if not path.startswith(self._root.inside):
            return None
        if self._root.excludes(path, is_folder=os.path.isdir(path)):
            return None
        parts = path[len(self._root.inside) :].split(b"/")
        return self.prefix + b"".join(map(names.generic, parts))

    def _may_have_other_names(self, path: bytes) -> bool:
        """Events name one path, but hard links and chains of symbolic ones change with it."""
        with suppress(OSError):
            if stat.S_ISREG((found := os.lstat(path)).st_mode):
                return found.st_nlink > 1
        return bool(self._links)

    def _is_left_out(self, part: bytes, path: bytes) -> bool:
        return (part.startswith(b".") and not self._options.dotfiles) or path in self._root.hidden

    def _walk(self, prefix: bytes, folder: bytes) -> Iterator[tuple[bytes, bytes]]:
        """All that is in a folder, and all that was."""
        try:
            self.on_enter(folder)
            parts = set(os.listdir(folder))
        except OSError as error:
            if os.path.basename(folder) == LOST_AND_FOUND and prefix not in self._known.children:
                error = LeftOut(cause_of(error))
            self._skip(prefix, folder, error)
            return
        inside = os.path.join(folder, b"")
        parts.update(self._known.children.get(prefix, ()), self._known.attributes.parts(prefix))
        for part in sorted(parts):
            if not self._is_left_out(part, inside + part):
                yield prefix + names.generic(part), inside + part
        if self._known.items.get(prefix) is Kind.SCANNING:
            self._set(prefix, Kind.FOLDER)

    def _examine(self, name: bytes, path: bytes) -> None:
        self._later.pop(name, None)
        self.refused.pop(name, None)
        try:
            if name in self._index:
                path = self._index[name]
                return self._examine_file(name, path, path, os.stat(path))
            if len(name) > names.MAX_CONTENT_NAME:
                raise OSError(f"its name would be longer than {names.MAX_CONTENT_NAME} bytes")
            if name != self.prefix and not names.is_content(name):
                raise OSError("NDN reserves its name")
            found, real = os.lstat(path), path
            if self._root.excludes(path, is_folder=stat.S_ISDIR(found.st_mode)):
                self._remove(name, is_gone=True)
                return self._describe(name, EXCLUDED)
            if (attributes := attributes_of(path, found)) and attributes.is_link:
                attributes = self._with_folder(attributes, real := os.path.realpath(path))
            self._describe(name, attributes)
            if stat.S_ISDIR(found.st_mode):
                if name in self.files:
                    self._remove(name, is_gone=True)
                if self._known.items.get(name) is not Kind.FOLDER:
                    self._set(name, Kind.SCANNING)
                return self._walks.append(self._walk(name, path))
            if stat.S_ISLNK(found.st_mode):
                is_hidden = not self._root.hidden.isdisjoint((real, os.path.dirname(real)))
                if is_hidden or self._name_of(real) is None:
                    raise LeftOut("it links to outside what is published")
                self._links.setdefault(real, {})[name] = path
                if not os.path.exists(real):
                    raise LeftOut("it links to nothing")
                if stat.S_ISDIR((found := os.lstat(real)).st_mode):
                    return self._remove(name, is_gone=True)  # readers follow it
            if self._known.items.get(name) in (Kind.FOLDER, Kind.SCANNING):
                self._remove(name, is_gone=True)
            return self._examine_file(name, path, real, found)
        except OSError as error:
            return self._skip(name, path, error)

    def _with_folder(self, link: Attributes, real: bytes) -> Attributes:
        name = self._name_of(real) if os.path.isdir(real) else None
        return (
            link._replace(leads_to=name) if name == b"" or names.is_content(name or b"") else link
        )

    def _examine_file(self, name: bytes, path: bytes, real: bytes, found: os.stat_result) -> None:
        if not stat.S_ISREG(found.st_mode):
            raise LeftOut("not a regular file")
        options, identity, listed = self._options, Identity.of(found), self._options.index.get(name)
        chunks = self._planned.get(name) or (listed and listed.chunks) or options.chunks
        layout = Layout(found.st_size, chunks or default_chunks(found.st_size))
        for known in (self._known.items.get(name), self._queue.jobs.get(name)):
            if isinstance(known, Publication | HashJob) and (
                (known.identity, known.layout.chunks, known.path) == (identity, layout.chunks, real)
            ):
                return
        if layout.generations * 32 > manifest.MAX_BYTES - 64:
            raise OSError(f"too large for {layout.chunks} chunks")
        if name not in self.files and len(self.files) >= options.max_files:
            if not self.refused:
                log.error(
                    "not publishing %r and further files: the limit of %d is reached (--max-files)",
                    *(os.fsdecode(path), options.max_files),
                )
            self.refused[name] = path
            self._set(name, Kind.REFUSED)
            return
        self.files.add(name)
        self._queue.jobs.pop(name, None)
        known = self._known.items.get(name)
        was = known.publication if isinstance(known, Missing) else None
        if was and (was.identity[:4], was.layout.chunks) == (identity[:4], layout.chunks):
            self._set(name, Publication(real, identity, was.manifest))
            return
        if self._store and (kept := self._store.claim(real, identity, layout)):
            self._set(name, Publication(real, identity, kept))
            return
        if isinstance(known, Publication) and name in self._doubted:
            self._withheld.add(name)
            self._set(name, Kind.PENDING)
        elif not isinstance(known, Publication | Missing) and known is not Kind.PENDING:
            self._set(name, Kind.PENDING)
        if abs(still := time.time() - found.st_ctime) < options.settle:
            self._later[name] = time.monotonic() + options.settle - still, path
        else:
            self._queue.add(HashJob(name, real, identity, layout))

    def _hash(self, job: HashJob) -> None:
        try:
            if not job.found and (self.writers.has_writer(job.path) or not self._is_inside(job)):
                raise Changed
            if (hashed := job.advance()) is None:
                return
            self._set(job.name, Publication(job.path, job.identity, hashed))
            if self._store:
                self._store.put(job.path, job.identity, hashed)
        except (Changed, BlockingIOError):
            path = self._links.get(job.path, {}).get(job.name, job.path)
            self._later[job.name] = time.monotonic() + _WRITER_SECONDS, path
        except OSError as error:
            self._skip(job.name, job.path, error)
        self._queue.jobs.pop(job.name, None)

    def _is_inside(self, job: HashJob) -> bool:
        """A folder on the way may have become a link since the walk. From here on, every read
        checks that it has this very file."""
        folder = os.path.dirname(job.path)
        if job.name in self._index or os.path.realpath(folder) == folder:
            return True
        raise OSError("it lies behind a link to a folder")

    def _skip(self, name: bytes, path: bytes, error: OSError) -> None:
        """An unreadable file is not deleted. Nor is one of an index, whose source is unknown."""
        is_absent = isinstance(error, FileNotFoundError | NotADirectoryError)
        is_gone = (is_absent or isinstance(error, LeftOut)) and name not in self._index
        self._remove(name, is_gone=is_gone)
        if is_absent:
            self._describe(name, None)
        if is_gone and is_absent and (name != self.prefix or name in self._known.children):
            self._warned.pop(path, None)
            return
        if not isinstance(error, LeftOut) and name not in self.absences.missing:
            self._set(name, Kind.REFUSED)
        if self._warned.get(path) != cause_of(error) and len(self._warned) < _MOST_WARNINGS:
            self._warned[path] = cause_of(error)
            log.warning("not publishing %r: %s", os.fsdecode(path), cause_of(error))

    def _remove(self, name: bytes, *, is_gone: bool) -> None:
        for part in list(self._known.children.get(name, ())):
            if (below := name + names.generic(part)) not in self._index:
                self._remove(below, is_gone=is_gone)
                self._withheld.discard(below)
        for part in list(self._known.attributes.parts(name)):
            self._describe(name + names.generic(part), None)
        self.files.discard(name)
        self._queue.jobs.pop(name, None)
        known = self._known.items.get(name)
        if is_gone and (isinstance(known, Publication | Missing) or name in self._withheld):
            self._withheld.discard(name)
            if not self._held_until or name in self._told:
                self.absences.on_vanished(name, self._path_of(name), known)
        elif isinstance(known, Publication):
            self._withheld.add(name)
        if known is not None and not isinstance(known, Missing):
            self._set(name, None)

    def _describe(self, name: bytes, attributes: Attributes | None) -> None:
        if self._known.attributes.set(name, attributes):
            self._attribute_changes[name] = attributes

    def _set(self, name: bytes, item: Item | None) -> None:
        if self._held_until and self._store and not isinstance(item, Missing):
            known = self._known.items.get(name)
            if isinstance(known, Publication) and not known.path.startswith(self._root.inside):
                self._store.remove(known.path)
        self._changes[name] = item
        self._known.set(name, item)
        self._doubted.discard(name)
        if isinstance(item, Publication):
            self._withheld.discard(name)
            self.files.add(name)
        self.absences.on_item(name, item)
