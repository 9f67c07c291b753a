"""`fetch --recursive`: makes a local folder hold what a published one does."""

import asyncio
import os
import stat
import time
from collections.abc import Callable
from contextlib import aclosing, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from pathlib import Path

from ndnweave.client.connection import Reader
from ndnweave.client.folders import listing
from ndnweave.client.folders.deletion import Extras
from ndnweave.client.folders.listing import NOT_YET, REFUSED, Folder
from ndnweave.client.folders.mirror import Mirror, Sources
from ndnweave.client.output import replacing
from ndnweave.coding.layout import Layout
from ndnweave.errors import BadInput, Failure, cause_of
from ndnweave.retrieval.segments import Replaced
from ndnweave.wire import names
from ndnweave.wire.listing import Kind, Listed, digest_of
from ndnweave.wire.manifest import Manifest

_AT_ONCE = 64
"""Files. Enough small ones to fill a window, and few enough for the limit on descriptors."""
_SMALL = 1 << 20
"""A larger file is compared in a thread, so that the other transfers go on."""
_FAILURES_IN_A_ROW = 200
"""Three rounds of all workers: by then the cause is the network's, not a file's."""
_LOOK_AGAIN = 0.2
"""Between two listings of a folder that a server is still reading."""
_REPLACEMENTS = 10
"""How often one file may be replaced during its fetch, so that a copy of a busy file ends."""
_IN_THE_WAY, _REPLACES = "is in the way", "--delete replaces it"


@dataclass
class Tally:
    """What a copy has done."""

    fetched: int = 0
    skipped: int = 0
    deleted: int = 0
    bytes: int = 0
    failures: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    actions: list[str] = field(default_factory=list)
    """What a dry run would have done."""
    refusal: str = ""
    """Why nothing was deleted."""


@dataclass(frozen=True)
class CopyOptions:
    """The flags of `fetch --recursive`."""

    delete: bool = False
    dry_run: bool = False
    max_delete: int | None = None
    force: bool = False


