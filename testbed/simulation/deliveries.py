"""Deliveries: how a content reaches a router. Requests are counted by delivery, in arrays."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from ndnweave.controller.routing.paths import Paths
from ndnweave.controller.state.topology import Topology
from ndnweave.scenario import model
from ndnweave.scenario.model import Scenario
from ndnweave.testbed.comparison.catalogue import ContentArrays, Floats, Integers
from ndnweave.testbed.comparison.workload import RequestBatch
from ndnweave.testbed.experiments.traffic import Link, Traffic

Path = tuple[str, ...]
Piece = tuple[Path, bool, int]
"""The path to a source, whether that is a cache, and how many rows it gave."""
Source = Literal["cache", "server", "onward", "request", "copy"]
"""What is at the end of a path. Or: another leg is; nothing comes back; it is for a cache."""
FAILED = 0
"""The delivery of a request that has no way to its content."""
Loads = Mapping[Link, float]
Hits = Mapping[str, float]
COST, HITS, ORIGIN, ROUND_TRIP, PER_BYTE = range(5)
"""The columns of `DeliveryTable.figures`. The first three are for each byte."""


class Legs(NamedTuple):
    """The deliveries of some requests: one for each, unless `owners` says whose each is."""

    numbers: Integers
    owners: Integers | None = None


class _Delivery(NamedTuple):
    """The links, caches and servers that carry one request or fill, each with its share."""

    loads: Loads
    hits: Hits
    origin: float
    kind: str


class DeliveryTable:
    """A numbered table of deliveries. Loads, hits and origin are shares of a content's bytes."""

    def __init__(self, scenario: Scenario, catalogue: ContentArrays) -> None:
        self.routers = [router.name for router in scenario.routers]
        self._links = {e: link for link in scenario.links for e in (link.ends, link.ends[::-1])}
        self._catalogue = catalogue
        self._all: list[_Delivery] = []
        self._figures: Floats = np.zeros((64, 5))
        self._known: dict[object, int] = {}
        self._ways: dict[int, tuple[Path, Source]] = {}
        self.add({}, {}, 0.0, 0.0)  # FAILED
        self.follow(scenario.links)

    def follow(self, links: tuple[model.Link, ...]) -> None:
        """From now on, only these work."""
        self.paths = Paths(Topology(tuple(self.routers), links))
        self._routes: dict[tuple[str, tuple[str, ...]], Path] = {}
        self._distances: dict[tuple[str, tuple[str, ...]], float] = {}
        self._uncached = np.full(len(self.routers) * len(self._catalogue.server_sets), -1)

    @property
    def figures(self) -> Floats:
        return self._figures[: len(self._all)]

    def route(self, router: str, ends: tuple[str, ...]) -> Path:
        """The routers from one to the nearest of others, by the controller's next hops; or none."""
        if (path := self._routes.get((router, ends))) is None:
            passed, path = [router], ()
            while hops := self.paths.via(passed[-1], ends):
                if hops[0] == passed[-1] or (path := self._routes.get((hops[0], ends), ())):
                    path = *passed, *path
                    break
                passed.append(hops[0])
            self._routes[router, ends] = path
        return path

    def distance(self, router: str, ends: tuple[str, ...]) -> float:
        if (found := self._distances.get((router, ends))) is None:
            far = self.paths.distance(router, ends)
            found = self._distances[router, ends] = np.inf if far is None else round(float(far), 9)
        return found

    def pairs(self, requests: RequestBatch) -> Integers:
        """A number for each request's router and set of servers."""
        return self._catalogue.homes[requests.contents] * len(self.routers) + requests.routers

    def unpair(self, pair: int) -> tuple[str, tuple[str, ...]]:
        home, router = divmod(pair, len(self.routers))
        return self.routers[router], self._catalogue.server_sets[home]

    def uncached(self, requests: RequestBatch) -> Integers:
        """Each from its nearest server."""
        pairs = self.pairs(requests)
        for pair in np.unique(pairs[self._uncached[pairs] < 0]).tolist():
            self._uncached[pair] = self.along(self.route(*self.unpair(pair)), "server")
        numbers: Integers = self._uncached[pairs]
        return numbers

    def along(self, path: Path, source: Source, *, is_one_way: bool = False) -> int:
        """From the last router of a path to the first. It fails if there is no path."""
        if path and (key := (path, source, is_one_way)) not in self._known:
            links = list(pairwise(reversed(path)))
            loads = dict.fromkeys(() if source == "request" else links, 1.0)
            hits = {path[-1]: 1.0} if source == "cache" else {}
            delay = sum(self._links[link].delay for link in links)
            delay /= 1 + (is_one_way or source == "request")
            kind = "fill" if source == "copy" else "delivery"
            self._known[key] = number = self.add(loads, hits, source == "server", delay, kind)
            self._ways[number] = path, source
        return self._known[key] if path else FAILED

    def way_of(self, number: int) -> tuple[Path, Source]:
        """What `along` was given."""
        return self._ways[number]

    def of_pieces(self, router: str, m: int, pieces: tuple[Piece, ...]) -> int:
        if (number := self._known.get((m, pieces))) is None:
            loads, hits, origin = Counter[Link](), Counter[str](), 0
            for path, is_hit, count in pieces:
                loads.update(dict.fromkeys(pairwise(reversed(path)), count))
                hits[path[-1]] += count * is_hit
                origin += count * (not is_hit)
            number = self._known[m, pieces] = self.of_rows(router, loads, hits, origin, m)
        return number

    def fill(self, path: Sequence[str], *, is_hit: bool = False) -> int:
        """Of the first router's cache, for a request that is then no hit there."""
        loads, hits = Counter(pairwise(reversed(path))), {path[-1]: float(is_hit), path[0]: -1.0}
        return self.add(loads, hits, not is_hit, 0.0, "fill")

    def lookup(self, paths: tuple[Path, ...]) -> int:
        """Of a question to the last router of each path, with its answer."""
        if (number := self._known.get(("lookup", paths))) is None:
            loads = Counter(link for path in paths for link in pairwise(reversed(path)))
            number = self._known["lookup", paths] = self.add(loads, {}, 0.0, 0.0, "lookups")
        return number

    def of_rows(self, router: str, loads: Loads, hits: Hits, origin: int, m: int) -> int:
        """To a router, from counts of the rows of a content that has `m` chunks."""
        shares = {link: rows / m for link, rows in loads.items()}
        cached = {cache: rows / m for cache, rows in hits.items()}
        return self.add(shares, cached, origin / m, self._longest_delay(loads, router))

    def add(
        self, loads: Loads, hits: Hits, origin: float, delay: float, kind: str = "delivery"
    ) -> int:
        links = [(self._links[link], share) for link, share in loads.items()]
        cost = sum(link.cost * share for link, share in links) / 1e6
        times = (8 * share / link.bandwidth for link, share in links if link.bandwidth)
        per_byte = max(times, default=0)
        if (number := len(self._all)) == len(self._figures):
            self._figures = np.concatenate([self._figures, self._figures])
        self._figures[number] = cost, sum(hits.values()), origin, 2 * delay, per_byte
        self._all.append(_Delivery(loads, hits, origin, kind))
        return number

    def _longest_delay(self, loads: Loads, requester: str) -> float:
        """To the farthest router that sends, each by its quickest path within the loads."""
        delays, is_changed = {requester: 0.0}, True
        while is_changed:
            is_changed = False
            for sender, receiver in loads:
                delay = delays.get(receiver, np.inf) + self._links[sender, receiver].delay
                if delay < delays.get(sender, np.inf):
                    delays[sender], is_changed = delay, True
        return max(delays.values())

    def traffic(self, totals: Floats) -> Traffic:
        """From the bytes that each delivery has carried."""
        traffic = Traffic({}, {})
        for number in np.flatnonzero(totals).tolist():
            (loads, hits, origin, kind), size = self._all[number], float(totals[number])
            traffic.origin_bytes += round(origin * size)
            for counts, shares in ((traffic.hits, hits), (traffic.by_kind[kind], loads)):
                for place, share in shares.items():
                    counts[place] += round(share * size)  # type: ignore[index]
        traffic.wire = sum(traffic.by_kind.values(), Counter())
        traffic.payload = traffic.wire - traffic.by_kind["lookups"]
        return traffic
