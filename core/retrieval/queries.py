"""Tasks that ask single questions: which version is the latest, and who has what."""

from collections.abc import Callable, Sequence

from ndnweave.errors import Failure
from ndnweave.retrieval.task import RETRY_DELAY, FetchOptions, Request, Task
from ndnweave.wire import names
from ndnweave.wire.packets import Data, Reason, read_metric

_SYMBOL_ON_WIRE = 8120
"""Bytes, with the headers and a name of usual length."""

IsTrusted = Callable[[bytes], bool]
"""Says whether a Data packet is signed by the trusted key."""


class Absent(Failure):
    """No server has the name."""


class Untrusted(Failure):
    """A packet is not signed by the trusted key."""


def verify(is_trusted: IsTrusted | None, data: Data, what: str) -> None:
    if is_trusted and not is_trusted(data.wire):
        raise Untrusted(f"its {what} is not signed by the trusted key")


class Query(Task[dict[bytes, Data | int]]):
    """Asks for some names at once. Its result has the Data or the Nack's reason for each that
    was answered before the timeout."""

    def __init__(self, options: FetchOptions, wanted: Sequence[bytes]) -> None:
        super().__init__(options)
        self._unasked, self._is_late = wanted, False
        self._answers: dict[bytes, Data | int] = {}

    @property
    def is_complete(self) -> bool:
        return self._is_late or not self.out

    def result(self) -> dict[bytes, Data | int]:
        return self._answers

    def fill(self, now: float) -> None:
        self.pipeline.start(self, list(self._unasked), 0, now)
        self._unasked = ()

    def on_data(self, request: Request, data: Data, now: float) -> bool:
        self._answers[request.name] = data
        return True

    def on_nack(self, request: Request, reason: int, now: float) -> None:
        self._answers[request.name], self.progressed = reason, now

    def check(self, now: float) -> None:
        self._is_late = now - self.progressed >= self.options.timeout


class Discovery(Task[Data]):
    """Gets the metadata of a content's latest version."""

    def __init__(self, options: FetchOptions, content: bytes, patience: float) -> None:
        """The name is absent once it has been refused for `patience` seconds."""
        super().__init__(options)
        self._name, self._patience = content + names.METADATA, patience
        self._refused_since: float | None = None
        self._metadata: list[Data] = []

    @property
    def is_complete(self) -> bool:
        return bool(self._metadata)

    def result(self) -> Data:
        return self._metadata[0]

    def fill(self, now: float) -> None:
        if not (self.out or self._metadata):
            self.pipeline.express(Request(self._name, self, discover=True), now)

    def on_data(self, request: Request, data: Data, now: float) -> bool:
        self._metadata.append(data)
        if rate := read_metric(data.path_header):  # routers have said what the path has free
            self.path.congestion.on_offer(min(rate, 1e12) / _SYMBOL_ON_WIRE)
        return True

    def on_nack(self, request: Request, reason: int, now: float) -> None:
        self.refusal = reason
        if reason != Reason.NO_ROUTE:
            self._refused_since = None
        elif self._refused_since is None:
            self._refused_since = now
        if self._refused_since is not None and now - self._refused_since >= self._patience:
            raise Absent("unknown name: no server that the router can reach publishes it")
        if reason == Reason.NONE and not self._patience:
            raise Failure(self.cause_of_stall())
        self.pipeline.express(request, now, RETRY_DELAY)
