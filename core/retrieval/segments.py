"""Tasks for one version of a content: what they share, and the one that gets plain segments."""

from abc import abstractmethod
from collections.abc import Callable
from typing import TypeVar

from ndnweave.errors import Failure
from ndnweave.retrieval.metadata import announced
from ndnweave.retrieval.task import RETRY_DELAY, FetchOptions, Request, Task
from ndnweave.wire import names
from ndnweave.wire.packets import MAX_PACKET, Data, Reason

_FIRST_BYTES = 1_000
"""What a rate limit takes a first segment for: most are a small folder's whole listing."""

T = TypeVar("T")


class Replaced(Failure):
    """The servers have another version by now. Its metadata follows the message, unverified."""

    def __str__(self) -> str:
        return str(self.args[0])


class VersionTask(Task[T]):
    """When its Interests are refused for a while, it looks whether the version was replaced."""

    def __init__(self, options: FetchOptions, versioned: bytes) -> None:
        super().__init__(options)
        self.versioned = versioned
        self._is_looking = self._is_withdrawn = False

    @abstractmethod
    def on_missing(self, request: Request, is_refused: bool, now: float) -> None:
        """Deal with a timeout, or with a Nack that is not for congestion."""

    def on_nack(self, request: Request, reason: int, now: float) -> None:
        if request.discover:
            self._is_looking, self._is_withdrawn = False, reason == Reason.NO_ROUTE
            return
        self.refusal = reason
        if reason == Reason.CONGESTION:  # at random, so that a crowd does not return at once
            delay = self.path.timer.timeout * self.pipeline.rng.uniform(0.2, 1)
            self.pipeline.express(request, now, delay)
            return
        self.on_missing(request, True, now)
        if now - self.progressed > 2 * RETRY_DELAY and not self._is_looking:
            self._is_looking, name = True, names.content_of(self.versioned) + names.METADATA
            self.pipeline.express(Request(name, self, discover=True), now)

    def on_timeout(self, request: Request, now: float) -> None:
        if request.discover:
            self.pipeline.express(request, now)
        else:
            self.on_missing(request, False, now)

    def on_metadata(self, metadata: Data) -> bool:
        """`on_data` passes on the answer to a discovery."""
        self._is_looking = False
        if announced(metadata) != self.versioned:
            raise Replaced("it was replaced by a new version during the fetch", metadata)
        return False

    def cause_of_stall(self) -> str:
        is_withdrawn = self._is_withdrawn and self.refusal == Reason.NO_ROUTE
        return super().cause_of_stall() + ", or it was withdrawn" * is_withdrawn


class Segments(VersionTask[None]):
    """Gets a series of packets that need no decoding, and hands them on in order."""

    def __init__(
        self,
        options: FetchOptions,
        versioned: bytes,
        name_of: Callable[[int], bytes],
        take: Callable[[int, Data], object],
        count: int | None = None,
        room: Callable[[], int] = lambda: 40 << 20,
    ) -> None:
        """With no `count`, they are asked for one at a time until one names the last. `room` gives
        the bytes that may be asked for past those that were taken."""
        super().__init__(options, versioned)
        self._name_of, self._take, self.count, self._room = name_of, take, count, room
        self._early: dict[int, Data] = {}
        self._asked = self._taken = 0

    @property
    def is_complete(self) -> bool:
        return self._taken == self.count

    def result(self) -> None:
        """`take` has had it all."""

    def fill(self, now: float) -> None:
        known = self._taken + 1 if self.count is None else self.count
        limit = min(known, self._taken + self._room() // MAX_PACKET)
        size = _FIRST_BYTES if self.count is None else MAX_PACKET
        for _ in range(self.take_room(limit - self._asked, now, size)):
            self.pipeline.express(Request(self._name_of(self._asked), self, self._asked), now)
            self._asked += 1

    def on_data(self, request: Request, data: Data, now: float) -> bool:
        if request.discover:
            return self.on_metadata(data)
        if data.is_damaged():
            self.pipeline.express(request, now, RETRY_DELAY)
            return False
        if self.count is None and (final := data.final):
            self.count = max(int.from_bytes(final[2:]), request.index) + 1
        self._early[request.index] = data
        while self._taken in self._early:
            self._taken += 1
            self._take(self._taken - 1, self._early.pop(self._taken - 1))
        return True

    def on_missing(self, request: Request, is_refused: bool, now: float) -> None:
        if is_refused and not self.options.retries:
            raise Failure(self.cause_of_stall())
        self.pipeline.express(request, now, RETRY_DELAY * is_refused)


def numbered(prefix: bytes) -> Callable[[int], bytes]:
    """The names of the segments under a prefix."""
    return lambda index: prefix + names.segment(index)
