"""The pending Interest table."""

from collections.abc import Iterator

from ndnweave.faces.face import Face
from ndnweave.router.flows import Quota, Symbol
from ndnweave.wire import names
from ndnweave.wire.packets import Interest

MAX_ENTRIES = 65_536
MAX_LIFETIME = 60.0


class Pending:
    """Everyone here who waits for one name, and what was done to get it."""

    __slots__ = (
        "can_be_prefix",
        "expiry",
        "faces",
        "generation",
        "inputs",
        "last",
        "mixes",
        "name",
        "nonce",
        "open",
        "quota",
        "sent",
        "symbol",
        "traffic",
        "upstream",
    )

    def __init__(self, name: bytes, last: int, can_be_prefix: bool = False) -> None:
        self.name = name
        self.last = last
        self.can_be_prefix = can_be_prefix
        self.open = True
        self.expiry = 0.0
        self.faces: dict[Face, Interest] = {}
        """Downstream faces, each with its latest Interest."""
        self.mixes: list[tuple[Pending, int]] = []
        """Local entries that need this one, each with the input that it is to them."""
        self.symbol: Symbol | None = None
        self.generation = 0
        self.inputs: list[bytes | memoryview | None] = []
        self.upstream: Face | None = None
        self.nonce = b""
        self.sent = 0.0
        self.quota: Quota | None = None
        self.traffic = "planned"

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
        self.prefix: dict[bytes, Pending] = {}
        """Entries for Interests with CanBePrefix."""

    def __len__(self) -> int:
        return len(self.exact) + len(self.prefix)

    def __iter__(self) -> Iterator[Pending]:
        """Safe to use while entries come and go."""
        return (entry for entry in (*self.exact.values(), *self.prefix.values()) if entry.open)

    def matching(self, name: bytes) -> list[Pending]:
        """The entries that Data of this name satisfies."""
        found = [self.exact[name]] if name in self.exact else []
        if self.prefix:
            found += (self.prefix[key] for key in names.prefixes(name) if key in self.prefix)
        return found

    def remove(self, entry: Pending) -> None:
        del (self.prefix if entry.can_be_prefix else self.exact)[entry.name]
        entry.open = False
        entry.charge(None)

    def expire(self, now: float) -> None:
        for entry in self:
            if entry.expiry <= now:
                self.remove(entry)
