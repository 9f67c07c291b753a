"""Which contents are to be protected, and how well the routers' rows do that."""

import logging
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from itertools import accumulate

from ndnweave.coding import mds
from ndnweave.control.messages import Inventory, Presence
from ndnweave.controller.catalogue import CatalogueEntry
from ndnweave.scenario.model import Scenario
from ndnweave.wire import names

MOST_PROTECTED = 10_000
"""Of the contents that the scenario does not list."""

Rows = dict[str, list[int]]
"""The numbers of a content's rows at each cache."""
log = logging.getLogger(__name__)


class Protection:
    def __init__(self, scenario: Scenario, is_own: Callable[[str], bool]) -> None:
        """`is_own` says whether this controller plans a content."""
        self._inventories: dict[str, Inventory] = {}
        self._has_warned = False
        self.levels: dict[str, int] = {}
        """For each protected content in the catalogue that this controller plans."""
        self.rows: dict[str, Rows] = {}
        """That are whole and described, at routers that are alive."""
        self._seen: set[str] = set()
        self.follow(scenario, is_own)

    def follow(self, scenario: Scenario, is_own: Callable[[str], bool]) -> None:
        self._usual, self._is_own, contents = scenario.protect, is_own, scenario.contents
        self.is_used = self._usual is not None or any(c.protect is not None for c in contents)
        self._listed = {names.canonical(c.name): c.protect for c in contents if self.is_used}
        self.unseen = {
            n for n in self._listed.keys() - self._seen if self.is_protected(n) and is_own(n)
        }
        """Those of the scenario that no server or cache has had."""
        self.levels, self.rows = {}, {}

    def has(self, inventory: Inventory) -> bool:
        return self._inventories.get(inventory.router) == inventory

    def is_protected(self, name: str) -> bool:
        return self._listed.get(name, self._usual) is not None

    def on_inventory(self, inventory: Inventory) -> None:
        self._inventories[inventory.router] = inventory

    def inventories(self, alive: Mapping[str, Presence]) -> list[Inventory]:
        """Those of the routers' present runs."""
        found = ((self._inventories.get(router), p.session) for router, p in alive.items())
        return [each for each, session in found if each and each.session == session]

    def refresh(
        self, catalogue: Mapping[str, CatalogueEntry], inventories: list[Inventory]
    ) -> None:
        if not self.is_used:
            return
        listed = {n: f for n, f in self._listed.items() if f is not None and n in catalogue}
        if self._usual is not None:
            others = [name for name in catalogue if name not in self._listed]
            if len(others) > MOST_PROTECTED and not self._has_warned:
                self._has_warned = True
                log.warning("only %d of %d files are protected", MOST_PROTECTED, len(others))
            listed |= dict.fromkeys(others[:MOST_PROTECTED], self._usual)
        self.levels = {
            name: level
            for name, level in listed.items()
            if catalogue[name].size and self._is_own(name)
        }
        self._seen |= self.unseen & listed.keys()
        self.unseen -= listed.keys()
        self.rows = {name: {} for name in self.levels}
        for inventory in inventories:
            for name, stocked in inventory.contents.items():
                if name in self.rows and catalogue[name].version == stocked.version:
                    self.rows[name][inventory.router] = mds.from_hex(stocked.rows)

    def losses(
        self, catalogue: Mapping[str, CatalogueEntry], left_out: Collection[str]
    ) -> dict[str, int]:
        """For each content, how many more caches it can lose; -1 if they cannot restore it."""
        return {
            name: _losses(
                [r for at, r in rows.items() if at not in left_out], catalogue[name].chunks
            )
            for name, rows in self.rows.items()
            if name in catalogue
        }


def _losses(holdings: list[list[int]], chunks: int) -> int:
    """A row that several caches have counts at one of them only, so this may be too low."""
    counts: Counter[int] = Counter()
    seen: set[int] = set()
    for at, rows in enumerate(sorted(holdings, key=len)):
        counts[at] = len(set(rows) - seen)
        seen.update(rows)
    spread = sum(left >= chunks for left in accumulate(sorted(counts.values())))
    return max(spread, sum(len(rows) >= chunks for rows in holdings)) - 1
