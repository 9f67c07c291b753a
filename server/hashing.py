"""The files that wait to be read for their digests."""

import heapq
from dataclasses import dataclass, field
from itertools import count

from ndnweave.coding.layout import Layout
from ndnweave.server.publication import Identity, digests
from ndnweave.wire.manifest import Manifest

_SLICE_BYTES = 4 << 20
"""Read in one step, so that a large file does not hold up small ones."""


@dataclass(slots=True, eq=False)
class HashJob:
    """One file that is being hashed, with the digests found so far."""

    name: bytes
    path: bytes
    identity: Identity
    layout: Layout
    found: bytearray = field(default_factory=bytearray)

    def advance(self) -> Manifest | None:
        """Read a slice more. With the last comes the manifest."""
        layout = self.layout
        first, most = len(self.found) // 32, _SLICE_BYTES // layout.stride
        self.found += b"".join(digests(self.path, self.identity, layout, first, most))
        return Manifest(layout, bytes(self.found)) if first + most >= layout.generations else None


class HashQueue:
    """The files to hash, smallest first. A large one is read in slices, and yields after each."""

    def __init__(self) -> None:
        self.jobs: dict[bytes, HashJob] = {}
        self._heap: list[tuple[int, int, HashJob]] = []
        self._order = count()

    def add(self, job: HashJob) -> None:
        self.jobs[job.name] = job
        heapq.heappush(self._heap, (job.layout.size, next(self._order), job))

    def first(self) -> HashJob | None:
        """Take a job out by removing it from `jobs`."""
        while self._heap and self.jobs.get(self._heap[0][2].name) is not self._heap[0][2]:
            heapq.heappop(self._heap)
        return self._heap[0][2] if self._heap else None
