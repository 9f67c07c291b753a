"""What a daemon reads from files, and reads again when they change."""

import asyncio
import logging
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Generic, NoReturn, TypeVar

from ndnweave.errors import BadInput

_LOOK_SECONDS = 0.5
T = TypeVar("T")

log = logging.getLogger(__name__)


class Watched(Generic[T]):
    """The last good value. A key and its certificate change one after the other, so what is wrong
    at one look may be right at the next."""

    def __init__(self, paths: Iterable[Path], load: Callable[[], T]) -> None:
        """`load` raises `BadInput`, and at the start so does this."""
        self._paths, self._load = list(paths), load
        self._seen = self._signature()
        self._error = ""
        self.value = load()

    def refresh(self) -> bool:
        """Says whether there is a new value."""
        before, self._seen = self._seen, self._signature()
        if before == self._seen:
            if self._error:
                log.error("keeping the settings from before: %s", self._error)
            self._error = ""
            return False
        try:
            self.value, self._error = self._load(), ""
        except BadInput as error:
            self._error = str(error)
        return not self._error

    async def follow(self, on_change: Callable[[T], object] = lambda value: None) -> NoReturn:
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            if await asyncio.to_thread(self.refresh):
                log.info("read %s again", self._paths[0])
                on_change(self.value)

    def _signature(self) -> list[object]:
        def of(path: Path) -> object:
            try:
                found = os.stat(path)
            except OSError:
                return None
            return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns

        return list(map(of, self._paths))
