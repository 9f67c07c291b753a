"""Deals with wrong symbols: caches drop them at a bounded rate, and faulty caches are shut out."""

import logging
from collections import deque
from collections.abc import Callable, Iterator
from itertools import islice

from ndnweave.control.messages import CorruptionReport, Drop
from ndnweave.controller.routing.paths import Paths
from ndnweave.controller.state.catalogue import CatalogueEntry
from ndnweave.controller.wiring.flows import Wiring

GENERATIONS_A_SECOND, _MOST_WAITING = 500, 20_000
"""For each cache. Any client can report corruption, so this bounds the refills that one causes."""
STRIKES, QUARANTINE_SECONDS = 3, 600.0
"""A cache that is blamed so often within that time is left out for as long."""
_STRIKES_APART = 1.0
"""The reports of one fetch count once."""

log = logging.getLogger(__name__)


class Quarantine:
    """Turns corruption reports into orders to drop, and keeps the list of faulty caches."""

    def __init__(self, publish: Callable[[Drop], None]) -> None:
        self._publish = publish
        self._waiting: dict[str, dict[tuple[str, int, int], None]] = {}
        """For each cache, in order: content, version and generation."""
        self._next = 0.0
        self._strikes: dict[str, deque[float]] = {}
        self.caches: dict[str, float] = {}
        """Those in quarantine, each with until when."""

    def on_report(
        self, report: CorruptionReport, suspects: list[set[str]], caches: int, now: float
    ) -> None:
        """One cache of each set in `suspects` gave a wrong symbol."""
        if not (everyone := set[str]().union(*suspects)):
            return
        log.warning(
            "a client at %r found %d corrupt generations of %s; refilling them at %s",
            *(report.router, len(report.generations), report.content, sorted(everyone)),
        )
        for cache in everyone:
            waiting = self._waiting.setdefault(cache, {})
            for generation in report.generations[: _MOST_WAITING - len(waiting)]:
                waiting[report.content, report.version, generation] = None
            if {cache} in suspects:
                self._strike(cache, max(1, caches // 10), now)

    def reconcile(self, now: float) -> bool:
        for cache in [cache for cache, until in self.caches.items() if until <= now]:
            del self.caches[cache]
        if now < self._next or not self._waiting:
            return True
        self._next = now + 1
        for cache, waiting in list(self._waiting.items()):
            batches: dict[tuple[str, int], list[int]] = {}
            for content, version, generation in list(islice(waiting, GENERATIONS_A_SECOND)):
                del waiting[content, version, generation]
                batches.setdefault((content, version), []).append(generation)
            for (content, version), generations in batches.items():
                drop = Drop(router=cache, content=content, version=version, generations=generations)
                self._publish(drop)
            if not waiting:
                del self._waiting[cache]
        return True

    def _strike(self, cache: str, most: int, now: float) -> None:
        """A report can be false too, so only `most` caches are left out at a time."""
        strikes = self._strikes.setdefault(cache, deque(maxlen=STRIKES))
        if not strikes or now - strikes[-1] >= _STRIKES_APART:
            strikes.append(now)
        is_faulty = len(strikes) == STRIKES and now - strikes[0] < QUARANTINE_SECONDS
        if is_faulty and cache not in self.caches and len(self.caches) < most:
            log.error("the cache at %r keeps giving wrong symbols; planning around it", cache)
            self.caches[cache] = now + QUARANTINE_SECONDS


def suspects_of(
    report: CorruptionReport,
    listed: CatalogueEntry,
    wiring: Wiring | None,
    paths: Paths,
    on_path: bool,
) -> Iterator[set[str]]:
    """For each wrong symbol, the routers that may have given it. With `on_path`, planned traffic
    is cached on the path too."""
    yield from ({holder} for holder in report.holders)
    asker, is_exact = report.router, bool(report.sequences or report.holders)
    for sequence in report.sequences if is_exact else [None]:
        if wiring and asker in wiring.flows and wiring.flows[asker].deliver:
            loads, draws = wiring.one_request(asker, sequence)
            caches = draws.keys() - set(listed.servers)
            relays = {receiver for _, receiver in loads} | paths.on_path(caches, listed.servers)
            yield caches | relays if on_path else caches
        else:
            yield paths.on_path([asker], listed.servers)
