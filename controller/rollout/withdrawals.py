"""Has caches drop the versions that live servers have deleted or replaced."""

from collections.abc import Callable

from ndnweave.backoff import Backoff
from ndnweave.control.fields import Message
from ndnweave.control.messages import Withdrawn
from ndnweave.controller.state.view import NetworkView

_PAGE = 1_000
"""Versions in one message, which a router reads in a few milliseconds."""
_RETRY = 5.0, 60.0
"""Seconds. A cache takes some to remove thousands of files, and to say so."""


class Withdrawals:
    """Says each once to all routers, and again while any cache still lists it as protected."""

    def __init__(
        self,
        network: NetworkView,
        take: Callable[[], list[tuple[str, int]]],
        publish: Callable[[Message], None],
    ) -> None:
        self._network, self._take, self._publish = network, take, publish
        self._retry, self._checked = Backoff(*_RETRY), 0

    def reconcile(self, now: float) -> bool:
        if versions := self._take():
            self._retry = Backoff(*_RETRY)
        elif now < self._retry.due or self._checked == self._network.revision:
            return True
        elif not (versions := self._network.outdated()):
            self._retry, self._checked = Backoff(*_RETRY), self._network.revision
            return True
        self._retry.on_try(now)
        for start in range(0, len(versions) * any(self._network.owners.own.values()), _PAGE):
            self._publish(Withdrawn(contents=versions[start : start + _PAGE]))
        return True
