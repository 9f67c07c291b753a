"""`ndn://` for fsspec, and so for pandas, xarray and the like. It only reads."""

import asyncio
import errno
import os
import weakref
from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from typing import Any, TypeVar

from fsspec.asyn import AsyncFileSystem, sync
from fsspec.callbacks import DEFAULT_CALLBACK
from fsspec.spec import AbstractBufferedFile

from ndnweave.client.connection import Connection, Reader, Trust
from ndnweave.client.folders.known import Served
from ndnweave.client.folders.listing import (
    NOT_YET,
    UNLISTABLE,
    IsFolder,
    Unlisted,
    explain,
    is_file_name,
    name_of,
    open_folder,
)
from ndnweave.client.output import open_sink
from ndnweave.errors import Failure
from ndnweave.retrieval.queries import Absent
from ndnweave.retrieval.sink import Sink
from ndnweave.trust import bearer
from ndnweave.wire.manifest import Manifest

_AT_ONCE = 128
"""Reads. Enough small ones to fill a window."""
_READ_AHEAD = 128_000
"""A generation, which a read fetches whole anyway."""

T = TypeVar("T")
Info = dict[str, Any]


class _Range(Sink):
    """Keeps a slice of a content, which may have to be of one version."""

    def __init__(self, wanted: slice, version: int | None) -> None:
        self._wanted, self._version = wanted, version
        self._parts, self._kept = list[bytes | memoryview](), wanted

    def start(self, manifest: Manifest | None) -> range:
        self._parts, self._kept = [], self._wanted
        if self._version not in (None, manifest and manifest.version):
            raise Failure("it has been replaced since it was opened")
        if manifest is None:
            return range(0)
        span, stride = range(manifest.layout.size)[self._wanted], manifest.layout.stride
        self._kept = slice(span.start % stride, span.start % stride + len(span))
        return manifest.layout.generations_of(span)

    def write(self, plain: bytes | memoryview) -> None:
        self._parts.append(plain)

    def value(self) -> bytes:
        return b"".join(self._parts)[self._kept]


