"""Servers that have gone lately. Names under their prefixes have no path, and are not unknown."""

from collections.abc import Collection
from typing import Generic, NamedTuple, TypeVar

MISSED_SECONDS = 600.0
_MOST = 100

Prefix = TypeVar("Prefix", str, bytes)


class _Lost(NamedTuple, Generic[Prefix]):
    router: str | None
    prefixes: frozenset[Prefix]
    since: float


class LostServers(Generic[Prefix]):
    def __init__(self) -> None:
        self._lost: dict[str, _Lost[Prefix]] = {}

    def prefixes(self) -> dict[str, list[Prefix]]:
        return {server: sorted(lost.prefixes) for server, lost in self._lost.items()}

    def on_lost(
        self, server: str, router: str | None, prefixes: Collection[Prefix], now: float
    ) -> None:
        self._lost[server] = _Lost(router, frozenset(prefixes), now)
        if len(self._lost) > _MOST:
            del self._lost[next(iter(self._lost))]

    def on_found(self, server: str, router: str | None, prefixes: Collection[Prefix]) -> None:
        """A stranger with the same router and prefixes has taken a lost one's place."""
        place = router, frozenset(prefixes)
        alike = (name for name, lost in self._lost.items() if lost[:2] == place)
        self._lost.pop(server if server in self._lost else next(alike, server), None)

    def expire(self, now: float) -> bool:
        """Says whether any were forgotten."""
        before = len(self._lost)
        self._lost = {
            s: lost for s, lost in self._lost.items() if now - lost.since < MISSED_SECONDS
        }
        return len(self._lost) < before
