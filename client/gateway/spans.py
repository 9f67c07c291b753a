"""Bytes that go from the router's extent files to a reader's socket, with no copy."""

import asyncio
import errno
import os

from aiohttp import web

from ndnweave.wire.local import FILE_MAGIC, Place

_UNSUPPORTED = errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP
"""What `sendfile` says on a file system that lacks it."""


class Span:
    """A place whose file is open, so the router may evict it. The router has just read and checked
    it, so reading it again does not wait for the disk."""

    def __init__(self, place: Place) -> None:
        """Raises `OSError` unless it is the very file that the router means."""
        self._start, self._size = place.start, place.size
        flags = os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY | os.O_NOFOLLOW
        self._file, head = os.open(place.path, flags), FILE_MAGIC + place.mark
        try:
            if os.pread(self._file, len(head), 0) != head:
                raise FileNotFoundError
        except OSError:
            self.close()
            raise

    def __len__(self) -> int:
        return self._size

    def close(self) -> None:
        os.close(self._file)

    def read(self) -> bytes:
        if len(data := os.pread(self._file, self._size, self._start)) < self._size:
            raise _cut()
        return data

    async def send(
        self, transport: asyncio.Transport | None, response: web.StreamResponse, patience: float
    ) -> None:
        """After all that was written to the response. uvloop has no `sendfile` of its own."""
        if transport is None or transport.is_closing():
            raise ConnectionResetError
        socket = os.dup(transport.get_extra_info("socket").fileno())  # the loop watches the first
        try:
            while transport.get_write_buffer_size():
                await _writable(socket, patience)
            while self._size and self._send_some(socket):
                await _writable(socket, patience) if self._size else None
        finally:
            os.close(socket)
        if self._size:
            async with asyncio.timeout(patience):
                await response.write(self.read())

    def _send_some(self, socket: int) -> bool:
        """Says whether `sendfile` works here."""
        try:
            if not (sent := os.sendfile(socket, self._file, self._start, self._size)):
                raise _cut()
            self._start, self._size = self._start + sent, self._size - sent
        except BlockingIOError:
            pass
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
            return False
        return True


async def _writable(socket: int, patience: float) -> None:
    loop, is_ready = asyncio.get_running_loop(), asyncio.Event()
    loop.add_writer(socket, is_ready.set)
    try:
        async with asyncio.timeout(patience):
            await is_ready.wait()
    finally:
        loop.remove_writer(socket)


def _cut() -> OSError:
    return OSError("a file of the cache has been cut short")
