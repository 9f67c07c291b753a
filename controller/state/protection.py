"""Which contents are to be protected, and how well the routers' rows do that."""

import logging
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Set
from dataclasses import dataclass, field
from itertools import accumulate

from ndnweave.coding import mds
from ndnweave.control.fields import split_version
from ndnweave.controller.state.catalogue import CatalogueEntry
from ndnweave.controller.state.inventories import CacheRecord
from ndnweave.scenario.model import Scenario
from ndnweave.wire import names

MOST_PROTECTED = 10_000
"""Of the contents that the scenario does not list, so that a plan stays quick to make and send."""

Rows = Mapping[str, list[int]]
"""The numbers of a content's rows at each cache."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Protection:
    """What is to be protected at one moment, and the rows that do it."""

    is_used: bool = False
    levels: Mapping[str, int] = field(default_factory=dict)
    """For each protected content in the catalogue that this controller plans."""
    rows: Mapping[str, Rows] = field(default_factory=dict)
    """That are verified, with their signed metadata, at routers that are alive."""
    unseen: Set[str] = frozenset()
    """The contents of the scenario that no server or cache has had."""
    past_limit: int = 0
    """How many more contents the scenario asks to protect."""

    def losses(
        self, catalogue: Mapping[str, CatalogueEntry], left_out: Collection[str]
    ) -> dict[str, int]:
        """For each content, how many more caches it can lose; -1 if they cannot restore it."""
        return {
            name: _losses([rows[at] for at in rows if at not in left_out], catalogue[name].chunks)
            for name, rows in self.rows.items()
            if name in catalogue
        }

    def releasable(
        self,
        catalogue: Mapping[str, CatalogueEntry],
        caches: Mapping[str, CacheRecord],
        is_protected: Callable[[str], bool],
        left_out: Collection[str],
    ) -> dict[str, dict[str, str]]:
        """The surplus rows that their contents can do without, by cache and versioned name."""
        surplus: dict[str, dict[str, str]] = {}
        for router, record in caches.items():
            for key, entry in record.protected.items():
                if entry.surplus:
                    surplus.setdefault(key, {})[router] = entry.surplus
        released: dict[str, dict[str, str]] = {}
        for key, extra in surplus.items():
            name, version = split_version(key)
            if is_protected(name):
                if (
                    name not in self.rows
                    or name not in catalogue
                    or catalogue[name].version != version
                ):
                    continue
                rows = {at: held for at, held in self.rows[name].items() if at not in left_out}
                rest = [
                    sorted(set(held) - set(mds.from_hex(extra.get(at, ""))))
                    for at, held in rows.items()
                ]
                every, chunks = list(self.rows[name].values()), catalogue[name].chunks
                if _losses(rest, chunks) < max(0, min(self.levels[name], _losses(every, chunks))):
                    continue
            for router, numbers in extra.items():
                released.setdefault(router, {})[key] = numbers
        return released


class ProtectionPolicy:
    """What the scenario asks for."""

    def __init__(self) -> None:
        self._has_warned = False
        self._seen: set[str] = set()

    def follow(self, scenario: Scenario, is_own: Callable[[str], bool]) -> None:
        """`is_own` says whether this controller plans a content."""
        self._usual, self._is_own, contents = scenario.protect, is_own, scenario.contents
        self._is_used = self._usual is not None or any(c.protect is not None for c in contents)
        self._listed = {names.canonical(c.name): c.protect for c in contents if self._is_used}

    def is_protected(self, name: str) -> bool:
        return self._listed.get(name, self._usual) is not None

    def measured(
        self,
        catalogue: Mapping[str, CatalogueEntry],
        caches: Mapping[str, CacheRecord],
        ended: Mapping[str, int],
    ) -> Protection:
        """`ended` has the tombstones. Past the limit, contents that have rows keep them."""
        asked = {name: level for name, level in self._listed.items() if level is not None}
        listed = {name: level for name, level in asked.items() if name in catalogue}
        self._seen |= listed.keys()
        past_limit = 0
        if self._usual is not None:
            unlisted = (name for name in catalogue if name not in self._listed)
            others = [name for name in unlisted if catalogue[name].size and self._is_own(name)]
            if len(others) > MOST_PROTECTED:
                held = set[str]().union(*(record.by_name for record in caches.values()))
                most = max(MOST_PROTECTED, len(held.intersection(others)))
                others.sort(key=lambda name: name not in held)
                past_limit, others = len(others) - most, sorted(others[:most])
            if past_limit and not self._has_warned:
                log.error(
                    "%d files are past the limit of %d that can be protected",
                    past_limit,
                    MOST_PROTECTED,
                )
            self._has_warned = bool(past_limit)
            listed |= dict.fromkeys(others, self._usual)
        levels = {n: level for n, level in listed.items() if catalogue[n].size and self._is_own(n)}
        rows: dict[str, dict[str, list[int]]] = {name: {} for name in levels}
        for router, record in caches.items():
            for name, (version, entry) in record.by_name.items():
                is_current = name in rows and catalogue[name].version == version
                if is_current and entry.protected and not 0 < entry.stamp <= ended.get(name, 0):
                    rows[name][router] = mds.from_hex(entry.protected)
        unseen = set(filter(self._is_own, asked.keys() - self._seen))
        return Protection(self._is_used, levels, rows, unseen, past_limit)


def _losses(holdings: list[list[int]], chunks: int) -> int:
    """A row that several caches have counts at one of them only, so this may be too low."""
    counts: Counter[int] = Counter()
    seen: set[int] = set()
    for at, rows in enumerate(sorted(holdings, key=len)):
        counts[at] = len(set(rows) - seen)
        seen.update(rows)
    spread = sum(left >= chunks for left in accumulate(sorted(counts.values())))
    return max(spread, sum(len(rows) >= chunks for rows in holdings)) - 1
