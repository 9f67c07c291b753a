"""Tells the caches what has ended, and which surplus rows they may evict."""

from collections.abc import Callable, Collection
from itertools import islice

from ndnweave.backoff import Backoff
from ndnweave.control.fields import Message, split_version
from ndnweave.control.messages import Withdrawn
from ndnweave.controller.state.view import NetworkView

_PAGE = 1_000
"""Entries in one message, which a router reads in a few milliseconds."""
_RETRY = 5.0, 60.0
"""Seconds. A cache takes some to remove thousands of files, and to say so."""


class Withdrawals:
    """Says each thing at once, and again until the caches' tables show it."""

    def __init__(
        self, network: NetworkView, quarantined: Collection[str], publish: Callable[[Message], None]
    ) -> None:
        self._network, self._quarantined, self._publish = network, quarantined, publish
        self._said: set[object] = set()
        """Since the last retry, and not yet done."""
        self._retry, self._checked = Backoff(*_RETRY), 0

    def reconcile(self, now: float) -> bool:
        network, tombstones = self._network, self._network.tombstones
        is_due = bool(self._said) and now >= self._retry.due
        if self._checked == network.revision and not (is_due or tombstones.outdated):
            return True
        self._checked, said = network.revision, self._said
        held, lacking, surplus = network.unwanted(self._quarantined)
        # A version that no table lists is said once: a cache may have it, and not have told yet.
        unsaid = [key for key in tombstones.outdated if key not in said]
        tombstones.outdated = dict.fromkeys(held)
        rows = [(at, key, numbers) for at, each in surplus.items() for key, numbers in each.items()]
        self._said = {*held, *lacking.items(), *rows}
        if not is_due and not said & self._said:
            self._retry = Backoff(*_RETRY)
        if is_due or not said & self._said:
            self._retry.on_try(now)
        if any(network.owners.own.values()):
            said = set() if is_due else said
            versions = dict.fromkeys([*unsaid, *(key for key in held if key not in said)])
            self._send(list(versions), [f for f in lacking.items() if f not in said])
            self._release([row for row in rows if row not in said])
        return True

    def _send(self, keys: list[str], tombstones: list[tuple[str, int]]) -> None:
        """A version goes with its name's tombstone, by which a cache sees if it is back since."""
        stamps, rest = self._network.tombstones.stamps, dict(tombstones)
        for start in range(0, len(keys), _PAGE):
            versions = list(map(split_version, keys[start : start + _PAGE]))
            ended = {name: stamps[name] for name, _ in versions if name in stamps}
            rest = {name: stamp for name, stamp in rest.items() if name not in ended}
            self._publish(Withdrawn(contents=versions, tombstones=ended))
        left = iter(rest.items())
        while page := dict(islice(left, _PAGE)):
            self._publish(Withdrawn(contents=[], tombstones=page))

    def _release(self, rows: list[tuple[str, str, str]]) -> None:
        for start in range(0, len(rows), _PAGE):
            released: dict[str, dict[str, str]] = {}
            for router, key, numbers in rows[start : start + _PAGE]:
                released.setdefault(router, {})[key] = numbers
            self._publish(Withdrawn(contents=[], released=released))
