"""Which contents are to be protected, and how well the routers' rows do that."""

import logging
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Set
from dataclasses import dataclass, field
from itertools import accumulate

from ndnweave.coding import mds
from ndnweave.control.fields import split_version
from ndnweave.control.messages import CacheEntry
from ndnweave.controller.state.catalogue import CatalogueEntry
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
    """That are whole and have their signed metadata, at routers that are alive."""
    unseen: Set[str] = frozenset()
    """The contents of the scenario that no server or cache has had."""

    def losses(
        self, catalogue: Mapping[str, CatalogueEntry], left_out: Collection[str]
    ) -> dict[str, int]:
        """For each content, how many more caches it can lose; -1 if they cannot restore it."""
        return {
            name: _losses([rows[at] for at in rows if at not in left_out], catalogue[name].chunks)
            for name, rows in self.rows.items()
            if name in catalogue
        }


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
        caches: Mapping[str, Mapping[str, CacheEntry]],
    ) -> Protection:
        """`caches` has each router's protected entries."""
        asked = {name: level for name, level in self._listed.items() if level is not None}
        listed = {name: level for name, level in asked.items() if name in catalogue}
        self._seen |= listed.keys()
        if self._usual is not None:
            others = [name for name in catalogue if name not in self._listed]
            if len(others) > MOST_PROTECTED and not self._has_warned:
                self._has_warned = True
                log.warning("only %d of %d files are protected", MOST_PROTECTED, len(others))
            listed |= dict.fromkeys(others[:MOST_PROTECTED], self._usual)
        levels = {n: level for n, level in listed.items() if catalogue[n].size and self._is_own(n)}
        rows: dict[str, dict[str, list[int]]] = {name: {} for name in levels}
        for router, entries in caches.items():
            for key, entry in entries.items():
                name, version = split_version(key)
                if name in rows and catalogue[name].version == version:
                    rows[name][router] = mds.from_hex(entry.rows)
        unseen = set(filter(self._is_own, asked.keys() - self._seen))
        return Protection(self._is_used, levels, rows, unseen)


def _losses(holdings: list[list[int]], chunks: int) -> int:
    """A row that several caches have counts at one of them only, so this may be too low."""
    counts: Counter[int] = Counter()
    seen: set[int] = set()
    for at, rows in enumerate(sorted(holdings, key=len)):
        counts[at] = len(set(rows) - seen)
        seen.update(rows)
    spread = sum(left >= chunks for left in accumulate(sorted(counts.values())))
    return max(spread, sum(len(rows) >= chunks for rows in holdings)) - 1
