"""The distinct contents of a trace: an index, an id and a size for each."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, overload

import numpy as np
from numpy.typing import NDArray

from ndnweave.testbed.traces.reading import Reading, counted

_STEP = 1 << 16
"""Ids read or rehashed at once, so that millions need little temporary memory."""


class Ids(Sequence[str]):
    """Content ids, read from a file when they are asked for. Iterating is faster than indexing."""

    def __init__(self, file: Path, offsets: NDArray[np.int64]) -> None:
        self._file = file
        self._offsets = offsets

    def __len__(self) -> int:
        return len(self._offsets) - 1

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> list[str]: ...
    def __getitem__(self, index: int | slice) -> str | list[str]:
        chosen = range(len(self))[index]
        if isinstance(chosen, int):
            return self._read(chosen, chosen + 1)[0]
        if chosen and chosen.step == 1:
            return self._read(chosen.start, chosen.stop)
        return [self[at] for at in chosen]

    def __iter__(self) -> Iterator[str]:
        for start in range(0, len(self), _STEP):
            yield from self[start : start + _STEP]

    def _read(self, start: int, stop: int) -> list[str]:
        with self._file.open("rb") as file:
            file.seek(self._offsets[start])
            data = file.read(self._offsets[stop] - self._offsets[start])
        return data.decode().split("\0")[:-1]


class TraceObjects:
    """The distinct contents of a trace, numbered as they first appear, with their ids in `file`.

    A dict of millions of URLs takes gigabytes, so memory holds only each id's 64-bit hash, in a
    table with linear probing that looks up a whole batch at once.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._count = 0
        self._slots = np.full(2, -1, np.int32)
        self._hashes = np.zeros(1, np.int64)
        self._sizes = np.zeros(1, np.int64)
        self._varies = np.zeros(1, np.bool_)
        self._offsets = [np.zeros(1, np.int64)]

    def add(self, ids: Sequence[str], sizes: NDArray[np.int64] | None) -> NDArray[np.int32]:
        """The index of each id."""
        hashes = np.fromiter(map(hash, ids), np.int64, len(ids))
        indices = self._find(hashes)
        if len(new := np.flatnonzero(indices < 0)):
            _, firsts = np.unique(hashes[new], return_index=True)
            firsts = new[np.sort(firsts)]
            self._append([ids[at] for at in firsts.tolist()], hashes[firsts])
            indices[new] = self._find(hashes[new])
        if sizes is not None:
            sized, sizes = indices[sizes > 0], sizes[sizes > 0]
            before = self._sizes[sized]
            np.maximum.at(self._sizes, sized, sizes)
            differs = (sizes != self._sizes[sized]) | ((before > 0) & (before != sizes))
            self._varies[sized[differs]] = True
        return indices

    def ids(self) -> Ids:
        return Ids(Path(self._file.name), np.concatenate(self._offsets))

    def sizes(self, reading: Reading) -> NDArray[np.int64]:
        """The largest size of each content, or -1."""
        sizes = self._sizes[: self._count]
        if varying := int(self._varies.sum()):
            contents = counted(varying, "content")
            reading.note(f"the size varies for {contents}; each has its largest size")
        if 0 < (unsized := int((sizes == 0).sum())) < self._count:
            reading.note(f"no size above 0 is given for {unsized:,} of {self._count:,} contents")
        return np.where(sizes > 0, sizes, -1)

    def _find(self, hashes: NDArray[np.int64]) -> NDArray[np.int32]:
        mask = len(self._slots) - 1
        found: NDArray[np.int32] = self._slots[hashes & mask]
        probing = np.flatnonzero((found >= 0) & (self._hashes[found] != hashes))
        distance = 0
        while len(probing):
            distance += 1
            wanted = hashes[probing]
            found[probing] = held = self._slots[(wanted + distance) & mask]
            probing = probing[(held >= 0) & (self._hashes[held] != wanted)]
        return found

    def _append(self, ids: list[str], hashes: NDArray[np.int64]) -> None:
        data = ("\0".join(ids) + "\0").encode()
        ends = np.flatnonzero(np.frombuffer(data, np.uint8) == 0) + 1
        self._offsets.append(ends + self._file.tell())
        self._file.write(data)
        start, self._count = self._count, self._count + len(ids)
        if self._count > len(self._hashes):
            self._grow(start)
        self._hashes[start : self._count] = hashes
        self._insert(start, self._count)

    def _grow(self, held: int) -> None:
        room = 1 << self._count.bit_length()
        self._hashes = np.pad(self._hashes, (0, room - len(self._hashes)))
        self._sizes = np.pad(self._sizes, (0, room - len(self._sizes)))
        self._varies = np.pad(self._varies, (0, room - len(self._varies)))
        self._slots = np.full(2 * room, -1, np.int32)
        for start in range(0, held, _STEP):
            self._insert(start, min(start + _STEP, held))

    def _insert(self, start: int, stop: int) -> None:
        indices, slots = np.arange(start, stop), self._hashes[start:stop]
        while len(indices):
            slots = slots & (len(self._slots) - 1)
            free = self._slots[slots] < 0
            self._slots[slots[free]] = indices[free]  # of several for one slot, one wins
            lost = self._slots[slots] != indices
            indices, slots = indices[lost], slots[lost] + 1
