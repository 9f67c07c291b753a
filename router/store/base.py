"""The interface of every store. What to admit and what to evict is decided beside it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, TypeVar

from ndnweave.faces.face import Face
from ndnweave.wire.packets import Data, Interest

ENTRY_BYTES = 500
"""What Python spends on a small entry. Stores count it, so that tiny packets are bounded too."""

T = TypeVar("T")
U = TypeVar("U")


class Pending(Generic[T]):
    """A lookup that may take time. It ends once, with its value or with None for a miss."""

    __slots__ = ("_callbacks", "_ended", "is_over", "value")

    def __init__(self) -> None:
        self.is_over, self._ended = False, 0.0
        self.value: T | None = None
        self._callbacks: list[Callable[[T | None, float], object]] = []

    def then(self, callback: Callable[[T | None, float], object]) -> None:
        """It is called with the outcome and the time: later, or at once if the lookup has ended."""
        if self.is_over:
            callback(self.value, self._ended)
        else:
            self._callbacks.append(callback)

    def end(self, value: T | None, now: float) -> None:
        if not self.is_over:
            self.is_over, self.value, self._ended = True, value, now
            for callback in self._callbacks:
                callback(value, now)
            self._callbacks.clear()

    def map(self, make: Callable[[T], U | None]) -> "U | Pending[U] | None":
        """Something made of its value: at once if it has ended, and otherwise pending too."""
        if self.is_over:
            return None if self.value is None else make(self.value)
        made: Pending[U] = Pending()
        self.then(lambda value, now: made.end(None if value is None else make(value), now))
        return made


Found = Data | Pending[Data] | None
"""A hit, a lookup that is under way, or a miss."""


class Store(ABC):
    """Answers Interests from what it holds. It must not block: slow work ends a `Pending`."""

    @abstractmethod
    def lookup(self, face: Face, interest: Interest, now: float) -> Found: ...

    def insert(self, data: Data, now: float) -> None:  # noqa: B027
        """Offer it a packet. A store that fills itself ignores this."""
