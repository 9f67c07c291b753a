"""The daemons of a scenario, each with its account at the broker and its configuration."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from hashlib import sha256
from typing import Any

from ndnweave.control import legacy, messages
from ndnweave.control.domains import FROM_ROUTERS, TO_ROUTERS, DomainPresence, controller_topics
from ndnweave.control.fields import Message
from ndnweave.control.observer import Observer
from ndnweave.control.orders import Order, Pins, Progress, Question
from ndnweave.errors import BadInput
from ndnweave.scenario.model import Scenario

CONFIG = "/etc/ndnweave"
STATE = "/var/lib/ndnweave"
SOCKETS = "/run/ndnweave"
CONTENT = "/srv/ndnweave"
BROKER, BROKER_PORT, NDN_PORT, HTTP_PORT = "broker", 8883, 6363, 8080
METRICS_PORTS = {"router": 9363, "server": 9364, "controller": 9365, "gateway": 9366}
SCENARIO = "scenario.json"
_SOCKET = f"unix://{SOCKETS}/router.sock"


@dataclass(frozen=True)
class Daemon:
    """One process of a deployment, with its settings and the topics that it may use."""

    name: str
    """Its host name, its account at the broker, and its folder."""
    role: str
    settings: dict[str, Any]
    reads: list[str]
    writes: list[str]
    """Topics."""
    beside: str | None = None
    """For a server or a gateway, the router whose socket it uses."""
    contents: list[str] = field(default_factory=list)

    @property
    def has_account(self) -> bool:
        return bool(self.reads or self.writes)

    @property
    def arguments(self) -> list[str]:
        return [self.role, "--config", f"{CONFIG}/{self.role}.toml"]

    @property
    def configuration(self) -> dict[str, Any]:
        account = {
            "broker": f"mqtts://{BROKER}:{BROKER_PORT}",
            "broker-user": self.name,
            "broker-password-file": f"{CONFIG}/{self.role}.password",
            "broker-ca": f"{CONFIG}/ca.crt",
        }
        monitoring = {"metrics": f"0.0.0.0:{METRICS_PORTS[self.role]}", "log-format": "json"}
        return self.settings | (account if self.has_account else {}) | monitoring


def host_label(router: str) -> str:
    """A DNS label that differs for each router."""
    plain = re.sub(r"[^a-z0-9]+", "-", router.lower()).strip("-")[:30].strip("-")
    digest = sha256(router.encode()).hexdigest()[:8]
    return plain if plain == router else f"{plain}-{digest}".lstrip("-")


def _controller(scenario: Scenario, domain: str | None, settings: dict[str, Any]) -> Daemon:
    """It may configure only the routers of its domain. Its live view watches them all."""
    own = [router.name for router in scenario.routers if router.domain == domain]
    reads, writes = controller_topics(domain, own)
    reads = list(dict.fromkeys([*reads, *Observer().subscriptions, messages.Poll.TOPIC]))
    name = f"controller-{host_label(domain)}" if domain else "controller"
    fixed = {"scenario": f"{CONFIG}/{SCENARIO}", "view": "8363"}
    settings = fixed | ({"domain": domain} if domain else {}) | settings
    return Daemon(name, "controller", settings, reads, [*writes, messages.Poll.TOPIC])


def daemons_of(scenario: Scenario, controller: dict[str, Any]) -> list[Daemon]:
    """Only controllers may write configuration, and each other daemon only its own reports."""
    m = messages
    reports: list[type[Message]] = [*FROM_ROUTERS, m.Status, Progress, Pins]
    heard: list[type[Message]] = [*TO_ROUTERS, m.Presence, Pins]
    daemons = [_controller(scenario, domain, controller) for domain in scenario.domains]
    daemons = daemons or [_controller(scenario, None, controller)]
    for router in scenario.routers:
        host, server = (f"{role}-{host_label(router.name)}" for role in ("router", "server"))
        settings = {
            "name": router.name,
            "listen": [f"tcp://0.0.0.0:{NDN_PORT}", _SOCKET],
            "advertise": f"tcp://{host}:{NDN_PORT}",
            "cache-dir": f"{STATE}/cache",
        }
        reads = [kind.topic_for(router.name) for kind in heard]
        reads += [legacy.Catalogue.TOPIC, m.Withdrawn.TOPIC, m.Poll.TOPIC]
        reads += [m.Versions.TOPIC, Order.TOPIC, Question.TOPIC]
        writes = [kind.topic_for(router.name) for kind in reports]
        daemons.append(Daemon(host, "router", settings, reads, writes))
        if contents := [c.name for c in scenario.contents if router.name in c.servers]:
            settings = {
                "folder": CONTENT,
                "prefix": "/",
                "name": server,
                "router": _SOCKET,
                "key": f"{CONFIG}/publisher.key",
                "state-dir": f"{STATE}/server",
            }
            reads = [m.ControllerPresence.TOPIC, DomainPresence.TOPIC, m.Purge.TOPIC]
            writes = [kind.topic_for(server) for kind in (legacy.Offer, m.Changes)]
            daemons.append(Daemon(server, "server", settings, reads, writes, host, contents))
    return daemons


def gateways_of(scenario: Scenario, routers: Sequence[str]) -> list[Daemon]:
    """One at each of `routers`. With none named, one at the scenario's first router."""
    known = [router.name for router in scenario.routers]
    if unknown := [name for name in routers if name not in known]:
        raise BadInput(f"--gateway: the scenario has no router {unknown[0]!r}")
    trust = f"{CONFIG}/publisher.cert"
    settings = {"listen": f"0.0.0.0:{HTTP_PORT}", "router": _SOCKET, "trust": trust}
    return [
        Daemon(f"gateway-{label}", "gateway", settings, [], [], f"router-{label}")
        for label in map(host_label, dict.fromkeys(routers or known[:1]))
    ]
