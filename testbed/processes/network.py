"""Starts a scenario as one process for each broker, controller, router and server."""

import asyncio
import re
import signal
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

from ndnweave.control.messages import BaselineCaching, Conditions, Emulation, Status
from ndnweave.control.observer import Observer, observing
from ndnweave.control.url import BrokerUrl
from ndnweave.controller.options import Settings
from ndnweave.errors import Failure
from ndnweave.outputs import claim, file_name, write_json
from ndnweave.scenario.model import Scenario
from ndnweave.testbed.processes.children import Child, Children
from ndnweave.testbed.processes.contents import with_files
from ndnweave.trust import keys

_START_SECONDS = 240.0
"""Generous, since every daemon of a scenario starts on one machine, which may be busy."""
_POLL_SECONDS = 30.0
"""Generous, since a router that has not given its status by then fails the run."""


@dataclass(frozen=True)
class Trial:
    """The settings in which routers differ from one run of a comparison to the next."""

    caching: Mapping[str, BaselineCaching] = field(default_factory=dict)
    files: Sequence[Path] = ()
    """With the user's own strategy and eviction policy."""
    seed: int = 0
    share: bool = True


class ProcessNetwork:
    """A scenario that runs as processes on loopback: broker, controllers, routers and servers."""

    broker: BrokerUrl
    observer: Observer

    def __init__(self, scenario: Scenario, out: Path, settings: Settings, trial: Trial) -> None:
        self._trial = trial
        self._emulation = 0
        self._routers: dict[str, Child] = {}
        self._servers: list[Child] = []
        self._readings: dict[tuple[str, int], Status] = {}
        self.scenario = with_files(scenario, out / "contents")
        self.out = out
        self.settings = settings.for_scenario(scenario)
        self.trust = out / "publisher.cert"
        """The certificate of the key that the servers sign with."""
        if not self.trust.exists():
            keys.generate("/ndnweave/testbed", self.trust.with_suffix(".key"))
        self.children = Children(out / "logs")
        self.uris: dict[str, str] = {}
        self.description: dict[str, Any] = {"routers": {}, "servers": [], "trust": str(self.trust)}
        """What `testbed.json` holds."""

    async def start_broker(self, given: BrokerUrl | None) -> None:
        if given:
            self.broker, self.children.environment = given, given.environment()
            self.description["broker"] = {"url": str(given), "pid": None}
            return
        listen = "--listen=mqtt://127.0.0.1:0"
        child = self.children.start("the broker", "broker", "broker", listen)
        while not (printed := re.search(r"^(mqtt://\S+)\n", child.log.read_text(), re.MULTILINE)):
            self.children.refresh()
            if child.status is not None:
                raise Failure(child.ending())
            await asyncio.sleep(0.01)
        self.broker = BrokerUrl.parse(url := printed[1])
        self.description["broker"] = {"url": url} | _entry(child, listen, f"--listen={url}")

    async def start_daemons(self) -> None:
        """Returns once fetches will work."""
        observer, broker = self.observer, f"--broker={self.broker}"
        await observer.poll(_POLL_SECONDS)
        if observer.alive() or (observer.controller and observer.controller.alive):
            raise Failure(f"a network runs on {self.broker}; add a path to the URL for another")
        self.emulate(set())
        write_json(path := self.out / "testbed-scenario.json", self.scenario.to_json())
        self._start_controllers("controller", str(path), broker, *self.settings.flags())
        async with asyncio.TaskGroup() as tasks:
            for router in self.scenario.routers:
                tasks.create_task(self._start_router(router.name, broker))
        await observer.until(lambda: (said := observer.controller) and (said.ready or said.errors))
        for subject, cause in observer.controller.errors.items() if observer.controller else ():
            raise Failure(f"the controller's {subject} failed: {cause}")
        self.description["view"] = observer.controller and observer.controller.view
        while any(s.emulation_revision != self._emulation for s in (await self.reading()).values()):
            await asyncio.sleep(0.1)

    def _start_controllers(self, *arguments: str) -> None:
        """The first serves the live view."""
        domains = self.scenario.domains
        entries: dict[str, Any] = {}
        for domain in domains:
            flags = f"--domain={domain}", *["--view=off"] * bool(entries)
            label, log = f"the controller of {domain}", f"controller-{file_name(domain)}"
            entries[domain] = _entry(self.children.start(label, log, *arguments, *flags))
        if domains:
            self.description |= {"controllers": entries, "controller": entries[domains[0]]}
        else:
            only = self.children.start("the controller", "controller", *arguments)
            self.description["controller"] = _entry(only)

    async def until_protected(self) -> None:
        observer, largest = self.observer, max(router.cache for router in self.scenario.routers)
        try:
            async with asyncio.timeout(_START_SECONDS + largest / self.settings.fill_rate / 1e6):
                await observer.until(lambda: observer.controller and observer.controller.protected)
        except TimeoutError:
            raise Failure(f"protected rows were not filled; see {self.out / 'logs'}") from None

    def emulate(self, cut: set[frozenset[str]]) -> None:
        """Tell the routers what their links do to packets, and which are cut."""
        self._emulation = max(self._emulation + 1, self.observer.session)
        for name in (router.name for router in self.scenario.routers):
            emulation = Emulation(
                router=name,
                revision=self._emulation,
                seed=self._trial.seed,
                share=self._trial.share,
                links=conditions_at(self.scenario, name),
                cut=[peer for ends in cut if name in ends for peer in ends - {name}],
                caching=self._trial.caching.get(name),
            )
            self.observer.publish(emulation)

    async def reading(self, *, patient: bool = True) -> dict[tuple[str, int], Status]:
        """The latest status of every run of every router. Unless `patient`, some may be old."""
        expected = [name for name, child in self._routers.items() if child.watched]
        statuses = await self.observer.poll(_POLL_SECONDS if patient else 1, expected)
        if patient and (silent := set(expected) - statuses.keys()):
            raise Failure(f"no status from {', '.join(sorted(silent))}")
        self._readings |= {(name, status.boot): status for name, status in statuses.items()}
        return dict(self._readings)

    async def kill_router(self, name: str) -> None:
        await self.reading()  # its counters die with it
        self._routers[name].watched = False
        self._routers[name].signal(signal.SIGKILL)

    def kill_servers(self) -> None:
        for server in self._servers:
            server.watched = False
            server.signal(signal.SIGKILL)

    def restart_router(self, name: str) -> None:
        before, entry = self._routers[name], self.description["routers"][name]
        arguments = entry["command"][entry["command"].index("router") :]
        self._routers[name] = child = self.children.start(before.label, before.log.stem, *arguments)
        entry["pid"] = child.pid

    @asynccontextmanager
    async def guarded(self) -> AsyncIterator[None]:
        """A block that fails as soon as a child dies."""

        async def guard() -> NoReturn:
            raise Failure((await self.children.next_death()).ending())

        async with asyncio.TaskGroup() as tasks:
            guarding = tasks.create_task(guard())
            yield
            guarding.cancel()

    async def _start_router(self, name: str, broker: str) -> None:
        listen, slug = "--listen=tcp://127.0.0.1:0", file_name(name)
        flags = [f"--name={name}", listen, broker, "--emulate"]
        flags += [f"--strategy={path.absolute()}" for path in self._trial.files]
        start = self.children.start
        child = self._routers[name] = start(f"router {name}", f"router-{slug}", "router", *flags)
        self.description["routers"][name] = {}  # in the scenario's order
        await self.observer.until(lambda: name in self.observer.alive())
        uri = self.uris[name] = str(self.observer.presences[name].uri)
        self.description["routers"][name] = {"uri": uri} | _entry(child, listen, f"--listen={uri}")

        index = {
            content.name: {"file": str(content.file), "chunks": content.chunks}
            for content in self.scenario.contents
            if name in content.servers
        }
        if index:
            folder = self.out / "servers" / slug
            folder.mkdir(parents=True, exist_ok=True)
            write_json(path := folder / ".index.json", index)
            key = f"--key={self.trust.with_suffix('.key')}"
            arguments = str(folder), "--prefix=/", f"--index={path}", f"--router={uri}", broker, key
            server = start(f"server at {name}", f"server-{slug}", "server", *arguments)
            self._servers.append(server)
            entry = {"router": name, "folder": str(folder)} | _entry(server)
            self.description["servers"].append(entry)


