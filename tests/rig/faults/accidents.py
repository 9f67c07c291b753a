"""What can happen to the network. Each accident says what it did, or nothing if it could not."""

import shutil

from ndnweave.control.messages import Purge
from ndnweave.control.orders import Order

from rig.faults.disks import lose_unsynced, tear
from rig.faults.network import ROOMY

_FILES_EACH = 3
WEIGHTS = {
    "write": 4,
    "delete": 2,
    "rename": 1,
    "unmount": 3,
    "restore_one": 2,
    "restart_on_empty_disk": 2,
    "kill_server": 3,
    "kill_router": 4,
    "change_while_away": 3,
    "tear": 3,
    "wipe": 1,
    "fill_disk": 1,
    "shrink": 1,
    "kill_controller": 2,
    "start_standby": 1,
    "purge": 1,
    "order": 2,
    "crash_broker": 1,
    "drop_connection": 1,
    "trouble_connection": 2,
    "trouble_links": 1,
    "partition": 2,
    "power_cut": 1,
    "read": 5,
    "revive": 6,
}


class Accidents:
    def __init__(self, network, promises, rng):
        self.network, self.promises, self.rng = network, promises, rng
        self.lasting, self.sequels = set(), []
        """What the next lull is not to repair, and the accidents that the next storm starts with.
        Chance alone would seldom make a fault that takes two storms."""

    def any(self, kind=None):
        kind = kind or self.rng.choices(list(WEIGHTS), list(WEIGHTS.values()))[0]
        return (what := getattr(self, kind)()) and f"{kind} {what}"

    # Users.

    def write(self, origin=None, name=None):
        """A new file, a new version, or an earlier version again."""
        rng, origin = self.rng, origin or self._pick(self._origins(mounted=True))
        if origin:
            name = name or rng.choice(self.names_at(origin))
            earlier = list(self.promises.written.get(name, ()))
            data = rng.randbytes(rng.choice((1, 900, 7_000, 7_000, 26_000)))
            self._write(
                origin, name, rng.choice(earlier) if earlier and rng.random() < 0.2 else data
            )
        return origin and name

    def delete(self):
        if origin := self._pick([o for o in self._origins(mounted=True) if o.files]):
            self.promises.on_delete(name := self.rng.choice(sorted(origin.files)))
            origin.delete(name, self.rng.random() < 0.9)
        return origin and name

    def rename(self):
        if origin := self._pick([o for o in self._origins(mounted=True) if o.files]):
            name = self.rng.choice(sorted(origin.files))
            other = self.rng.choice([each for each in self.names_at(origin) if each != name])
            self._write(origin, other, origin.files[name])
            self.promises.on_delete(name)
            origin.delete(name)
        return origin and f"{name} to {other}"

    def read(self):
        router, name = self._pick(self.network.routers), self._pick(self.promises.written)
        return router and self.promises.read(router, name, in_storm=True) and f"{name} at {router}"

    def names_at(self, origin):
        folders = "", "", "in/"
        return [f"{origin.prefix}/{folders[n]}{origin.router}-{n}" for n in range(_FILES_EACH)]

    # Servers.

    def unmount(self):
        if origin := self._pick(self._origins(mounted=True)):
            origin.unmount(leaves_folder=self.rng.random() < 0.7)
        return origin and origin.router

    def restore_one(self):
        if origin := self._pick([o for o in self._origins(mounted=False) if o.files]):
            origin.put(name := self.rng.choice(sorted(origin.files)))
        return origin and name

    def restart_on_empty_disk(self):
        origin = self._pick(self._origins())
        if origin.server:
            self.network.kill_server(origin.router)
        if origin.is_mounted:
            origin.unmount(leaves_folder=True)
        if self.rng.random() < 0.5:
            origin.lose_state()
        self.network.start_server(origin.router)
        self.lasting.add("mount")
        return (
            f"{origin.router}, then restore_one {self.restore_one()}"
            if self.rng.random() < 0.5
            else origin.router
        )

    def kill_server(self):
        if router := self._pick(self.network.servers):
            self.network.kill_server(router)
        return router

    # Routers and their disks.

    def kill_router(self):
        if router := self._pick(self.network.routers):
            self.network.kill_router(router, is_clean=self.rng.random() < 0.3)
        return router

    def change_while_away(self):
        if cache := self._pick(
            [name for name in self.network.caches if name in self.network.routers]
        ):
            self.network.kill_router(cache)
            self.lasting.add(cache)
            self.sequels.append("return_with_no_server")
        return cache and f"{cache}: {self.delete()}, {self.write()}"

    def return_with_no_server(self):
        network = self.network
        away = [name for name in network.caches if name not in network.routers]
        for router in list(network.servers) if away else ():
            network.kill_server(router)
        for cache in away:
            network.start_router(cache)
            self.lasting.add("server")
        return away

    def tear(self):
        tear(self.network.disks / (cache := self._lose_disk()), self.rng)
        self.network.start_router(cache) if self.rng.random() < 0.7 else None
        return cache

    def wipe(self):
        shutil.rmtree(self.network.disks / (cache := self._lose_disk()))
        self.network.start_router(cache) if self.rng.random() < 0.7 else None
        return cache

    def fill_disk(self):
        self.network.full.add(self.network.disks / (cache := self._pick(self.network.caches)))
        return cache

    def shrink(self):
        """Half the time, all caches restart with their new size."""
        self.network.resize(size := self.rng.choice((2_000, 10_000, 25_000)))
        for cache in self.network.caches if self.rng.random() < 0.5 else ():
            if cache in self.network.routers:
                self.network.kill_router(cache, is_clean=True)
                self.network.start_router(cache)
        return size

    def power_cut(self):
        """Of everything. All but the servers start again, each in its own time."""
        network = self.network
        network.broker.crash()
        for controller in list(network.controllers):
            network.kill_controller(controller)
        network.close()
        for cache in network.caches:
            lose_unsynced(network.disks / cache, network.synced)
        for repair in self._repairs(servers=False):
            network.clock.after(self.rng.uniform(0, 2), repair)
        network.clock.run(2.01)
        return "everywhere"

    # The control plane and the links.

    def kill_controller(self):
        if controller := self._pick(self.network.controllers):
            self.network.kill_controller(controller)
        return controller and (controller._domain or "alone")

    def start_standby(self):
        if is_few := len(self.network.controllers) <= len(self.network.domains):
            self.network.start_controller(domain := self.rng.choice(self.network.domains))
        return is_few and (domain or "alone")

    def purge(self):
        """An operator may be wrong: the file may be on a disk that comes back."""
        if (name := self._pick(self.promises.written)) and self.network.broker.up:
            self.promises.on_delete(name)
            for origin in self.network.origins.values():
                origin.ever_deleted.add(name)
            self.network.broker.publish(Purge(name=name, token=str(self.rng.random())))
        return self.network.broker.up and name

    def order(self):
        """None of them may harm protected content."""
        rng, broker = self.rng, self.network.broker
        action = rng.choice(("pin", "pin", "unpin", "prefetch", "purge", "cached"))
        name, at = (
            rng.choice(("/", "/d", "/d/in", *self.promises.written)),
            self._pick(self.network.caches),
        )
        if broker.up:
            broker.publish(Order(token=str(rng.random()), action=action, name=name, router=at))
        return broker.up and f"{action} {name} at {at}"

    def crash_broker(self):
        self.network.broker.crash()
        self.network.broker.up = self.rng.random() < 0.5
        return "for a moment" if self.network.broker.up else "for long"

    def drop_connection(self):
        if endpoint := self._pick(self.network.broker.endpoints):
            self.network.broker.drop(endpoint)
        return endpoint and _label(endpoint)

    def trouble_connection(self):
        rng = self.rng
        loss, delay = rng.choice(((1.0, 0), (0.3, 0), (0, 0.5), (0, 4.0), (0.1, 1.5)))
        if endpoint := self._pick(self.network.broker.endpoints):
            self.network.broker.troubles[endpoint] = lambda: (
                None if rng.random() < loss else rng.uniform(0, delay)
            )
        return endpoint and f"{_label(endpoint)}: {loss} lost, up to {delay} s late"

    def trouble_links(self):
        weather = self.network.weather
        weather.loss, weather.jitter = self.rng.choice(((0.2, 0.0), (0.0, 0.1), (0.05, 0.02)))
        return f"{weather.loss} lost, up to {weather.jitter} s late"

    def partition(self):
        network = self.network
        side = set(self.rng.sample(network.names, self.rng.randint(1, len(network.names) // 2)))
        for one, other in (link.ends for link in network.scenario.links):
            if (one in side) != (other in side):
                network.cut.add(frozenset((one, other)))
                if face := one in network.routers and network.routers[one].tables.links.faces.get(
                    other
                ):
                    face.close()
        return sorted(side)

    # Repairs.

    def revive(self):
        if repair := self._pick(self._repairs()):
            repair()
        return repair and repair.label

    def repair_all(self, servers=True, but=()):
        """`but` are the routers and the kinds of repair to leave."""
        for repair in self._repairs(servers):
            if not set(repair.label.split()) & set(but):
                repair()

    def _repairs(self, servers=True):
        network, repairs = self.network, []

        def add(label, is_needed, action, *arguments):
            def repair():
                action(*arguments)

            repair.label = label
            repairs.extend([repair] * bool(is_needed))

        broker, weather = network.broker, network.weather
        add("broker", not broker.up, setattr, broker, "up", True)
        add("connections", broker.troubles, broker.troubles.clear)
        add("partition", network.cut, network.cut.clear)
        add("loss", weather.loss, setattr, weather, "loss", 0.0)
        add("jitter", weather.jitter, setattr, weather, "jitter", 0.0)
        for domain in network.domains:
            add("controller", not network.controller_of(domain), network.start_controller, domain)
        for name in network.names:
            add(f"router {name}", name not in network.routers, network.start_router, name)
        add("disks", network.full, network.full.clear)
        add(
            "sizes",
            any(0 < r.cache < ROOMY for r in network.scenario.routers),
            network.resize,
            ROOMY,
        )
        for name, origin in network.origins.items() if servers else ():
            add(f"mount of-{name}", not origin.is_mounted, origin.mount)
            add(f"server of-{name}", not origin.server, network.start_server, name)
        return repairs

    def _write(self, origin, name, data):
        self.promises.on_write(name, data)
        origin.write(name, data, self.rng.random() < 0.9)

    def _lose_disk(self):
        if (cache := self._pick(self.network.caches)) in self.network.routers:
            self.network.kill_router(cache)
        (self.network.disks / cache).mkdir(exist_ok=True)
        self.promises.on_disk_lost(cache)
        return cache

    def _origins(self, mounted=None):
        return [o for o in self.network.origins.values() if mounted in (None, o.is_mounted)]

    def _pick(self, among):
        return self.rng.choice(list(among)) if among else None


def _label(endpoint):
    return endpoint.will(0).topic
