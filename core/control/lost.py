"""Servers that have gone lately. Names under their prefixes have no path, and are not unknown."""

from collections.abc import Callable, Collection
from typing import Generic, NamedTuple, TypeVar

from cachetools import FIFOCache

KEEP_SECONDS = 3600.0
"""Long enough to mend or restart a host."""
_MOST = 100
"""Every router is told of each."""

Prefix = TypeVar("Prefix", str, bytes)


class _Lost(NamedTuple, Generic[Prefix]):
    """Where a server was, and until when."""

    router: str | None
    prefixes: frozenset[Prefix]
    since: float


class LostServers(Generic[Prefix]):
    """Each stays for a time, or until it or a successor is there."""

    def __init__(self, keep: float = KEEP_SECONDS) -> None:
        self._keep = keep
        self._lost: FIFOCache[str, _Lost[Prefix]] = FIFOCache(_MOST)

    def prefixes(self) -> dict[str, list[Prefix]]:
        return {server: sorted(lost.prefixes) for server, lost in self._lost.items()}

    def router_of(self, server: str) -> str | None:
        return self._lost[server].router

    def on_lost(
        self, server: str, router: str | None, prefixes: Collection[Prefix], now: float
    ) -> None:
        self._lost[server] = _Lost(router, frozenset(prefixes), now)

    def on_found(self, server: str, router: str | None, prefixes: Collection[Prefix]) -> None:
        """A stranger with the same router and prefixes has taken a lost one's place."""
        place = router, frozenset(prefixes)
        alike = (name for name, lost in self._lost.items() if lost[:2] == place)
        self._lost.pop(server if server in self._lost else next(alike, server), None)

    def expire(
        self, now: float, is_needed: Callable[[Collection[Prefix]], bool] = lambda prefixes: False
    ) -> bool:
        """Says whether any were forgotten."""
        old = [(name, lost) for name, lost in self._lost.items() if now - lost.since >= self._keep]
        return bool([self._lost.pop(name) for name, lost in old if not is_needed(lost.prefixes)])
