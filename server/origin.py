"""Where a server's files come from: a folder, an HTTP server or a bucket."""

from abc import ABC, abstractmethod
from asyncio import Future
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from ndnweave.server.tree import News
from ndnweave.wire.packets import Interest


class Work(NamedTuple):
    """What an origin must do before an Interest can be answered."""

    done: Future[bool]
    """False if the origin could not say."""
    progress: Callable[[], int]
    """Rises for as long as it gets on."""
    has_fallback: bool = False
    """Whether caches may have an earlier answer, which is better than a long wait."""


class Origin(ABC):
    """It tells a server what there is, as `News`. Each `Publication` reads its own bytes."""

    is_on_demand = False
    """Whether it knows only what has been asked for."""

    @property
    def bytes_read(self) -> int:
        """Over the network."""
        return 0

    @abstractmethod
    def first_news(self) -> News:
        """What it knows before it has looked."""

    @abstractmethod
    async def watch(self, deliver: Callable[[News], None]) -> None:
        """Until it is cancelled. `deliver` is called in the event loop."""

    def prepare(self, interest: Interest, since: float) -> Work | None:
        """Look up, list or read what an Interest needs, which came at `since`. None if all that is
        at hand. It is asked again after each piece of work."""
        return None

    def is_unlistable(self, name: bytes) -> bool:
        return False

    def follow(self, prefixes: Collection[bytes]) -> None:  # noqa: B027
        """Keep looking at these, though nobody asks."""

    @abstractmethod
    def plan(self, chunks: Mapping[bytes, int]) -> None:
        """The scenario fixes these contents' numbers of chunks."""

    @abstractmethod
    def purge(self, prefix: bytes) -> None:
        """An operator says that the missing files there are gone."""

    @abstractmethod
    def doubt(self, name: bytes) -> None:
        """A published file could not be read."""
