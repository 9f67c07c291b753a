"""What the network has promised so far, and the checks that it keeps its word."""

from collections import defaultdict
from dataclasses import dataclass, field

from ndnweave.retrieval.download import Fetched
from ndnweave.retrieval.queries import Absent
from ndnweave.wire import names

from rig.faults.disks import Holdings
from rig.faults.readers import Read
from rig.memory import MemoryFile

_IN_FLIGHT = 1.0
"""Seconds for which a server's answer may be under way."""
_UNHEARD = 18.0
"""And for which a router may serve local hits while a server's messages are lost or late."""


@dataclass
class Protected:
    """A version that the controller has said, truly, could lose `spare` caches."""

    data: bytes
    version: int
    spare: int
    lost: set = field(default_factory=set)
    """The caches whose disks have been wiped or torn since."""


class Promises:
    def __init__(self, network):
        self.network, network.on_news = network, self._on_news
        self.written = defaultdict(dict)
        """By name: each version that it ever had, by its bytes."""
        self.protected = {}
        self.ended = {}
        """By name and bytes: the caches that have had time to learn that it has ended."""

    def on_write(self, name, data):
        file = self.network.published_as(MemoryFile(data, self.network.chunks))
        self.written[name][data] = file.manifest.version
        self.ended.pop((name, data), None)
        self.protected.pop(name, None)

    def on_delete(self, name):
        self.protected.pop(name, None)

    def on_purge(self, name):
        """Of a file that no origin has, while all caches are there."""
        for data in self.written[name]:
            self.ended[name, data] = set(self.network.caches)

    def on_disk_lost(self, cache):
        for name, promise in list(self.protected.items()):
            promise.lost.add(cache)
            if len(promise.lost) > promise.spare:
                del self.protected[name]
        for knowers in self.ended.values():
            knowers.discard(cache)

    def _on_news(self, origin, news):
        for name, stamp in news.tombstones.items():
            was_deleted = names.uri(name) in origin.ever_deleted
            assert was_deleted or not stamp, f"a tombstone for {names.uri(name)}, never deleted"

    # At any time.

    def check_disks(self):
        held = self._holdings(self.network.caches)
        for name, promise in self.protected.items():
            assert held.survives(name, promise.version), f"{name} is lost, though protected"

    def read(self, router, name, in_storm=False):
        """Its outcome is checked when it has one."""
        network, began, promise = self.network, self.network.clock.now, self.protected.get(name)

        def check(client):
            got, outcome = client.output.getvalue(), client.outcome
            assert any(data.startswith(got) for data in (b"", *self.written[name])), (
                f"{name}: wrong bytes"
            )
            if isinstance(outcome, Fetched):
                assert self.written[name].get(got) == outcome.version, f"{name}: wrong bytes"
                until = max(o.last_published.get((name, got), 0) for o in network.origins.values())
                is_current = until >= began - (
                    _UNHEARD if client.is_hit and in_storm else _IN_FLIGHT
                )
                assert is_current or outcome.last_known, f"an old {name} was served as current"
            elif promise and promise is self.protected.get(name) and self._is_within(promise):
                assert not isinstance(outcome, Absent), f"{name} is said not to exist, at {router}"

        return Read(network, router, name, check)

    # When all that runs has had time to settle.

    def learn(self):
        """Take the controllers at their word, if it is true. Note what has ended."""
        network = self.network
        up = {cache for cache in network.caches if cache in network.routers}
        held, state = self._holdings(sorted(up)), network.state
        for name, spare in state.losses.items():
            version = self._listed(name).version
            is_true = spare < 0 or held.survives(name, version, spare)
            assert is_true, f"{name} is said to survive the loss of {spare} caches, and would not"
            assert spare >= network.f or not state.protected, f"{name} is not protected as said"
            data = next(d for d, v in self.written[name].items() if v == version)
            assert not self.ended.get((name, data), set()) & up, f"an ended {name} is back"
            if spare >= 0 and any(o.stands_by(name, data) for o in network.origins.values()):
                self.protected[name] = Protected(data, version, min(spare, network.f))
        durable = {cache for cache in up if network.disks / cache not in network.full}
        for knowers in self.ended.values():
            knowers |= durable if knowers & up else set()
        for origin in network.origins.values():
            if origin.server and origin.router in network.routers and origin.is_mounted:
                self._learn_ends(origin, durable)

    def check_reads(self, router):
        """What is protected can be read, and what has ended cannot."""
        network = self.network
        clients = [self.read(router, name) for name in self.written]
        network.clock.until(lambda: all(client.outcome for client in clients), 120)
        for client in clients:
            name, got, promise = (
                client.name,
                client.output.getvalue(),
                self.protected.get(client.name),
            )
            if isinstance(client.outcome, Fetched):
                knowers = self.ended.get((name, got), set()) & network.routers.keys()
                assert not knowers, f"a deleted or replaced {name} is back, at {router}"
            if promise and self._is_within(promise):
                assert isinstance(client.outcome, Fetched), f"at {router}, {client.outcome}"
                assert got == promise.data, f"{name} is not the version that was protected"

    def check_end(self):
        """With everything back, the caches hold what the servers have, and nothing that ended."""
        network, held = self.network, self._holdings(self.network.caches)
        for origin in network.origins.values():
            for name, data in origin.files.items():
                is_safe = held.survives(name, self.written[name][data], network.f)
                assert is_safe, f"{name} has not been protected in the end"
        for (name, data), knowers in self.ended.items():
            is_held = (name, self.written[name][data]) in held.versions()
            assert not (knowers and is_held), f"a cache still holds an ended version of {name}"

    def unpinned(self):
        """What lies under a cache's pins, and is not whole on its disk."""
        for cache in self.network.caches:
            held, pins = (
                self._holdings([cache]),
                self.network.routers[cache].agent.desk.pinning.pins,
            )
            for origin in self.network.origins.values():
                for name, data in origin.files.items() if pins else ():
                    is_pinned = names.parse(name).startswith(tuple(pins))
                    if is_pinned and not held.survives(name, self.written[name][data]):
                        yield f"{cache} lacks the pinned {name}"

    def _learn_ends(self, origin, caches):
        """A tombstone from a killed server's state says nothing of what it published later."""
        for wire, stamp in origin.server.responder.tombstones.items():
            for data in () if (name := names.uri(wire)) in origin.files else self.written[name]:
                if origin.published_since.get((name, data), 0) <= stamp / 1e6 + 1e-6:
                    self.ended.setdefault((name, data), set()).update(caches)
        for name, data in origin.published.items():
            for other in (
                self.written[name].keys() - {data} if origin.files.get(name) == data else ()
            ):
                self.ended.setdefault((name, other), set()).update(caches)

    def _is_within(self, promise):
        away = set(self.network.caches) - self.network.routers.keys()
        return len(promise.lost | away) <= promise.spare

    def _listed(self, name):
        networks = (
            controller._network
            for controller in self.network.controllers
            if controller.is_in_charge
        )
        return next(seen.catalogue[name] for seen in networks if seen.owners.is_own(name))

    def _holdings(self, caches):
        return Holdings([self.network.disks / cache for cache in caches])
