"""Real daemons, each started by itself, with caches and servers' state on disk."""

import json
from itertools import combinations

from rig.brokers import Broker
from rig.processes import accepts, free_port, ndnweave, wait_for


class Deployment:
    """All routers are neighbours. Servers are at `origin`, which has no cache."""

    pause = 0.02
    """Between two `status` commands."""

    def __init__(self, daemons, caches=3, size=2_000_000, protect=1):
        self.daemons, self.folder = daemons, daemons.folder
        self.caches = [f"c{number}" for number in range(caches)]
        self.broker, self.running, self._commands = Broker(daemons, "embedded"), {}, {}
        self._protection = {} if protect is None else {"protect": protect}
        self._ports = {name: free_port() for name in ("origin", *self.caches)}
        self.resize(size)
        self._add("controller", "controller", self.folder / "s.json", "--view=off", "--period=1")
        for name in self._ports:
            where = "--name", name, "--listen", self.uri(name), "--cache-dir", self.folder / name
            self._add(name, "router", *where)

    def uri(self, router):
        return f"tcp://127.0.0.1:{self._ports[router]}"

    def resize(self, size):
        """The controller follows its scenario."""
        scenario = self._protection | {
            "router": [{"name": name, "cache": size * (name != "origin")} for name in self._ports],
            "link": [{"ends": ends} for ends in combinations(self._ports, 2)],
        }
        (self.folder / "s.part").write_text(json.dumps(scenario))
        (self.folder / "s.part").rename(self.folder / "s.json")

    def serve(self, name, folder, prefix, *options):
        where = "--name", name, "--prefix", prefix, "--router", self.uri("origin")
        self._add(name, "server", folder, *where, *options)

    def start(self, *names):
        for name in names:
            self.running[name] = self.daemons.start(*self._commands[name])
        for name in self._ports.keys() & names:
            wait_for(lambda name=name: accepts(self._ports[name]))

    def kill(self, *names, is_clean=False):
        for process in map(self.running.pop, names):
            process.terminate() if is_clean else process.kill()
            process.wait()

    def restart_broker(self):
        self.broker.process.kill()
        self.broker.process.wait()
        self.broker.start()

    def run(self, *arguments, at="c0"):
        return ndnweave(*arguments, "--router", self.uri(at))

    def until(self, condition, seconds=60):
        """Returns the first status of which that holds."""

        def check():
            done = ndnweave("status", "--json", "--broker", self.broker.url)
            status = done.stdout and json.loads(done.stdout)
            return status and status["controller"]["alive"] and condition(status) and status

        return wait_for(check, seconds, self.pause)

    def until_protected(self, names, seconds=60):
        """Just these contents, with all the routers that run."""
        running = self._ports.keys() & self.running.keys()

        def is_protected(status):
            alive = {name for name, router in status["routers"].items() if router["alive"]}
            return status["protected"] and (status["losses"].keys(), alive) == (set(names), running)

        return self.until(is_protected, seconds)

    def _add(self, name, *command):
        self._commands[name] = *command, "--broker", self.broker.url
        self.start(name)
