"""A whole network in memory: the real state machines, on a simulated clock."""

import io
from collections import Counter
from concurrent.futures import Future
from functools import partial
from random import Random
from zlib import crc32

from ndnweave.client.output import FileSink
from ndnweave.coding.layout import Layout, default_chunks
from ndnweave.control import joint
from ndnweave.control.domains import DomainPlacement, DomainPresence
from ndnweave.control.messages import ControllerPresence, Emulation, Placement
from ndnweave.control.patches import PREFIX, Patch
from ndnweave.controller.node import Controller
from ndnweave.controller.options import Settings
from ndnweave.controller.work import attempt
from ndnweave.retrieval.download import Fetched, download
from ndnweave.retrieval.fetcher import Fetcher
from ndnweave.retrieval.manifests import Manifests
from ndnweave.retrieval.task import FetchOptions, PathState
from ndnweave.router.cache.database import Database
from ndnweave.router.node import Router, ToNeighbour
from ndnweave.router.store.worker import run
from ndnweave.server.node import Server
from ndnweave.server.publication import Publication
from ndnweave.server.tree import News
from ndnweave.testbed.experiments.traffic import Traffic, cost_of
from ndnweave.testbed.processes.network import conditions_at
from ndnweave.wire import names
from ndnweave.wire.manifest import Manifest
from ndnweave.wire.packets import coded_data

from rig.clock import Clock
from rig.wires import MemoryBroker, Weather, join


class MemoryFile:
    """A publication whose bytes are not on disk."""

    attributes = max_age = None
    listed_digest, page = Publication.listed_digest, Publication.page

    def __init__(self, data, chunks=None, modified=0):
        self.data, self.modified, self.executable = data, modified, False
        self.layout = Layout(len(data), chunks or default_chunks(len(data)))
        self.manifest = Manifest.of(self.layout, map(self.read, range(self.layout.generations)))

    def read(self, generation):
        return self.data[generation * self.layout.stride : (generation + 1) * self.layout.stride]


class UnsyncedDatabase(Database):
    """Simulated power cuts tear files by themselves, so a real sync would only take time."""

    SYNCHRONOUS = "OFF"


def kill(cache):
    """Leave its files as they are now, as SIGKILL does."""
    files = {file: file.read_bytes() for file in cache.database.folder.glob("cache.sqlite*")}
    cache.database.close()
    for file, content in files.items():
        file.write_bytes(content)


class Client:
    def __init__(self, network, router, name, timeout, is_trusted, manifest, generations, may_hit):
        self.output = io.BytesIO()
        self.longest_stall = 0.0
        self._clock, self._last = network.clock, network.clock.now
        self.sink = sink = FileSink(self.output, self._on_progress, rewind=True)
        self.generations = generations
        if generations:
            sink.start = lambda manifest: generations
        self.name, self.face, self.outcome = name, None, None
        self.fetcher, manifests = Fetcher(network.rng, self._clock.wake_at), Manifests(is_trusted)
        if manifest:
            manifests.put(names.versioned(names.parse(name), manifest.version), manifest)
        options = FetchOptions(PathState(), timeout)
        steps = download(self.fetcher, manifests, options, names.parse(name), sink, may_hit=may_hit)
        self.start = lambda: self.fetcher.start(steps, self._clock.now, self._on_outcome)

    def _on_outcome(self, outcome):
        self.outcome = outcome
        self.face.close()

    def _on_progress(self, written, size):
        self.longest_stall = max(self.longest_stall, self._clock.now - self._last)
        self._last = self._clock.now


