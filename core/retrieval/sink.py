"""Where a fetch's verified bytes go. Clients, gateways and routers differ only in this."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Literal

from ndnweave.wire.local import Place
from ndnweave.wire.manifest import Manifest


class Sink(ABC):
    """Says which generations it wants and how fast, and takes them in that order."""

    written = resumed = reused = 0
    """The bytes that it has; those of them that an earlier fetch left; and those that it took from
    other local files."""
    modified: int | None = None
    """The file's time in microseconds, from when it starts, if the metadata has one."""
    is_stale = False
    """Whether no server vouches for the version, which is the last that caches knew."""
    is_current = False
    """Whether the router vouched for the version, so that no server was asked."""
    cached: Literal["all", "part"] | None = None
    """How much the router's own cache has, from when the first bytes are written."""
    is_scattered = False
    """Whether it will want `more` after its first generations."""
    takes_places = False
    """Whether it can take generations from the files of the router's cache."""

    @property
    def room(self) -> int:
        """How many bytes past those written may be asked for. This bounds a fetch's memory."""
        return 40 << 20

    @property
    def partial_bytes(self) -> int:
        """What it has from an earlier fetch, and has yet to check."""
        return 0

    @abstractmethod
    def start(self, manifest: Manifest | None) -> Sequence[int]:
        """Begin a version, and return the generations that are needed. Plain segments from other
        producers have no manifest, and all come."""

    def more(self) -> Sequence[int]:
        """Further generations, once it has had those. They may be earlier ones, or the same."""
        return ()

    @abstractmethod
    def write(self, plain: bytes | memoryview) -> None:
        """One generation, or from the router's own cache several."""

    def write_from(self, place: Place) -> bool:
        """Says whether it could open the file."""
        return False

    def expect(self, size: int) -> None:  # noqa: B027
        """The size of plain segments, at first as an estimate."""
