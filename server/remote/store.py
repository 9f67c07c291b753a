"""What HTTP servers and buckets have in common: stat, list, and read a range."""

from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import AbstractAsyncContextManager
from typing import NamedTuple

Key = tuple[bytes, ...]
"""The components of a name below the server's prefix."""


class Unavailable(Exception):
    """The origin has not said. The message names the cause, and holds no URL."""

    def __init__(self, cause: str, *, is_general: bool = False, may_pass: bool = False) -> None:
        super().__init__(cause)
        self.is_general, self.may_pass = is_general, may_pass
        """Whether it is the same for every key; and whether another try is worth making at once."""


class NotFound(Exception):
    """Status 404 or 410. That is no deletion yet, since the origin may have lost everything."""


class IsFolder(NotFound):
    """The key is that of a folder."""


class CannotList(Exception):
    """The origin answers, but not with a listing."""


class Changed(Exception):
    """The object is no longer the version that was asked for."""


class Stat(NamedTuple):
    """What an origin says of an object without sending it."""

    validator: str
    """A strong ETag, or else a date; empty if it has neither."""
    size: int | None
    modified: int | None = None
    """In seconds."""


class Entry(NamedTuple):
    """One line of a listing."""

    part: bytes
    is_folder: bool
    stat: Stat | None = None


class Body(NamedTuple):
    """The answer to a read."""

    is_whole: bool
    """Whether it starts at the object's start, whatever was asked for."""
    chunks: AsyncIterator[bytes]


class Store(ABC):
    """Any method may raise `Unavailable`."""

    identity: str
    """Its URL, with no credentials."""
    may_be_object: bool
    """Whether the URL itself may be that of an object."""
    lists_all: bool
    """Whether what a listing lacks does not exist. An index page may hide files."""

    @abstractmethod
    async def stat(self, key: Key) -> Stat:
        """Raises `NotFound`."""

    @abstractmethod
    def list(self, key: Key) -> AsyncGenerator[list[Entry]]:
        """A folder's entries, in pages. Raises `NotFound` or `CannotList`."""

    @abstractmethod
    def read(self, key: Key, stat: Stat, span: range | None) -> AbstractAsyncContextManager[Body]:
        """On condition of the validator, or else it raises `Changed`. With no `span`, all of it."""

    @abstractmethod
    async def close(self) -> None: ...
