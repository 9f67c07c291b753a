"""What has ended, as the controller knows it. This outlasts its connections to the broker."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from cachetools import FIFOCache

from ndnweave.control.fields import TOMBSTONE, TOMBSTONE_SECONDS, versioned_name
from ndnweave.controller.state.inventories import CacheRecord

_MOST_GONE = 100_000
"""Ten times as many versions as can be protected at once."""
_DAY = 86_400 * 10**6
"""The horizon moves in such steps, since each sends every router its routes again."""


class Unwanted(NamedTuple):
    """Where the caches differ from the facts."""

    outdated: list[str]
    """The ended versions that some cache holds."""
    lacking: dict[str, int]
    """The tombstones that some cache has not got."""
    surplus: dict[str, dict[str, str]]
    """For each cache, the rows to release."""


class Tombstones:
    """The tombstones of protected names, which caches keep too, and the versions that ended."""

    def __init__(self, is_protected: Callable[[str], bool]) -> None:
        self._is_protected = is_protected
        self.stamps: dict[str, int] = {}
        """For each name: every version up to this stamp has ended."""
        self.gone = FIFOCache[str, None](_MOST_GONE)
        """By versioned name, for rows that have no stamp: unprotected ones, and older routers'."""
        self.outdated: dict[str, None] = {}
        """Those of them that caches may still hold."""
        self.horizon = 0

    def end(self, name: str, version: int, stamp: int = 0) -> None:
        key = versioned_name(name, version)
        self.gone[key] = self.outdated[key] = None
        self.add(name, stamp * self._is_protected(name))

    def add(self, name: str, stamp: int) -> None:
        if stamp > self.stamps.get(name, 0):
            self.stamps[name] = stamp

    def on_published(self, name: str, version: int) -> None:
        if self.gone or self.outdated:
            self.gone.pop(key := versioned_name(name, version), None)
            self.outdated.pop(key, None)

    def still_held(self, caches: Iterable[CacheRecord]) -> list[str]:
        tables = [cache.table.entries for cache in caches]
        return [key for key in self.outdated if any(key in table for table in tables)]

    def lacking(self, caches: Iterable[CacheRecord]) -> dict[str, int]:
        """Not those of the horizon's last day, which another domain's may have passed."""
        tables, lacking = [cache.table.entries for cache in caches], {}
        for name, stamp in self.stamps.items():
            held = (table.get(versioned_name(name, TOMBSTONE)) for table in tables)
            if stamp > self.horizon + _DAY * bool(self.horizon) and any(
                not e or e.stamp < stamp for e in held
            ):
                lacking[name] = stamp
        return lacking

    def expire(self, now: int) -> bool:
        """For when every cache is there. Says whether the horizon has moved."""
        horizon = (now - TOMBSTONE_SECONDS * 10**6) // _DAY * _DAY - _DAY
        if is_moved := horizon > self.horizon and not self.outdated:
            self.horizon = horizon
            self.stamps = {name: stamp for name, stamp in self.stamps.items() if stamp > horizon}
        return is_moved