class Copy:
    """One run of `fetch --recursive`."""

    def __init__(
        self, reader: Reader, target: Path, options: CopyOptions, update: Callable[..., None]
    ) -> None:
        """`update` is that of a progress bar."""
        self._reader, self._target, self._options, self._update = reader, target, options, update
        self._jobs: asyncio.Queue[tuple[Folder, bytes, Path]] = asyncio.Queue(16 * _AT_ONCE)
        self._extras: dict[Path, list[Path]] = {}
        self._blocked: list[tuple[Folder, Path]] = []
        """Published entries, each with what is in its way."""
        self._listing = asyncio.Lock()
        self._unfinished: list[Folder] = []
        self._total = self._in_a_row = self._listed = 0
        self._is_partial = self._is_cleared = False
        """The second: whether a dry run has come past the point where it would delete."""
        self._before_fetch: Callable[[], None] | None = None
        """Another disk is remembered once a file comes from it: it may be a bare mount point."""
        self.tally = Tally()

    async def run(self, name: bytes) -> None:
        top, options = await listing.open_folder(self._reader, name), self._options
        for server in top.missed:
            lost = f"the server {server!r} may have a part of it, and was lost lately"
            (self.tally.notes if options.force else self.tally.failures).append(lost)
        self._is_partial = bool(top.missed) or self._reader.has_last_known
        mirror = Mirror(name, self._target)
        doubts = list(mirror.doubts(top.sources))
        try:
            if not options.dry_run:
                self._target.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise BadInput(f"cannot write in {self._target}: {cause_of(error)}") from None
        holders = {server: top.sources.get(server, frozenset()) for server in top.holders}
        self._before_fetch = partial(self._remember, mirror.add, holders)
        self._remember(mirror.add, {s: each for s, each in holders.items() if mirror.fits(s, each)})
        await self._copy_all([top], name)
        if options.delete and await self._delete(name, doubts):
            self._remember(mirror.replace, holders)
            blocked, self._blocked = self._blocked, []
            self._options = replace(options, delete=False)
            await self._copy_all([folder for folder, _ in blocked], name)
        for folder, path in self._blocked:
            part = names.generic(os.fsencode(path.name))
            self._fail(f"{names.uri(folder.name + part)}: {str(path)!r} is in the way; {_REPLACES}")

    async def _copy_all(self, tops: list[Folder], root: bytes) -> None:
        async with asyncio.TaskGroup() as tasks:
            workers = [tasks.create_task(self._work()) for _ in range(_AT_ONCE)]
            for top in tops:
                await self._take(top, root)
            await self._wait_for_pending(root)
            await self._jobs.join()
            for worker in workers:
                worker.cancel()

    def _remember(self, save: Callable[[Sources], None], sources: Sources) -> None:
        try:
            if not self._options.dry_run:
                save(sources)
        except OSError as error:
            cause = f"{error.filename}: {cause_of(error)}; see XDG_STATE_HOME"
            self.tally.notes.append(f"cannot remember which servers this is copied from: {cause}")

    async def _delete(self, root: bytes, doubts: list[str]) -> bool:
        """All that is extra, or nothing. Says which."""
        options, tally = self._options, self.tally
        extras = Extras(chain(*self._extras.values(), (path for _, path in self._blocked)))
        causes = [*doubts, *["the source is empty"] * (not self._listed)] * bool(extras)
        if self._reader.has_last_known:
            causes.append("a listing is only the last known one, so it cannot say what to delete")
        if not (causes or tally.failures or options.force):
            causes += filter(None, [await extras.doubt(self._reader, root, self._target)])
        if options.max_delete is not None and len(extras.files) > options.max_delete:
            tally.refusal = (
                f"{len(extras.files):,} files are extra, and --max-delete is {options.max_delete:,}"
            )
        elif causes and not options.force:
            tally.refusal = f"{'; '.join(causes)}. --force deletes all the same"
        if tally.refusal or (tally.failures and not options.force):
            return False
        folders = set(extras.folders)
        for path in extras.paths():
            try:
                if options.dry_run:
                    tally.actions.append(f"delete {path}{os.sep * (path in folders)}")
                else:
                    path.rmdir() if path in folders else path.unlink()
                tally.deleted += path not in folders
            except OSError as error:
                self._fail(f"cannot delete {str(path)!r}: {cause_of(error)}")
        self._is_cleared = options.dry_run
        return True

    async def _take(self, top: Folder, root: bytes) -> None:
        async with aclosing(listing.walk(self._reader, top)) as folders:
            async for folder in folders:
                parts = map(os.fsdecode, names.values(folder.name[len(root) :]))
                await self._on_folder(folder, self._target.joinpath(*parts))

    async def _wait_for_pending(self, root: bytes) -> None:
        """A server may still be reading files. This waits for as long as it gets on."""
        progressed, pause = time.monotonic(), 0.0
        while self._unfinished and time.monotonic() - progressed < self._reader.options.timeout:
            await asyncio.sleep(max(_LOOK_AGAIN, pause))
            unfinished, self._unfinished, pause = self._unfinished, [], 0.0
            for before in unfinished:
                started = time.monotonic()
                folder = await listing.read_rest(self._reader, before)
                pause += time.monotonic() - started  # listings must leave the server time to read
                await self._take(folder, root)
                if (folder.pending, folder.is_whole) != (before.pending, before.is_whole):
                    progressed = time.monotonic()
        for folder in self._unfinished:
            for below in map(names.generic, folder.pending) if folder.is_whole else [b""]:
                self._fail(f"{names.uri(folder.name + below)}: {NOT_YET}")

    async def _on_folder(self, folder: Folder, path: Path) -> None:
        if folder.pending or not folder.is_whole:
            self._unfinished.append(folder)
        for part in folder.refused:
            self._fail(f"{names.uri(folder.name + names.generic(part))}: {REFUSED}")
        for entries, is_folder in ((folder.folders, True), (folder.files, False)):
            for part in list(entries):
                cause = self._prepare(folder, path, part, is_folder)
                if cause == _IN_THE_WAY:
                    self._blocked.append((folder.only(part, is_folder), path / os.fsdecode(part)))
                elif cause:
                    self._fail(f"{names.uri(folder.name + names.generic(part))}: {cause}")
                if cause:
                    folder.earlier.add(part)
                    del entries[part]
                self._listed += not is_folder
        if self._options.delete and path.is_dir():
            extra = set(os.listdir(os.fsencode(path))) if folder.is_whole else set()
            extra.difference_update(folder.files, folder.folders, folder.earlier)
            extra.difference_update(folder.pending, folder.refused)
            self._extras[path] = [path / os.fsdecode(part) for part in extra]
        self._total += sum(entry.size for entry in folder.files.values())
        self._update(total=self._total)
        for part in list(folder.files):
            await self._jobs.put((folder, part, path / os.fsdecode(part)))

    def _prepare(self, folder: Folder, path: Path, part: bytes, is_folder: bool) -> str:
        """Make a place for an entry, or say why there is none. No link is ever followed."""
        if not part.strip(b".") or b"/" in part or b"\0" in part:
            return "no file can have this name"
        if not is_folder and part in folder.folders:
            return "another server has a folder of this name"
        path /= os.fsdecode(part)
        try:
            with suppress(FileNotFoundError):
                if self._is_cleared:
                    return ""
                if stat.S_ISDIR(os.lstat(path).st_mode) != is_folder:
                    return _IN_THE_WAY
                if is_folder:
                    os.scandir(path).close()
                return ""
            if is_folder and not self._options.dry_run:
                path.mkdir()
        except OSError as error:
            return f"cannot write {str(path)!r}: {cause_of(error)}"
        return ""

    async def _work(self) -> None:
        while True:
            folder, part, path = await self._jobs.get()
            try:
                await self._copy_latest(folder, part, path)
                self._in_a_row = 0
            except (Failure, BadInput, OSError) as error:
                local_cause = isinstance(error, OSError) and f"{str(path)!r}: {cause_of(error)}"
                self._fail(local_cause or str(error))
                self._in_a_row += 1
                if self._in_a_row >= _FAILURES_IN_A_ROW:
                    stopped = f"stopped after {self._in_a_row} failures in a row"
                    raise Failure(f"{stopped}: {error}") from None
            self._jobs.task_done()

    async def _copy_latest(self, folder: Folder, part: bytes, path: Path) -> None:
        """One new listing serves all the files of the folder that were replaced with this one."""
        name = folder.name + names.generic(part)
        for _ in range(_REPLACEMENTS):
            with suppress(Replaced):
                return await self._copy(name, entry := folder.files[part], path)
            async with self._listing:
                if folder.files[part] == entry:
                    latest = (await listing.read_again(self._reader, folder)).files
                    folder.files |= {key: latest[key] for key in latest.keys() & folder.files}
        return await self._copy(name, folder.files[part], path)

    async def _copy(self, name: bytes, entry: Listed, path: Path) -> None:
        done = 0

        def progress(written: int, size: int) -> None:
            nonlocal done
            self._update(advance=written - done)
            done = written

        small = entry.size <= _SMALL
        is_there = (
            _matches(path, entry) if small else await asyncio.to_thread(_matches, path, entry)
        )
        if is_there:
            self.tally.skipped += 1
            self._update(advance=entry.size)
        elif self._is_partial and _is_newer(path, entry):
            raise Failure(f"kept {str(path)!r}, which may be the lost server's later version")
        elif self._options.dry_run:
            self.tally.actions.append(f"fetch {path}")
            self.tally.fetched, self.tally.bytes = (
                self.tally.fetched + 1,
                self.tally.bytes + entry.size,
            )
        else:
            if self._before_fetch and not self._reader.has_last_known:
                self._before_fetch()
                self._before_fetch = None
            with replacing(path, path, progress) as sink:
                fetched = await self._reader.fetch(name, sink, listed=entry)
            self.tally.fetched += 1
            self.tally.bytes += fetched.size - fetched.resumed
        if not self._options.dry_run:
            self._set_attributes(path, entry, is_there and self._reader.has_last_known)

    def _set_attributes(self, path: Path, entry: Listed, keeps_mode: bool) -> None:
        """A server that has restarted without a file does not know whether it was executable."""
        found = os.lstat(path)
        mode = stat.S_IMODE(found.st_mode)
        if bool(mode & 0o100) != (entry.kind is Kind.EXECUTABLE) and not keeps_mode:
            os.chmod(path, mode & ~0o111 if mode & 0o100 else mode | (mode & 0o444) >> 2)
        if found.st_mtime_ns // 1000 != entry.modified:
            os.utime(path, ns=(found.st_atime_ns, min(entry.modified, 1 << 53) * 1000))

    def _fail(self, cause: str) -> None:
        self.tally.failures.append(cause)


def _is_newer(path: Path, entry: Listed) -> bool:
    return path.exists() and path.stat().st_mtime_ns // 1000 > entry.modified


def _matches(path: Path, entry: Listed) -> bool:
    try:
        found = os.lstat(path)
        if not stat.S_ISREG(found.st_mode) or found.st_size != entry.size:
            return False
        layout = Layout(entry.size, entry.chunks)
        with open(path, "rb") as file:
            generations = (file.read(layout.stride) for _ in range(layout.generations))
            held = Manifest.of(layout, generations)
    except OSError:
        return False
    return digest_of(held) == entry.digest
