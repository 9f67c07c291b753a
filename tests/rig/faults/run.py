"""One run: storms of accidents, each followed by a lull in which the promises are checked."""

import os
import tempfile
from itertools import chain
from pathlib import Path
from random import Random
from unittest.mock import patch

import networkx as nx

from ndnweave.control import patches
from ndnweave.control.messages import Purge

from rig.faults.accidents import Accidents
from rig.faults.network import FaultyNetwork, pick_shape
from rig.faults.policies import Policies
from rig.faults.promises import Promises

_STORMS, _MOST_ACCIDENTS = 3, 7
_PAUSES = 0, 0, 0.02, 0.1, 0.3, 1.0, 2.5
_QUIET_SECONDS, _SETTLE_SECONDS = 6.0, 120
"""The first is longer than a heartbeat, which is what shows that a message was lost."""


class Broken(AssertionError):
    """A promise was broken. The message has the seed, and all that happened."""


class Run:
    def __init__(self, seed, home):
        self.rng, self.story = Random(f"accidents {seed}"), []
        self.network = FaultyNetwork(pick_shape(Random(f"network {seed}")), seed, home)
        self.promises = Promises(self.network)
        self.accidents = Accidents(self.network, self.promises, self.rng)
        self.policies = Policies(self.network, seed) if seed % 5 == 4 else None

    def play(self):
        accidents, promises = self.accidents, self.promises
        for origin in self.network.origins.values():
            for name in accidents.names_at(origin)[self.rng.randrange(2) :]:
                accidents.write(origin, name)
        accidents.repair_all()
        self._settle(self._unprotected)
        promises.learn()
        for _ in range(_STORMS):
            self._storm()
            self._lull()
        accidents.repair_all()
        self._tell("all is repaired")
        self._settle(self._unpublished)
        self._purge()
        self._settle(lambda: chain(self._unprotected(), promises.unpinned()))
        if self.policies:
            self._settle(self.policies.unrenewed)
        promises.learn()
        promises.check_end()
        promises.check_reads(self.rng.choice(self.network.names))

    def _storm(self):
        sequels, self.accidents.sequels = self.accidents.sequels[:1], []
        if self.policies:
            self._tell(self.policies.change())
        for kind in sequels + [None] * self.rng.randint(1, _MOST_ACCIDENTS):
            if what := self.accidents.any(kind):
                self._tell(what)
                if pause := self.rng.choice(_PAUSES):
                    self.network.clock.run(pause)
                    self.promises.check_disks()

    def _lull(self):
        """The control plane and the links work. Servers, disks and routers may stay harmed."""
        network, rng = self.network, self.rng
        lasting, self.accidents.lasting = self.accidents.lasting, set()
        kinds = "server", "mount", "disks", "sizes"
        left = [kind for kind in kinds if kind in lasting or rng.random() < 0.6]
        graph = nx.Graph(link.ends for link in network.scenario.links)
        for name in network.names:
            may_stay = (
                name not in network.routers
                and (name in lasting or rng.random() < 0.6)
                and len(graph) > 2
            )
            if may_stay and nx.is_connected(rest := nx.restricted_view(graph, [name], [])):
                graph, left = rest.copy(), [*left, name]
        self.accidents.repair_all(but=left)
        self._tell(f"a lull, with no repair of {left}")
        network.clock.run(_QUIET_SECONDS)
        self._settle(tuple)
        self.promises.check_disks()
        self.promises.learn()
        self.promises.check_reads(rng.choice(sorted(network.routers)))

    def _purge(self):
        """Files that were deleted unseen stay, until an operator ends them. Lost ones need that."""
        present = {name for origin in self.network.origins.values() for name in origin.files}
        for name, spare in self.network.state.losses.items():
            if name not in present and (spare < 0 or self.rng.random() < 0.5):
                self._tell(f"purge {name}")
                self.network.broker.publish(Purge(name=name, token=name))
                self.promises.on_purge(name)

    def _settle(self, further_causes):
        """Until nothing is amiss, and the controllers have had nothing new to say for a moment."""
        clock, began, before = self.network.clock, self.network.clock.now, None
        while True:
            state = self.network.state
            said = state and (state.plan, state.losses, state.protected, state.servers)
            cause = next(iter(self._unsettled()), None) or next(iter(further_causes()), None)
            if not cause and said == before:
                return
            assert clock.now < began + _SETTLE_SECONDS, f"it never settles: {cause or said}"
            clock.run(0.5)
            before = not cause and said

    def _unsettled(self):
        """What the controllers have yet to learn, or to bring about."""
        network = self.network
        routers, servers = network.routers.keys(), network.servers.keys() & network.routers.keys()
        leaders = [controller for controller in network.controllers if controller.is_in_charge]
        if len(leaders) != len(network.domains):
            yield f"{len(leaders)} controllers are in charge"
        yield from self.policies.unsettled() if self.policies else ()
        for controller in leaders:
            seen, manager, who = controller._network, controller.manager, controller._domain or "it"
            assert not manager.retries.errors, manager.retries.errors
            homes = {server.home for server in seen.contents.servers.values() if server.home}
            whole = {
                name for name, cache in seen.inventories.live().items() if cache.table.is_whole
            }
            links = tuple(link for link in seen.scenario.links if set(link.ends) <= routers)
            if not (seen.is_heard and network.state and network.state.alive):
                yield f"{who} is not in charge"
            if not routers == seen.presences.keys() == whole or homes != servers:
                yield f"{who} knows the caches {whole} and the servers at {homes}"
            if seen.topology.links != links:
                yield f"{who} knows the links {seen.topology.links}"
            if seen.tombstones.outdated:
                yield f"{who} has not got rid of {list(seen.tombstones.outdated)}"
            if not manager.is_settled:
                yield f"{who} is still reconciling"

    def _unpublished(self):
        for origin in self.network.origins.values():
            if origin.published != origin.files:
                yield f"{origin.router} does not publish its files"
            if missing := origin.files.keys() - self.network.state.losses.keys():
                yield f"{missing} are not in the catalogue"

    def _unprotected(self):
        yield from self._unpublished()
        if not ((state := self.network.state).ready and state.protected):
            yield f"not all is protected: {state.losses}"

    def _tell(self, what):
        self.story.append(f"{self.network.clock.now - 1000:7.2f} s  {what}")


def simulate(seed):
    """Raises `Broken`, or returns what happened."""
    memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    few = 1 if seed % 2 else patches.FEW_ENTRIES  # so that a handful of files is sent as patches
    with (
        tempfile.TemporaryDirectory(prefix="ndnweave-faults-", dir=memory) as home,
        patch.object(patches, "FEW_ENTRIES", few),
    ):
        run = Run(seed, Path(home))
        try:
            run.play()
        except Exception as error:
            run._tell(f"{type(error).__name__}: {error}")
            raise Broken("\n".join([f"seed {seed}", *run.story])) from error
        finally:
            run.network.close()
    return run.story
