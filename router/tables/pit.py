"""The pending Interest table, and the nonces of Interests that have left it."""

from collections.abc import Iterator, Sequence
from hashlib import sha256

from ndnweave.faces.face import Face
from ndnweave.router.tables.flows import Quota, Symbol
from ndnweave.wire import names
from ndnweave.wire.packets import Data, Interest

MAX_LOAD = 65_536
"""An Interest counts as 1, and 1 more for each 256 bytes."""
MAX_LOAD_OF_APPLICATION = 8_192
MAX_LOAD_OF_LINK = 32_768
RESERVED = 32
"""What an application may have once the table is half full, so that a few cannot fill it."""
MAX_LIFETIME = 60.0
DEAD_NONCE_SECONDS = 6.0
SUPPRESSION = 0.05
"""A retransmission goes upstream only if the Interest before it left this long ago."""
_DEAD_NONCES = 50_000


class Pending:
    """Everyone here who waits for one name, and what was done to get it.

    One is made for each Interest, so what most never change is a class attribute.
    """

    open = True
    exact = True
    """Whether only Data of this very name will do: no CanBePrefix and no implicit digest."""
    mixes: Sequence[tuple["Pending", int]] = ()
    """Local entries that need this one, each with the input that it is to them."""
    symbol: Symbol | None = None
    generation = 0
    inputs: list[Data | None] | None = None
    tried: Sequence[Face] = ()
    """Upstream faces before the present one."""
    quota: Quota | None = None
    traffic = "planned"
    discovers = False
    """Whether it asks for the latest version of a content in the catalogue."""

    def __init__(self, name: bytes, last: int, faces: dict[Face, Interest], expiry: float) -> None:
        self.name = name
        self.last = last
        self.faces = faces
        """Downstream faces, each with its latest Interest."""
        self.expiry = expiry
        self.upstream: Face | None = None
        self.nonce = b""
        self.sent = 0.0

    def charge(self, quota: Quota | None) -> None:
        """Count this entry as pending on one face, or on none."""
        if self.quota:
            self.quota.pending -= 1
        if quota:
            quota.pending += 1
        self.quota = quota

    def has_looped(self, face: Face, nonce: bytes) -> bool:
        """Whether an Interest is one that this router has seen from elsewhere, or sent."""
        own = self.faces.get(face)
        if own and own.nonce == nonce:
            return False
        return nonce == self.nonce or any(nonce == seen.nonce for seen in self.faces.values())


class Pit:
    def __init__(self) -> None:
        self.exact: dict[bytes, Pending] = {}
        self.loose: dict[bytes, Pending] = {}
        """Entries for Interests with CanBePrefix or an implicit digest."""
        self.has_digests = False
        """Whether `loose` may have one of the latter, for which all Data must be hashed."""
        self.dead: dict[int, float] = {}
        """A hash of name and nonce, with the time when it is forgotten."""
        self.unsatisfied = 0
        self.load = 0

    def __len__(self) -> int:
        return len(self.exact) + len(self.loose)

    def __iter__(self) -> Iterator[Pending]:
        """Safe to use while entries come and go."""
        return (entry for entry in (*self.exact.values(), *self.loose.values()) if entry.open)

    def table_for(self, interest: Interest) -> dict[bytes, Pending]:
        digest = interest.name[interest.last] == names.IMPLICIT_DIGEST
        return self.loose if interest.can_be_prefix or digest else self.exact

    def admit(self, face: Face, interest: Interest) -> bool:
        """Count an Interest against the limits, if they allow it."""
        weight = 1 + (len(interest.wire) >> 8)
        if face.neighbour:
            most = MAX_LOAD_OF_LINK
        else:
            most = MAX_LOAD_OF_APPLICATION if self.load < MAX_LOAD // 2 else RESERVED
        if face.pending >= most or self.load >= MAX_LOAD:
            return False
        face.pending += weight
        self.load += weight
        return True

    def release(self, face: Face, interest: Interest) -> None:
        weight = 1 + (len(interest.wire) >> 8)
        face.pending -= weight
        self.load -= weight

    def loosely_matching(self, data: Data) -> list[Pending]:
        full_name = data.name
        if self.has_digests:
            full_name += b"\x01\x20" + sha256(data.wire).digest()
        return [self.loose[key] for key in names.prefixes(full_name) if key in self.loose]

    def remove(self, entry: Pending) -> None:
        del (self.exact if entry.exact else self.loose)[entry.name]
        entry.open = False
        for face, interest in entry.faces.items():
            self.release(face, interest)
        if entry.quota:
            entry.quota.pending -= 1

    def bury(self, entry: Pending, now: float) -> None:
        """Remember the nonce, where no Data in the content store would end a loop."""
        if entry.nonce and len(self.dead) < _DEAD_NONCES:
            self.dead[hash(entry.name + entry.nonce)] = now + DEAD_NONCE_SECONDS

    def expire(self, now: float) -> None:
        for table in (self.exact, self.loose):
            for entry in [entry for entry in table.values() if entry.expiry <= now]:
                self.remove(entry)
                self.bury(entry, now)
                self.unsatisfied += 1
        self.has_digests &= bool(self.loose)
        if self.dead and next(iter(self.dead.values())) + 1 <= now:
            self.dead = {key: until for key, until in self.dead.items() if until > now}
