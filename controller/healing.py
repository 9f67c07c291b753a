"""Deals with wrong symbols: caches drop them at a bounded rate, and liars are planned around."""

import logging
from collections import deque
from collections.abc import Callable, Iterator
from itertools import islice

from ndnweave.control.messages import Complaint, Drop
from ndnweave.controller.catalogue import CatalogueEntry
from ndnweave.controller.routing import Paths
from ndnweave.controller.wiring.flows import Wiring

GENERATIONS_A_SECOND = 500
"""For each cache. Any client can complain, so this bounds the refills that a liar can cause."""
_MOST_WAITING = 20_000
STRIKES, DISTRUST_SECONDS = 3, 600.0
"""A cache that is blamed so often within that time is left out for as long."""
_STRIKES_APART = 1.0

log = logging.getLogger(__name__)


class Healing:
    def __init__(self, publish: Callable[[Drop], None]) -> None:
        self._publish = publish
        self._waiting: dict[str, dict[tuple[str, int, int], None]] = {}
        """For each cache, in order: content, version and generation."""
        self._next = 0.0
        self._strikes: dict[str, deque[float]] = {}
        self.distrusted: dict[str, float] = {}
        """Caches, each with until when."""

    def on_complaint(
        self, complaint: Complaint, suspects: list[set[str]], caches: int, now: float
    ) -> None:
        """One cache of each set in `suspects` gave a wrong symbol."""
        if not (everyone := set[str]().union(*suspects)):
            return
        log.warning(
            "a client at %r found %d corrupt generations of %s; refilling them at %s",
            *(complaint.router, len(complaint.generations), complaint.content, sorted(everyone)),
        )
        for cache in everyone:
            waiting = self._waiting.setdefault(cache, {})
            for generation in complaint.generations[: _MOST_WAITING - len(waiting)]:
                waiting[complaint.content, complaint.version, generation] = None
            if {cache} in suspects:
                self._strike(cache, max(1, caches // 10), now)

    def tick(self, now: float) -> None:
        if now < self._next or not self._waiting:
            return
        self._next = now + 1
        for cache, waiting in list(self._waiting.items()):
            batches: dict[tuple[str, int], list[int]] = {}
            for content, version, generation in list(islice(waiting, GENERATIONS_A_SECOND)):
                del waiting[content, version, generation]
                batches.setdefault((content, version), []).append(generation)
            for (content, version), generations in batches.items():
                self._publish(
                    Drop(router=cache, content=content, version=version, generations=generations)
                )
            if not waiting:
                del self._waiting[cache]

    def expire(self, now: float) -> bool:
        """Says whether any cache is trusted again."""
        before, self.distrusted = (
            self.distrusted,
            {c: t for c, t in self.distrusted.items() if t > now},
        )
        return len(self.distrusted) < len(before)

    def _strike(self, cache: str, most: int, now: float) -> None:
        """A client can lie too, so only `most` caches are left out at a time."""
        strikes = self._strikes.setdefault(cache, deque(maxlen=STRIKES))
        if not strikes or now - strikes[-1] >= _STRIKES_APART:
            strikes.append(now)
        is_liar = len(strikes) == STRIKES and now - strikes[0] < DISTRUST_SECONDS
        if is_liar and cache not in self.distrusted and len(self.distrusted) < most:
            log.error("the cache at %r keeps giving wrong symbols; planning around it", cache)
            self.distrusted[cache] = now + DISTRUST_SECONDS


def suspects_of(
    complaint: Complaint, listed: CatalogueEntry, wiring: Wiring | None, paths: Paths, learnt: bool
) -> Iterator[set[str]]:
    """For each wrong symbol, the routers that may have given it. With `learnt`, planned traffic
    is cached on the way too."""
    yield from ({holder} for holder in complaint.holders)
    asker, is_exact = complaint.router, bool(complaint.sequences or complaint.holders)
    for sequence in complaint.sequences if is_exact else [None]:
        if wiring and asker in wiring.flows and wiring.flows[asker].deliver:
            loads, draws = wiring.one_request(asker, sequence)
            caches = draws.keys() - set(listed.servers)
            relays = {receiver for _, receiver in loads} | paths.on_the_way(caches, listed.servers)
            yield caches | relays if learnt else caches
        else:
            yield paths.on_the_way([asker], listed.servers)
