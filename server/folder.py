"""Finds the files that a server publishes, and notices when they change."""

import logging
import os
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

from ndnweave.coding.layout import default_chunks
from ndnweave.errors import cause_of
from ndnweave.server.index import IndexEntry
from ndnweave.server.publication import Changed, Publication, identity
from ndnweave.wire import names

SETTLE_SECONDS = 0.3
"""A file is left alone until it has been still this long. That skips most files that are
being written, and makes sure that a later write shows in the timestamps."""

log = logging.getLogger(__name__)


class Folder:
    def __init__(
        self, root: Path, prefix: bytes, index: Mapping[bytes, IndexEntry], chunks: int | None
    ) -> None:
        self._root = root.resolve()
        self._prefix = prefix
        self._index = index
        self._chunks = chunks
        self._known: dict[bytes, Publication] = {}
        self._skipped: dict[Path, str] = {}
        self.stopping = False

    def scan(self, planned_chunks: Mapping[bytes, int]) -> dict[bytes, Publication]:
        """What there is to publish now. Only new and changed files are read."""
        found: dict[bytes, Publication] = {}
        skipped: dict[Path, str] = {}
        files = dict(self._walk(self._root, self._prefix, skipped))
        files.update((name, entry.file) for name, entry in self._index.items())
        for name, path in files.items():
            listed = self._index.get(name)
            chunks = planned_chunks.get(name) or (listed and listed.chunks) or self._chunks
            try:
                found[name] = self._publication(name, path, chunks)
            except Changed:
                if name in self._known:  # the name stays in the catalogue meanwhile
                    found[name] = self._known[name]
            except OSError as error:
                skipped[path] = cause_of(error)
        for path, cause in skipped.items() - self._skipped.items():
            log.warning("not publishing %r: %s", str(path), cause)
        self._known, self._skipped = found, skipped
        return found

    def _publication(self, name: bytes, path: Path, chunks: int | None) -> Publication:
        found = path.stat()
        known = self._known.get(name)
        wanted = chunks or default_chunks(found.st_size)
        if known and known.identity == identity(found) and known.layout.chunks == wanted:
            return known
        if abs(time.time() - found.st_ctime) < SETTLE_SECONDS:
            raise Changed
        # Something on the way may have become a link since the walk. From here on, every read
        # checks that it has this very file.
        if name not in self._index:
            real = path.resolve()
            if not real.is_relative_to(self._root) or identity(real.lstat()) != identity(found):
                raise Changed
        publication = Publication(path, found, wanted, lambda: self.stopping)
        log.info("publishing %s: %d bytes in %d chunks", names.uri(name), found.st_size, wanted)
        return publication

    def _walk(
        self, folder: Path, prefix: bytes, skipped: dict[Path, str]
    ) -> Iterator[tuple[bytes, Path]]:
        try:
            entries = list(os.scandir(folder))
        except OSError as error:
            skipped[folder] = cause_of(error)
            return
        for entry in entries:
            if entry.name.startswith("."):
                continue
            path, name = Path(entry.path), prefix + names.generic(os.fsencode(entry.name))
            if len(name) > names.MAX_CONTENT_NAME:
                skipped[path] = f"its name would be longer than {names.MAX_CONTENT_NAME} bytes"
            elif name in (names.LOCALHOST, names.LOCALHOP):
                skipped[path] = "NDN reserves its name"
            elif entry.is_dir(follow_symlinks=False):
                yield from self._walk(path, name, skipped)
            elif not entry.is_symlink():
                yield name, path
            elif (target := Path(os.path.realpath(path))).is_relative_to(self._root):
                yield name, target
            else:
                skipped[path] = "it links to outside the folder"
