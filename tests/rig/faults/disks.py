"""Caches' disks: how they fail, and what is really on them, read with no code of the router's."""

import errno
import os
import struct
import zlib
from collections import defaultdict
from itertools import combinations

from ndnweave.wire import names

from rig.memory import UnsyncedFolder

_SYMBOL = 8_000


class Disk(UnsyncedFolder):
    """While its path is in `full`, no file there can grow."""

    def __init__(self, path, full):
        self._full = full
        super().__init__(path)

    def _put(self, descriptor, data, at):
        if self.path in self._full and at + len(data) > os.fstat(descriptor).st_size:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        super()._put(descriptor, data, at)


def tear(folder, rng):
    """As a power cut does: files lose their tails, or have zeros in place of them."""
    (folder / "clean").unlink(missing_ok=True)
    share, keeps_size = rng.choice((0.3, 1.0)), rng.random() < 0.5
    for file in sorted(folder.iterdir()):
        if (size := file.stat().st_size) and rng.random() < share:
            os.truncate(file, rng.choice((rng.randrange(size), max(0, size - 20))))
            if keeps_size:
                os.truncate(file, size)


class Holdings:
    """What some caches' files can restore, by the formats in docs/operations.md."""

    def __init__(self, folders):
        self._symbols = defaultdict(lambda: defaultdict(set))
        """By versioned name and generation: the caches, each with a row's GEV."""
        self._shapes, self._descriptions = {}, defaultdict(list)
        self._caches = [folder.name for folder in folders]
        for folder in folders:
            for file in folder.glob("*.row"):
                self._read_row(folder.name, file.read_bytes())
            for whole in (file.read_bytes() for file in folder.glob("*.description")):
                self._descriptions[folder.name] += [whole] * _is_sealed(whole)

    def survives(self, name, version, losses=0):
        """Whether it can be restored after any so many of these caches are lost."""
        versioned = names.versioned(names.parse(name), version)
        if versioned not in self._shapes:
            return False
        chunks, generations = self._shapes[versioned]
        described = {
            at for at, each in self._descriptions.items() if any(versioned in d for d in each)
        }
        return len(described) > losses and all(
            len({gev for at, gev in self._symbols[versioned][g] if at not in lost}) >= chunks
            for lost in combinations(self._caches, losses)
            for g in range(generations)
        )

    def versions(self):
        requests = (names.request_of(versioned) for versioned in self._shapes)
        return {(names.uri(request.content), request.version) for request in requests}

    def _read_row(self, cache, whole):
        if len(whole) < 1024 or not _is_sealed(whole[:1024]):
            return
        _, _, size, chunks, length = struct.unpack_from("!8sHQHH", whole)
        prefix, generations = whole[22 : 22 + length], -(-size // (chunks * _SYMBOL))
        versioned = names.request_of(prefix).versioned
        self._shapes[versioned] = chunks, generations
        for generation, mark in enumerate(whole[1024 : 1024 + generations]):
            at = 1024 + generations + generation * (4 + chunks + _SYMBOL)
            symbol = whole[at + 4 : at + 4 + chunks + _SYMBOL]
            seal = zlib.crc32(symbol, zlib.crc32(prefix + generation.to_bytes(8)))
            if mark == 1 and whole[at : at + 4] == seal.to_bytes(4):
                self._symbols[versioned][generation].add((cache, symbol[:chunks]))


def _is_sealed(whole):
    return len(whole) > 4 and whole[-4:] == zlib.crc32(whole[:-4]).to_bytes(4)