def conditions_at(scenario: Scenario, router: str) -> dict[str, Conditions]:
    """Of a router's links that have any, by neighbour."""
    return {
        link.ends[link.ends[0] == router]: Conditions(
            delay=link.delay, loss=link.loss, bandwidth=link.bandwidth
        )
        for link in scenario.links
        if router in link.ends and (link.delay or link.loss or link.bandwidth)
    }


def _entry(child: Child, free_port: str = "", same_port: str = "") -> dict[str, Any]:
    """With a command that starts the child again where it was."""
    command = [same_port if word == free_port else word for word in child.command]
    return {"pid": child.pid, "log": str(child.log), "command": command}


@asynccontextmanager
async def running(
    scenario: Scenario,
    out: Path,
    settings: Settings,
    broker: BrokerUrl | None = None,
    trial: Trial | None = None,
) -> AsyncIterator[ProcessNetwork]:
    """A network on which fetches work, for as long as the block lasts."""
    scenario.check_runnable()
    out = out.absolute()
    with claim(out):
        (out / "testbed.json").unlink(missing_ok=True)
        network = ProcessNetwork(scenario, out, settings, trial or Trial())
        try:
            await network.start_broker(broker)
            async with observing(network.broker) as network.observer:
                async with network.guarded():
                    try:
                        async with asyncio.timeout(_START_SECONDS + settings.time_limit):
                            await network.start_daemons()
                    except TimeoutError:
                        raise Failure(f"the network did not start; see {out / 'logs'}") from None
                    if not settings.routes_only:
                        await network.until_protected()
                yield network
        finally:
            with suppress(OSError):
                (out / "testbed.json").unlink()
            network.children.stop()
