"""What a server has lately read of its origin, so that all readers of a range share one read."""

import os
import tempfile
from collections import OrderedDict
from collections.abc import Hashable
from pathlib import Path

from ndnweave.errors import BadInput, cause_of

SLOT_BYTES = 1 << 20
"""Room for the largest page."""


class Buffer:
    """Pages in the slots of one nameless file, oldest out first: by use, those that were read ahead
    would go before those that have been served. The kernel decides how much of it is in memory."""

    def __init__(self, folder: Path, size: int) -> None:
        try:
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        except OSError as error:
            raise BadInput(f"cannot write in {folder}: {cause_of(error)}") from None
        self.slots = size // SLOT_BYTES
        self._free, self._unused = list[int](), iter(range(self.slots))
        self._held = OrderedDict[Hashable, int]()

    def __contains__(self, page: Hashable) -> bool:
        return page in self._held

    def reserve(self) -> int:
        """It is the caller's, until `commit`."""
        if self._free:
            return self._free.pop()
        slot = next(self._unused, None)
        return self._held.popitem(last=False)[1] if slot is None else slot

    def write(self, slot: int, plain: bytes | bytearray) -> None:
        """Any thread may."""
        if os.pwrite(self._file.fileno(), plain, slot * SLOT_BYTES) < len(plain):
            raise OSError("the disk is full")

    def commit(self, slot: int, page: Hashable | None) -> None:
        """With None, the slot is free again."""
        if page is None or page in self._held:
            self._free.append(slot)
        else:
            self._held[page] = slot

    def read(self, page: Hashable, start: int, size: int) -> bytes:
        return os.pread(self._file.fileno(), size, self._held[page] * SLOT_BYTES + start)

    def close(self) -> None:
        self._file.close()
