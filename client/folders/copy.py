"""`fetch --recursive`: makes a local folder hold what a published one does."""

import asyncio
import os
import shutil
import stat
import time
from collections.abc import Callable
from contextlib import aclosing, suppress
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

from ndnweave.client.connection import Reader
from ndnweave.client.folders import listing
from ndnweave.client.folders.listing import NOT_YET, REFUSED, Folder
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


@dataclass
class Tally:
    """What a copy has done."""

    fetched: int = 0
    skipped: int = 0
    deleted: int = 0
    bytes: int = 0
    failures: list[str] = field(default_factory=list)


class Copy:
    """One run of `fetch --recursive`."""

    def __init__(
        self, reader: Reader, target: Path, delete: bool, update: Callable[..., None]
    ) -> None:
        """`update` is that of a progress bar."""
        self._reader, self._target, self._delete, self._update = reader, target, delete, update
        self._jobs: asyncio.Queue[tuple[Folder, bytes, Path]] = asyncio.Queue(16 * _AT_ONCE)
        self._extras: dict[Path, list[Path]] = {}
        self._listing = asyncio.Lock()
        self._unfinished: list[Folder] = []
        self._total = self._in_a_row = 0
        self._is_partial = False
        self.tally = Tally()

    async def run(self, name: bytes) -> None:
        top = await listing.open_folder(self._reader, name)
        for server in top.missed:
            self._fail(f"the server {server!r} may have a part of it, and was lost lately")
        self._is_partial = bool(top.missed) or self._reader.has_last_known
        if self._reader.has_last_known and self._delete:
            self._fail("a listing is only the last known one, so it cannot say what to delete")
        try:
            self._target.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise BadInput(f"cannot write in {self._target}: {cause_of(error)}") from None
        async with asyncio.TaskGroup() as tasks:
            workers = [tasks.create_task(self._work()) for _ in range(_AT_ONCE)]
            await self._take(top, name)
            await self._wait_for_pending(name)
            await self._jobs.join()
            for worker in workers:
                worker.cancel()
        for path in () if self.tally.failures else chain(*self._extras.values()):
            try:
                self._remove(path)
            except OSError as error:
                self._fail(f"cannot delete {str(path)!r}: {cause_of(error)}")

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
                if cause := self._prepare(folder, path, part, is_folder):
                    self._fail(f"{names.uri(folder.name + names.generic(part))}: {cause}")
                    folder.earlier.add(part)
                    del entries[part]
        if self._delete:
            extra = set(os.listdir(os.fsencode(path)))
            extra.difference_update(folder.files, folder.folders, folder.earlier)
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
                if stat.S_ISDIR(os.lstat(path).st_mode) == is_folder:
                    if is_folder:
                        os.scandir(path).close()
                    return ""
                if not self._delete or self.tally.failures:
                    return f"{str(path)!r} is in the way; --delete replaces it"
                self._remove(path)
            if is_folder:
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
        if _matches(path, entry) if small else await asyncio.to_thread(_matches, path, entry):
            self.tally.skipped += 1
            self._update(advance=entry.size)
        elif self._is_partial and _is_newer(path, entry):
            raise Failure(f"kept {str(path)!r}, which may be the lost server's later version")
        else:
            with replacing(path, path, progress) as sink:
                fetched = await self._reader.fetch(name, sink, listed=entry)
            self.tally.fetched += 1
            self.tally.bytes += fetched.size - fetched.resumed
        found = os.lstat(path)
        mode = stat.S_IMODE(found.st_mode)
        if bool(mode & 0o100) != (entry.kind is Kind.EXECUTABLE):
            os.chmod(path, mode & ~0o111 if mode & 0o100 else mode | (mode & 0o444) >> 2)
        if found.st_mtime_ns // 1000 != entry.modified:
            os.utime(path, ns=(found.st_atime_ns, min(entry.modified, 1 << 53) * 1000))

    def _remove(self, path: Path) -> None:
        with suppress(FileNotFoundError):  # a partial file has become the whole one
            if stat.S_ISDIR(os.lstat(path).st_mode):
                shutil.rmtree(path)
            else:
                path.unlink()
            self.tally.deleted += 1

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