class NDNFileSystem(AsyncFileSystem):  # type: ignore[misc]
    """A path is a published file's, as in `ndn://lab/data/a b.csv`, with no escapes.

    `FileNotFoundError` says that a name is known to be absent. What is unknown raises
    `ndnweave.Failure`, which is no `OSError`, since fsspec and its users pass over those.
    """

    protocol, root_marker = "ndn", "/"

    def __init__(
        self,
        router: str | None = None,
        trust: Trust = None,
        timeout: float = 10.0,
        token: str | None = None,
        **options: Any,
    ) -> None:
        """The first four are as for `ndnweave.fetch`."""
        super().__init__(**options)
        self._connect = partial(Connection, router, trust, timeout, None, bearer.chosen(token))
        self._connect()  # which checks them
        self._sessions = dict[asyncio.AbstractEventLoop, _Session]()

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        if isinstance(path, list):
            return list(map(cls._strip_protocol, path))
        below = os.fspath(path).removeprefix("ndn://").removeprefix("ndn::")
        return "/" + "/".join(part for part in below.split("/") if part not in ("", "."))

    async def _info(self, path: str, **options: Any) -> Info:
        async def of_file(reader: Reader, name: bytes) -> Info:
            head = await reader.head(name, patience=0, may_hit=True)
            size, version = (m.layout.size, m.version) if (m := head.manifest) else (None, None)
            return _file(path, size, version, head.modified)

        path = self._strip_protocol(path)
        try:
            return await self._with_file(path, of_file)
        except IsADirectoryError:
            return _folder(path)

    async def _ls(self, path: str, detail: bool = True, **options: Any) -> list[Any]:
        """A file that is not published yet has no size, and reading it fails."""

        async def entries(reader: Reader, name: bytes) -> list[Info]:
            folder = await open_folder(reader, name, patience=0)
            if folder.missed or not folder.is_whole:
                cause = f"no path to the servers {folder.missed}" if folder.missed else NOT_YET
                cause = UNLISTABLE if folder.is_unlistable else cause
                raise Failure(f"{path}: it cannot be listed whole: {cause}")
            return [
                *(_folder(below(part)) for part in (*folder.folders, *folder.linked_folders)),
                *(_file(below(p), f.size, f.version, f.modified) for p, f in folder.files.items()),
                *(_file(below(part), None, None, None) for part in folder.pending | folder.refused),
            ]

        def below(part: bytes) -> str:
            if not is_file_name(part):
                raise Failure(f"{path}: it lists {part!r}, which no file can be named")
            return f"{path.rstrip('/')}/{os.fsdecode(part)}"

        path = self._strip_protocol(path)
        try:
            found = sorted(await self._with_name(path, entries), key=lambda info: info["name"])
        except FileNotFoundError:
            found = [await self._info(path)]
        return found if detail else [info["name"] for info in found]

    async def _isfile(self, path: str) -> bool:
        """fsspec's own says no after any error."""
        with suppress(FileNotFoundError):
            return bool((await self._info(path))["type"] == "file")
        return False

    async def _cat_file(
        self,
        path: str,
        start: int | None = None,
        end: int | None = None,
        version: int | None = None,
        **options: Any,
    ) -> bytes:
        async def read(reader: Reader, name: bytes) -> bytes:
            sink = _Range(slice(start, end), version)
            await reader.fetch(name, sink, patience=0, may_hit=True)
            return sink.value()

        return await self._with_file(self._strip_protocol(path), read)

    async def _get_file(
        self, rpath: str, lpath: Any, callback: Any = DEFAULT_CALLBACK, **options: Any
    ) -> None:
        def progress(written: int, size: int) -> None:
            callback.set_size(size)
            callback.absolute_update(written)

        async def read(reader: Reader, name: bytes) -> None:
            with open_sink(lpath, progress) as sink:
                await reader.fetch(name, sink, patience=0, may_hit=True)

        if await self._isdir(rpath):
            os.makedirs(lpath, exist_ok=True)
        else:
            await self._with_file(self._strip_protocol(rpath), read)

    def _open(self, path: str, mode: str = "rb", **options: Any) -> "NDNFile":
        if mode != "rb":
            raise OSError(errno.EROFS, os.strerror(errno.EROFS), path)
        if (info := self.info(path))["type"] != "file":
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), path)
        if info["size"] is None:
            raise Failure(f"{path}: another producer's content has no size, so only `cat` reads it")
        return NDNFile(self, info, **options)

    def modified(self, path: str) -> datetime:
        if (seconds := self.info(path).get("mtime")) is None:
            raise NotImplementedError(f"{path} has no known time")
        return datetime.fromtimestamp(seconds, UTC)

    async def _with_file(self, path: str, work: Callable[[Reader, bytes], Awaitable[T]]) -> T:
        async def following_links(reader: Reader, name: bytes) -> T:
            if not name:
                raise IsFolder
            try:
                return await work(reader, name)
            except Absent as error:
                return await explain(reader, name, error, partial(work, reader))

        return await self._with_name(path, following_links)

    async def _with_name(self, path: str, work: Callable[[Reader, bytes], Awaitable[T]]) -> T:
        if (session := self._sessions.get(loop := asyncio.get_running_loop())) is None:
            session = self._sessions[loop] = _Session(self._connect())
            weakref.finalize(self, session.close).atexit = False
        parts = os.fsencode(path).split(b"/")[1 : None if path != "/" else 1]
        try:
            name, top = name_of(parts), b"".join(parts[:1])
            try:
                async with session.room:
                    found = await work(await session.reader(), name)
            except Unlisted as error:
                raise session.served.doubt(top, name, error) from None
        except IsFolder:
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), path) from None
        except Absent as error:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), path) from error
        session.served.add(top)
        return found


class _Session:
    """The connection of one event loop. Its reads share one congestion window."""

    def __init__(self, connection: Connection) -> None:
        self._connection, self._reader = connection.open(), Reader(connection)
        self._loop = asyncio.get_running_loop()
        self.room, self.served = asyncio.Semaphore(_AT_ONCE), Served()

    async def reader(self) -> Reader:
        await self._connection.reader()
        return self._reader

    def close(self) -> None:
        with suppress(RuntimeError):  # the loop has gone first
            self._loop.call_soon_threadsafe(self._connection.close)


class NDNFile(AbstractBufferedFile):  # type: ignore[misc]
    """An open file. All its reads are of the version that it had then, or they fail."""

    def __init__(
        self, fs: NDNFileSystem, info: Info, block_size: int | None = None, **options: Any
    ) -> None:
        self.details, ahead = info, block_size or _READ_AHEAD
        super().__init__(fs, info["name"], "rb", ahead, size=info["size"], **options)

    def _fetch_range(self, start: int, end: int) -> bytes:
        fs, version = self.fs, self.details["version"]
        found: bytes = sync(fs.loop, fs._cat_file, self.path, start, end, version)
        return found


def _file(path: str, size: int | None, version: int | None, modified: int | None) -> Info:
    seconds = None if modified is None else modified / 1e6
    return {"name": path, "type": "file", "size": size, "version": version, "mtime": seconds}


def _folder(path: str) -> Info:
    return {"name": path, "type": "directory", "size": 0}
