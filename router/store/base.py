"""The interface of every store. What to admit and what to evict is decided beside it."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from ndnweave.faces.face import Face
from ndnweave.wire.packets import Data, Interest

ENTRY_BYTES = 500
"""What Python spends on a small entry. Stores count it, so that tiny packets are bounded too."""


class Pending:
    """A lookup that takes time. It ends once, with a hit or with None for a miss."""

    def __init__(self) -> None:
        self._ended: tuple[Data | None, float] | None = None
        self._callback: Callable[[Data | None, float], object] | None = None

    def then(self, callback: Callable[[Data | None, float], object]) -> None:
        """It is called with the outcome and the time: later, or at once if the lookup has ended."""
        if self._ended:
            callback(*self._ended)
        else:
            self._callback = callback

    def end(self, data: Data | None, now: float) -> None:
        self._ended = data, now
        if self._callback:
            self._callback(data, now)


Found = Data | Pending | None
"""A hit, a lookup that is under way, or a miss."""


class Store(ABC):
    """Answers Interests from what it holds. It must not block: slow work ends a `Pending`."""

    @abstractmethod
    def lookup(self, face: Face, interest: Interest, now: float) -> Found: ...

    def insert(self, data: Data, now: float) -> None:  # noqa: B027
        """Offer it a packet. A store that fills itself ignores this."""
