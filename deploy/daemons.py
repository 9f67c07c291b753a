"""The daemons of a scenario, each with its account at the broker and its configuration."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path
from typing import Any

from ndnweave.control import legacy, messages
from ndnweave.control.domains import FROM_ROUTERS, TO_ROUTERS, DomainPresence, controller_topics
from ndnweave.control.fields import Message
from ndnweave.control.observer import Observer
from ndnweave.control.orders import Order, Pins, Progress, Question
from ndnweave.deploy.privacy import exclusions, inside
from ndnweave.errors import BadInput
from ndnweave.faces.uri import is_url
from ndnweave.scenario.model import Published, Scenario, Site
from ndnweave.scenario.sites import NDN_PORT
from ndnweave.site import AUTHORITY, POLICY, PUBLISHERS
from ndnweave.wire import names

CONFIG = "/etc/ndnweave"
STATE = "/var/lib/ndnweave"
SOCKETS = "/run/ndnweave"
CONTENT = "/srv/ndnweave"
BROKER, BROKER_PORT, HTTP_PORT = "broker", 8883, 8080
METRICS_PORTS = {"router": 9363, "server": 9364, "controller": 9365, "gateway": 9366}
SCENARIO = "scenario.json"
_FURTHER_PORTS = 9400
_SOCKET, _TRUSTED = f"unix://{SOCKETS}/router.sock", f"unix://{SOCKETS}/trusted.sock"
_IN_CONTAINERS: dict[str, dict[str, Any]] = {
    "controller": {
        "scenario": f"{CONFIG}/{SCENARIO}",
        "view": "8363",
        "policy": f"{CONFIG}/{POLICY}",
    },
    "router": {
        "listen": [f"tcp://0.0.0.0:{NDN_PORT}", _SOCKET],
        "listen-trusted": _TRUSTED,
        "cache-dir": f"{STATE}/cache",
        "certificate": f"{CONFIG}/site.pem",
        "ca": f"{CONFIG}/{AUTHORITY}",
        "policy": f"{CONFIG}/{POLICY}",
    },
    "server": {
        "folder": CONTENT,
        "router": _TRUSTED,
        "key": f"{CONFIG}/publisher.key",
        "state-dir": f"{STATE}/server",
    },
    "gateway": {
        "listen": f"0.0.0.0:{HTTP_PORT}",
        "router": _SOCKET,
        "trust": f"{CONFIG}/{PUBLISHERS}",
    },
}


@dataclass(frozen=True)
class Daemon:
    """One process of a deployment, with its settings and the topics that it may use."""

    name: str
    """Its account at the broker, and as a container its host name and its folder."""
    role: str
    site: str
    """The router whose host it runs on."""
    settings: dict[str, Any]
    """Those that hold at a site and in a container alike."""
    reads: list[str]
    writes: list[str]
    """Topics."""
    contents: list[str] = field(default_factory=list)
    hidden: list[str] = field(default_factory=list)
    """Patterns that a server must exclude, whatever else it is told."""
    index: int = 0
    """Among its site's servers."""

    @property
    def has_account(self) -> bool:
        return bool(self.reads or self.writes)

    @property
    def first_contents(self) -> str:
        more = len(self.contents) - 1
        return self.contents[0] + f" and {more} more" * bool(more)

    # As a container.

    @property
    def beside(self) -> str | None:
        """For a server or a gateway, the router whose socket it uses."""
        return f"router-{host_label(self.site)}" if self.role in ("server", "gateway") else None

    @property
    def metrics_port(self) -> int:
        """A site's servers share a pod."""
        return _FURTHER_PORTS + self.index if self.index else METRICS_PORTS[self.role]

    @property
    def arguments(self) -> list[str]:
        return [self.role, "--config", f"{CONFIG}/{self.role}.toml"]

    @property
    def configuration(self) -> dict[str, Any]:
        account = {
            "broker": f"mqtts://{BROKER}:{BROKER_PORT}",
            "broker-user": self.name,
            "broker-password-file": f"{CONFIG}/{self.role}.password",
            "broker-ca": f"{CONFIG}/{AUTHORITY}",
        }
        own = self.settings | _IN_CONTAINERS[self.role] | (account if self.has_account else {})
        own |= {"folder": given} if is_url(given := self.settings.get("folder", "")) else {}
        own |= {"advertise": f"tcp://{self.name}:{NDN_PORT}"} if self.role == "router" else {}
        own |= {"exclude": [*own.get("exclude", ()), *self.hidden]} if self.hidden else {}
        return own | {"metrics": f"0.0.0.0:{self.metrics_port}", "log-format": "json"}


