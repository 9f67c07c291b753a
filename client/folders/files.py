"""Brings the files of a copy up to date, many at a time."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ndnweave.client.connection import Reader
from ndnweave.client.folders import archive, listing
from ndnweave.client.folders.listing import Folder
from ndnweave.client.folders.releases import check_release
from ndnweave.client.folders.tally import CopyOptions, Tally
from ndnweave.client.output import replacing
from ndnweave.client.reuse import LARGE, LocalCopies, manifest_of, size_of
from ndnweave.errors import BadInput, Failure, cause_of
from ndnweave.retrieval.segments import Replaced
from ndnweave.wire import names
from ndnweave.wire.listing import Listed, digest_of
from ndnweave.wire.manifest import Manifest

AT_ONCE = 64
"""Files. Enough small ones to fill a window, and few enough for the limit on descriptors."""
_FAILURES_IN_A_ROW = 200
"""Three rounds of all workers: by then the cause is the network's, not a file's."""
_REPLACEMENTS = 10
"""How often one file may be replaced during its fetch, so that a copy of a busy file ends."""
_MOST_SEARCHED = 4
"""Bytes of unlisted files to read for each that is lacking, since they may be anything."""


class FileJob(NamedTuple):
    """One entry of a listing, and its place in the copy."""

    folder: Folder
    part: bytes
    path: Path

    @property
    def entry(self) -> Listed:
        return self.folder.files[self.part]


class Files:
    """Large files that differ wait until all are compared, since any may have their generations."""

    def __init__(
        self, reader: Reader, options: CopyOptions, tally: Tally, update: Callable[..., None]
    ) -> None:
        self._reader, self._options, self._tally, self._update = reader, options, tally, update
        self.jobs: asyncio.Queue[FileJob] = asyncio.Queue(16 * AT_ONCE)
        self.may_reuse = self.is_partial = False
        """Whether the output had anything; and whether a server is lost."""
        self.before_fetch: Callable[[], None] | None = None
        self.on_failure: Callable[[], Awaitable[None]] = lambda: asyncio.sleep(0)
        self._listing, self._gathering = asyncio.Lock(), asyncio.Lock()
        self._held: dict[Path, Manifest | None] = {}
        """The large local files that have been read."""
        self._waiting: list[FileJob] = []
        self._copies: LocalCopies | None = None
        self._in_a_row = 0

    async def work(self) -> None:
        while True:
            job = await self.jobs.get()
            try:
                await self._copy_latest(job)
                self._in_a_row = 0
            except (Failure, BadInput, OSError) as error:
                await self.on_failure()
                local_cause = isinstance(error, OSError) and f"{str(job.path)!r}: {cause_of(error)}"
                self._tally.failures.append(local_cause or str(error))
                self._in_a_row += 1
                if self._in_a_row >= _FAILURES_IN_A_ROW:
                    stopped = f"stopped after {self._in_a_row} failures in a row"
                    raise Failure(f"{stopped}: {error}") from None
            self.jobs.task_done()

    async def finish(self, unlisted: Callable[[], Iterable[Path]]) -> None:
        """New names go first, and then the largest, so that few sources are replaced too soon."""
        await self.jobs.join()
        waiting, self._waiting, self.may_reuse = self._waiting, [], False
        if any(job.entry.size > LARGE for job in waiting):
            self._copies = await asyncio.to_thread(self._search, waiting, unlisted)
        for job in sorted(waiting, key=lambda job: (job.path in self._held, -job.entry.size)):
            await self.jobs.put(job)
        await self.jobs.join()

    def _search(
        self, waiting: list[FileJob], unlisted: Callable[[], Iterable[Path]]
    ) -> LocalCopies:
        """A file that was renamed has its size still, so those of a wanted size go first."""
        wanted = {job.entry.size: job.entry.chunks for job in waiting if job.entry.size > LARGE}
        usual = Counter(wanted.values()).most_common(1)[0][0]
        left = _MOST_SEARCHED * sum(job.entry.size for job in waiting)
        replaced = [job.path for job in waiting if job.path not in self._held]
        found, own = list(replaced), set(replaced)
        with suppress(OSError):
            found += unlisted()
        sizes = {path: size for path in found if (size := size_of(path)) > LARGE}
        for path in sorted(sizes, key=lambda path: (path not in own, sizes[path] not in wanted)):
            if path in own or sizes[path] <= left:
                left -= sizes[path] * (path not in own)
                self._held[path] = manifest_of(path, wanted.get(sizes[path], usual))
        return LocalCopies(self._held.items())

    async def _copy_latest(self, job: FileJob) -> None:
        """One new listing serves all the files of the folder that were replaced with this one."""
        folder = job.folder
        for _ in range(_REPLACEMENTS):
            with suppress(Replaced):
                return await self._copy(job, entry := job.entry)
            async with self._listing:
                if job.entry == entry:
                    again = await listing.read_again(self._reader, folder)
                    check_release(folder.releases, again.releases)
                    folder.files |= {p: again.files[p] for p in again.files.keys() & folder.files}
        return await self._copy(job, job.entry)

    async def _copy(self, job: FileJob, entry: Listed) -> None:
        tally, path, size = self._tally, job.path, size_of(job.path)
        if is_there := size == entry.size and await self._matches(path, entry):
            tally.skipped += 1
            self._update(advance=entry.size)
        elif self.is_partial and path.exists() and path.stat().st_mtime_ns // 1000 > entry.modified:
            raise Failure(f"kept {str(path)!r}, which may be the lost server's later version")
        elif self._options.dry_run:
            tally.actions.append(f"fetch {path}")
            tally.fetched, tally.bytes = tally.fetched + 1, tally.bytes + entry.size
        elif self.may_reuse and max(size, entry.size) > LARGE and not entry.is_paged:
            return self._waiting.append(job)
        else:
            entry = await self._fetch(job.folder.name + names.generic(job.part), entry, path)
        if self._options.dry_run:
            return None
        if self._options.archive and entry.attributes:
            return archive.set_all(path, entry.attributes)
        # A server that has restarted without a file does not know whether it was executable.
        return archive.set_plain(path, entry, keeps_mode=is_there and self._reader.has_last_known)

    async def _matches(self, path: Path, entry: Listed) -> bool:
        if entry.is_paged:  # the fraction of a second in its time comes from its version
            return any(entry.digest) and path.lstat().st_mtime_ns // 1000 == entry.modified
        if entry.size <= LARGE:
            held = manifest_of(path, entry.chunks)
        elif (held := self._held.get(path)) is None:
            held = self._held[path] = await asyncio.to_thread(manifest_of, path, entry.chunks)
        return held is not None and digest_of(held) == entry.digest

    async def _fetch(self, name: bytes, entry: Listed, path: Path) -> Listed:
        """Returns the entry of what it got: of a paged one that is the latest version."""
        done, tally = 0, self._tally

        def progress(written: int, size: int) -> None:
            nonlocal done
            self._update(advance=written - done)
            done = written

        if self.before_fetch and not self._reader.has_last_known:
            self.before_fetch()
            self.before_fetch = None
        attributes = entry.attributes if self._options.archive else None
        with replacing(path, path, progress, attributes and archive.mode_of(attributes)) as sink:
            async with self._gathering:
                if self._copies and entry.size > LARGE and not entry.is_paged:
                    head = await self._reader.head(name, listed=entry)
                    await asyncio.to_thread(self._copies.give, sink, head.manifest)
            fetched = await self._reader.fetch(name, sink, listed=entry)
            async with self._gathering:  # those that wait may need the file that this replaces
                pass
        tally.fetched, tally.reused = tally.fetched + 1, tally.reused + fetched.reused
        tally.bytes += fetched.size - fetched.resumed - fetched.reused
        return entry._replace(modified=sink.modified or 0) if entry.is_paged else entry
