"""The network that a seed picks, with the handles by which it can be harmed."""

from collections import Counter
from dataclasses import replace
from itertools import combinations, pairwise
from typing import NamedTuple

from ndnweave.scenario.model import Link, Router, Scenario

from rig.faults.disks import Disk
from rig.faults.origins import Origin
from rig.memory import MemoryNetwork
from rig.paged import Paged
from rig.wires import MemoryBroker

ROOMY = 1_000_000
_AT_ONCE = 2e-4
"""A delay of hedging that is shorter than any round trip, so that hedges meet the faults."""


class BadBroker(MemoryBroker):
    """An endpoint's connection may lose messages or be slow. As over TCP, they stay in order."""

    def __init__(self, clock):
        super().__init__(clock)
        self.troubles = {}
        """For some endpoints: what says, for each message, how late it is, or None if lost."""
        self._busy = Counter()

    def _send(self, endpoint, message):
        self._carry(endpoint, "up", lambda: super(BadBroker, self)._send(endpoint, message))

    def _deliver(self, endpoint, topic, payload):
        deliver = super()._deliver
        self._carry(endpoint, "down", lambda: deliver(endpoint, topic, payload))

    def _carry(self, endpoint, way, action):
        now, line = self.clock.now, (endpoint, endpoint.session, way)
        late = self.troubles[endpoint]() if endpoint in self.troubles else 0
        if late == 0 and self._busy[line] < now:
            action()
        elif late is not None:
            self._busy[line] = max(self._busy[line], now + late)
            self.clock.call_at(
                self._busy[line],
                lambda: endpoint.connected and endpoint.session == line[1] and action(),
            )


def _pick_scenario(rng):
    """A ring with chords, so that it stays whole without any one router."""
    caches = [f"c{n}" for n in range(rng.randint(3, 5))]
    routers = ["s0", *caches, *["s1"] * (rng.random() < 0.4)]
    ring = rng.sample(routers, len(routers))
    pairs = {frozenset(pair) for pair in pairwise([*ring, ring[0]])}
    pairs |= {frozenset(pair) for pair in combinations(routers, 2) if rng.random() < 0.4}
    domains = rng.choice(([None], [None], [None], ["east", "west"]))
    return Scenario(
        "faults",
        tuple(
            Router(name, ROOMY * (name in caches), domain=domains[at % len(domains)])
            for at, name in enumerate(routers)
        ),
        tuple(Link(tuple(ends), rng.choice((1, 1, 2, 5))) for ends in sorted(map(sorted, pairs))),
        (),
        (),
        protect=rng.choice((1, 1, 2)) if len(caches) > 3 else 1,
    )


class Shape(NamedTuple):
    scenario: Scenario
    chunks: int
    origins: dict
    """By router: the prefix of its server, and whether that has a state folder."""
    settings: dict = {}


def pick_shape(rng):
    scenario = _pick_scenario(rng)
    prefixes = iter(rng.choice((("/d", "/d"), ("/d", "/e"), ("/d", "/d/sub"))))
    origins = {
        r.name: (next(prefixes), rng.random() < 0.7) for r in scenario.routers if not r.cache
    }
    settings = {"plan_only": rng.random() < 0.3, "period": rng.choice((2.0, 10.0))}
    chunks, hedge_after = rng.choice((1, 2, 2, 3)), rng.choice((None, _AT_ONCE))
    return Shape(scenario, chunks, origins, settings | {"hedge_after": hedge_after})


class FaultyNetwork(MemoryNetwork):
    """Nothing runs until it is started."""

    Broker = BadBroker

    def __init__(self, shape, seed, home):
        (home / "caches").mkdir()
        super().__init__(shape.scenario, seed, False, disks=home / "caches", **shape.settings)
        self.chunks, self.full, self.f = shape.chunks, set(), self.scenario.protect
        self.seed, self.synced = seed, {}
        self.names = [router.name for router in self.scenario.routers]
        self.caches = [router.name for router in self.scenario.routers if router.cache]
        self.origins = {
            name: Origin(self, name, prefix, home / name, has_state)
            for name, (prefix, has_state) in shape.origins.items()
        }
        self.published_as = Paged if seed % 7 == 3 else lambda publication: publication
        """In one seed of seven, files have paged manifests."""
        self.on_news = lambda origin, news: None

    @property
    def domains(self):
        return self.scenario.domains or [None]

    def controller_of(self, domain):
        return next((c for c in self.controllers if c._domain == domain), None)

    def database_of(self, name):
        return Disk(self.disks / name, self.full, self.synced)

    def start_router(self, name):
        super().start_router(name)
        self.routers[name].directory.on_start(self.clock.now, has_broker=True)

    def start_server(self, router):
        self.servers[router] = self.origins[router].start()

    def kill_server(self, router):
        self.origins[router].kill()
        self.broker.drop(self.servers.pop(router).announcer)
        if router in self._attached:
            self._attached.pop(router).close()

    def resize(self, size):
        routers = tuple(replace(r, cache=r.cache and size) for r in self.scenario.routers)
        self.follow(replace(self.scenario, routers=routers))

    def close(self):
        for name in list(self.routers):
            self.kill_router(name)
        for name in list(self.servers):
            self.kill_server(name)