def host_label(router: str) -> str:
    """A DNS label that differs for each router."""
    plain = re.sub(r"[^a-z0-9]+", "-", router.lower()).strip("-")[:30].strip("-")
    digest = sha256(router.encode()).hexdigest()[:8]
    return plain if plain == router else f"{plain}-{digest}".lstrip("-")


def account_of(site: str) -> str:
    """For the commands that are run from its folder."""
    return f"site-{host_label(site)}"


def daemons_of(
    scenario: Scenario, controller: dict[str, Any], hub: str, private: Collection[str], out: Path
) -> list[Daemon]:
    """Only controllers may write configuration, and each other daemon only its own reports."""
    m = messages
    reports: list[type[Message]] = [*FROM_ROUTERS, m.Status, Progress, Pins, m.SignedPolicy]
    heard: list[type[Message]] = [*TO_ROUTERS, m.Presence, Pins, m.SignedPolicy]
    domains: list[str | None] = [*scenario.domains] or [None]
    daemons = [d for domain in domains for d in _controllers(scenario, domain, controller, hub)]
    for name in (router.name for router in scenario.routers):
        reads = [kind.topic_for(name) for kind in heard]
        reads += [legacy.Catalogue.TOPIC, m.Withdrawn.TOPIC, m.Poll.TOPIC]
        reads += [m.Versions.TOPIC, Order.TOPIC, Question.TOPIC]
        writes = [kind.topic_for(name) for kind in reports]
        host = f"router-{host_label(name)}"
        daemons.append(Daemon(host, "router", name, {"name": name}, reads, writes))
        daemons += _servers(scenario, name, private, out)
    return daemons


def gateways_of(scenario: Scenario, routers: Sequence[str]) -> list[Daemon]:
    """At each of `routers`, and where the scenario has one; or else at its first router."""
    known = [router.name for router in scenario.routers]
    if unknown := [name for name in routers if name not in known]:
        raise BadInput(f"--gateway: the scenario has no router {unknown[0]!r}")
    wanted = [*routers, *(name for name, site in scenario.sites.items() if site.gateway)]
    return [
        Daemon(f"gateway-{host_label(name)}", "gateway", name, {}, [], [])
        for name in dict.fromkeys(wanted or known[:1])
    ]


def _controllers(
    scenario: Scenario, domain: str | None, settings: dict[str, Any], hub: str
) -> Iterator[Daemon]:
    """Each may configure only the routers of its domain. Its live view watches them all."""
    own = [router.name for router in scenario.routers if router.domain == domain]
    reads, writes = controller_topics(domain, own)
    reads = list(dict.fromkeys([*reads, *Observer().subscriptions, messages.Poll.TOPIC]))
    said = {name: scenario.sites[name].controller for name in own if name in scenario.sites}
    first = next((name for name, wish in said.items() if wish is True), hub)
    if said.get(first) == "standby":
        raise BadInput(f"{first!r} has the controller, so it cannot have its standby too")
    stem = f"controller-{host_label(domain)}" if domain else "controller"
    settings = ({"domain": domain} if domain else {}) | settings
    for site in dict.fromkeys([first, *(name for name, wish in said.items() if wish)]):
        name = stem if site == first else f"standby-{host_label(site)}"
        yield Daemon(name, "controller", site, settings, reads, [*writes, messages.Poll.TOPIC])


def _servers(
    scenario: Scenario, site: str, private: Collection[str], out: Path
) -> Iterator[Daemon]:
    """A folder that becomes private gets another server, which no mirror takes for the last."""

    def server(name: str, settings: dict[str, Any], **more: Any) -> Daemon:
        reads = [messages.ControllerPresence.TOPIC, DomainPresence.TOPIC, messages.Purge.TOPIC]
        writes = [kind.topic_for(name) for kind in (legacy.Offer, messages.Changes)]
        return Daemon(name, "server", site, {"name": name} | settings, reads, writes, **more)

    stem, entries = f"server-{host_label(site)}", scenario.sites.get(site, Site()).publish
    contents = [content.name for content in scenario.contents if site in content.servers]
    tops = tuple(names.parse(entry.prefix, may_be_root=True) for entry in entries)
    if contents := [name for name in contents if not names.parse(name).startswith(tops)]:
        hidden = [] if "/" in private else exclusions(Published("", "/"), (), private)
        yield server(stem, {"prefix": "/"}, contents=contents, hidden=hidden)
    for index, entry in enumerate(entries, bool(contents)):
        digest = sha256(f"{entry.prefix} {bool(entry.private)}".encode()).hexdigest()[:8]
        settings = {"folder": entry.folder, "prefix": entry.prefix, **entry.options}
        settings |= {"private": True} if entry.private else {}
        hidden = [*exclusions(entry, entries, private), *inside(entry.folder, out)]
        yield server(f"{stem}-{digest}", settings, hidden=hidden, index=index)