class MemoryNetwork:
    Broker, disk_seconds = MemoryBroker, 0.0002

    def __init__(self, scenario, seed=0, start=True, sign=None, disks=None, **settings):
        self.scenario, self.settings = scenario, Settings(**settings)
        self.rng, self.sign, self.disks = Random(seed), sign, disks
        self.clock = Clock()
        self.weather = Weather(self.rng)
        self.local_weather = Weather(self.rng, delay=0.0001)
        self.broker = self.Broker(self.clock)
        self.routers, self.servers, self.controller = {}, {}, None
        self.controllers = []
        self.cut = set()
        self.link_faces = {}
        self.files = {
            content.name: MemoryFile(Random(content.name).randbytes(content.size), content.chunks)
            for content in scenario.contents
        }
        self._dialled, self._attached = {}, {}
        self.clock.every(0.1, self._tick)
        self.clock.every(0.02, self._tick_controllers)
        if start:
            self.start()

    # Daemons.

    def start(self):
        self.start_controller()
        for router in self.scenario.routers:
            self.start_router(router.name)
        for router in dict.fromkeys(s for c in self.scenario.contents for s in c.servers):
            self.start_server(router)
        self.until_ready()

    def start_controller(self, domain=None):
        """With domains and none named, one for each."""
        if self.scenario.domains and domain is None:
            return [self.start_controller(domain) for domain in self.scenario.domains]

        def solve(work):
            future = Future()
            self.clock.after(0.05, lambda: self._timed(controller, lambda: attempt(work, future)()))
            return future

        self.controller = controller = Controller(self.scenario, self.settings, solve, domain)
        self.controllers.append(controller)
        return controller

    def follow(self, scenario):
        self.scenario = scenario
        for controller in self.controllers:
            controller.follow(scenario)

    def _timed(self, controller, action):
        if controller in self.controllers:
            started = self.broker.timer()
            action()
            self.broker.seconds[controller] += self.broker.timer() - started

    def _tick_controllers(self, now):
        for controller in list(self.controllers):
            self._timed(controller, lambda controller=controller: controller.tick(now))

    def start_router(self, name):
        router = self.routers[name] = Router(name, self.rng)
        router.agent.uri = "tcp://127.0.0.1:1"
        router.defer_by(lambda step: self.clock.after(0, step))
        router.time_by(self.clock.wake_at)
        if self.disks:
            (self.disks / name).mkdir(exist_ok=True)
            router.keep_in(self.database_of(name))
            router.tables.cache.worker.submit = partial(self._in_thread, router)

    def database_of(self, name):
        return UnsyncedDatabase(self.disks / name)

    def _in_thread(self, router, job):
        """It runs at once, and the router hears of it a little later."""
        outcomes = [run(router.tables.cache.cache, job)]
        self.clock.after(self.disk_seconds, lambda: router.on_outcomes(outcomes, self.clock.now))

    def start_server(self, router, hosted=None):
        self.servers[router] = Server(f"at-{router}", [b""], self.rng, sign=self.sign)
        if hosted is None:
            hosted = [c.name for c in self.scenario.contents if router in c.servers]
        self.offer(router, {name: self.files[name] for name in hosted})

    def offer(self, router, files):
        """From now on, the server there publishes just these. It saw the others go."""
        server, wanted = self.servers[router], {names.parse(name): f for name, f in files.items()}
        before = server.responder.publications
        changes = (dict.fromkeys(before) | wanted).items()
        items = {name: file for name, file in changes if before.get(name) is not file}
        tombstones = {n: None if f else round(self.clock.now * 1e6) for n, f in items.items()}
        server.update(News(items, tombstones), self.clock.now)

    def server_face(self, router):
        return self._attached[router].peer

    def emulate(self, seed=0):
        """Give the links the scenario's delay, loss and bandwidth."""
        self.weather.delay = 0.0
        for name, router in self.routers.items():
            links = conditions_at(self.scenario, name)
            router.agent.accept_emulation({}, self.clock)
            told = Emulation(router=name, revision=1, seed=seed, links=links, cut=[], caching=None)
            router.agent.on_message(told, self.clock.now)
        self.clock.run(3)
        return self

    def freeze(self, name):
        """As SIGSTOP does. Returns the function that lets it go on."""
        router, held = self.routers.pop(name), []
        router.on_packets = lambda *arrived: held.append(arrived[:2])
        for face in router.tables.faces:
            face.endpoint = router
        router.agent.receive = lambda *message: None

        def thaw():
            del router.on_packets, router.agent.receive
            self.routers[name] = router
            for arrived in held:
                router.on_packets(*arrived, self.clock.now)

        return thaw

    def kill_router(self, name, is_clean=False):
        router = self.routers.pop(name)
        if self.disks:
            store = router.tables.cache
            store.flush()
            store.cache.close() if is_clean else kill(store.cache)
            store.worker.submit = lambda job: None
        self.broker.drop(router.agent)
        for face in list(router.tables.faces):
            face.close()

    def kill_server(self, router):
        self.broker.drop(self.servers.pop(router).announcer)
        self._attached.pop(router).close()

    def kill_controller(self, controller=None):
        self.controllers.remove(controller := controller or self.controller)
        self.broker.drop(controller)

    def cut_link(self, one, other):
        self.cut.add(frozenset((one, other)))
        self.routers[one].tables.links.faces[other].close()

    def _tick(self, now):
        endpoints = [r.agent for r in self.routers.values()] + [
            s.announcer for s in self.servers.values()
        ]
        for endpoint in [*self.controllers, *endpoints]:
            if self.broker.up and not endpoint.connected:
                self.broker.connect(endpoint)
        for name, router in self.routers.items():
            router.tick(now)
            for peer, uri in router.tables.links.neighbours.items():
                if uri and peer in self.routers and frozenset((name, peer)) not in self.cut:
                    self._dial(name, peer)
        for name, server in self.servers.items():
            server.tick(now)
            if name in self.routers and not (name in self._attached and self._attached[name].up):
                faces = join(self.clock, server, self.routers[name], self.local_weather)
                self._attached[name] = faces[0]

    def _dial(self, name, peer):
        if (name, peer) in self._dialled and self._dialled[name, peer].up:
            return
        dialler = ToNeighbour(self.routers[name], peer)
        out, back = join(self.clock, dialler, self.routers[peer], self.weather)
        self._dialled[name, peer] = out
        self.link_faces.setdefault((name, peer), []).append(out)
        self.link_faces.setdefault((peer, name), []).append(back)

    # Clients.

    def begin(
        self,
        router,
        name,
        timeout=10.0,
        is_trusted=None,
        manifest=None,
        generations=None,
        may_hit=False,
    ):
        client = Client(self, router, name, timeout, is_trusted, manifest, generations, may_hit)

        def tick(now):
            if router in self.routers and not (client.face and client.face.up):
                ends = client.fetcher, self.routers[router]
                client.face, _ = join(self.clock, *ends, self.local_weather)
            client.fetcher.tick(now)

        tick(self.clock.now)
        client.start()
        self.clock.every(0.05, tick, lambda: client.outcome is None)
        return client

    def finish(self, clients, limit=600):
        """Wait for the clients, each of which must get its file."""
        for client in clients:
            self.clock.until(lambda client=client: client.outcome, limit)
            assert isinstance(client.outcome, Fetched), client.outcome
            file, part = self.files[client.name], client.generations
            assert client.output.getvalue() == (
                b"".join(map(file.read, part)) if part else file.data
            )
        return clients

    def fetch(self, router, name):
        return self.finish([self.begin(router, name)])[0]

    def round(self, stagger=0.0, timeout=10.0):
        """Each content's requesters fetch it together. Returns the counters' cost."""
        before = self.statuses()
        for content in self.scenario.contents:
            clients = []
            for demand in self.scenario.demands:
                if demand.content == content.name:
                    clients.append(self.begin(demand.router, content.name, timeout))
                    self.clock.run(stagger * self.rng.random())
            self.finish(clients)
        return self.cost_since(before)

    # Observations.

    def retained(self, kind, subject=""):
        payload = self.broker.retained.get(kind.topic_for(subject))
        message = payload and kind.model_validate_json(payload)
        patch = message and self.broker.retained.get(PREFIX + message.topic)
        if patch and (patch := Patch.model_validate_json(patch)).base == crc32(payload):
            return patch.applied_to(message)
        return message

    @property
    def placement(self):
        if not self.scenario.domains:
            return self.retained(Placement)
        parts = {domain: self.retained(DomainPlacement, domain) for domain in self.scenario.domains}
        parts = {domain: part for domain, part in parts.items() if part}
        return joint.placement(parts) if parts else None

    @property
    def state(self):
        """What the controllers say."""
        if not self.scenario.domains:
            return self.retained(ControllerPresence)
        parts = {domain: self.retained(DomainPresence, domain) for domain in self.scenario.domains}
        return joint.presence(parts) if all(parts.values()) else None

    def until_ready(self):
        self.clock.run(0.3)
        for _ in range(3000):
            state = self.state
            assert not (state and state.errors), state.errors
            if state and state.ready:
                return
            self.clock.run(0.02)
        raise AssertionError("the network is not ready after a minute")

    def statuses(self):
        return {name: self.status(name) for name in self.routers}

    def status(self, name):
        return self.routers[name].agent.status("", self.cache(name).inventory.whole_rows())

    def cache(self, name):
        """With all that its router has been given."""
        self.routers[name].tables.cache.flush()
        return self.routers[name].tables.cache.cache

    def spoil(self, router, name, generations, rows=slice(None)):
        """Some of its rows get a wrong byte, and a right checksum."""
        store, version = self.routers[router].tables.cache, self.files[name].manifest.version
        versioned = names.versioned(names.parse(name), version)
        for generation in generations:
            held = self.cache(router).rows.read(versioned, generation).symbols
            wrong = {
                key: coded_data(
                    b"", bytes(good.content[:-1]) + bytes([good.content[-1] ^ 1]), good.chunks
                )
                for key, good in sorted(held.items())[rows]
            }
            if wrong:
                store.cache.rows.put(store.cache.index.version(versioned), generation, wrong)
        store.cache.rows.endings += 1
        store.call(lambda cache: None)

    def cached(self):
        return {name: status.cached for name, status in self.statuses().items() if status.cached}

    def cost_since(self, before):
        return cost_of(Traffic(before, self.statuses()).payload, self.scenario.link_costs())

    def tallies(self):
        """Payload on each link, as the links themselves counted it."""
        totals = {link: sum(f.tally["payload"] for f in fs) for link, fs in self.link_faces.items()}
        return +Counter(totals)
