"""Where each daemon of a scenario runs, and the folder that each site gets."""

import re
from collections.abc import Collection, Mapping, Sequence
from importlib.resources import files
from typing import Any

from ndnweave import outputs, site
from ndnweave.deploy.daemons import BROKER_PORT, CONFIG, SCENARIO, Daemon, account_of
from ndnweave.deploy.files import toml
from ndnweave.deploy.keyring import Keyring
from ndnweave.errors import BadInput
from ndnweave.faces.uri import is_loopback
from ndnweave.scenario.model import Address, Scenario, Site
from ndnweave.scenario.sites import is_host

UNIT = "ndnweave-site.service"
LOOPBACK = "localhost", "127.0.0.1", "::1"
_HEADING = f"# From `ndnweave deploy`. Put your own values in {site.LOCAL_SETTINGS}, beside this.\n"


class Sites:
    """A scenario's routers as hosts. Raises `BadInput` unless they can reach each other."""

    def __init__(self, scenario: Scenario) -> None:
        self.by_name = sites = {
            r.name: scenario.sites.get(r.name, Site()) for r in scenario.routers
        }
        for one, other in (link.ends for link in scenario.links):
            if not (sites[one].address or sites[other].address):
                cause = "neither has an address for the other to dial"
                raise BadInput(f"{one!r} and {other!r} cannot be linked: {cause}")
        if len(named := [name for name, each in sites.items() if each.broker]) > 1:
            raise BadInput(f"both {named[0]!r} and {named[1]!r} have the broker")
        self.hub = next(iter(named or [n for n, each in sites.items() if each.address] or sites))
        """The site with the broker."""
        address, port = sites[self.hub].address, sites[self.hub].broker
        if not address and len(sites) > 1:
            raise BadInput(f"{self.hub!r} has the broker, so it needs an address")
        host = address.host if address else "127.0.0.1"
        self.broker = Address(host, BROKER_PORT if isinstance(port, bool) else port)
        self._check_ports()

    def folder_name(self, name: str) -> str:
        """The name itself, unless it is odd or differs from another only by case."""
        alike = sum(other.casefold() == name.casefold() for other in self.by_name)
        return name if re.fullmatch(r"\w[\w .-]*", name) and alike == 1 else outputs.file_name(name)

    def hosts_of(self, name: str) -> list[str]:
        """By which readers may reach its gateway."""
        own = self.by_name[name]
        hosts = [address.host for address in (own.address, own.gateway) if address]
        hosts += [name.lower()] * is_host(name.lower())
        return [host for host in hosts if host not in ("0.0.0.0", "::")]

    def gateway_url(self, name: str) -> str | None:
        if not (listen := self.by_name[name].gateway):
            return None
        is_any = listen.host in ("0.0.0.0", "::")
        host = next(iter(self.hosts_of(name)), "localhost") if is_any else listen.host
        return f"http{'s' * (not is_loopback(listen.host))}://{Address(host, listen.port)}"

    def files_of(
        self,
        name: str,
        daemons: Sequence[Daemon],
        keyring: Keyring,
        shared: Mapping[str, Mapping[str, str]],
    ) -> dict[str, str]:
        """`shared` has what each daemon and the broker would get in a container."""
        own, account = self.by_name[name], account_of(name)
        url = f"mqtts://{self.broker}"
        if name == self.hub and not is_loopback(self.broker.host):  # a NAT may not lead back in
            url = f"mqtts://127.0.0.1:{self.broker.port}"
        settings: dict[str, Any] = {"name": name, "broker": url, "broker-user": account}
        settings |= {"metrics": str(own.metrics)} if own.metrics else {}
        texts = {
            UNIT: (files("ndnweave.deploy") / "systemd" / UNIT).read_text(),
            site.AUTHORITY: keyring[site.AUTHORITY],
            site.POLICY: keyring[site.POLICY],
            site.PUBLISHERS: keyring.publishers,
            site.password_of(account): keyring.password(account),
        }
        for daemon in (daemon for daemon in daemons if daemon.site == name):
            table, given = dict(daemon.settings), shared[daemon.name]
            if daemon.has_account:
                table |= {"broker-user": daemon.name}
                texts[site.password_of(daemon.name)] = keyring.password(daemon.name)
            if daemon.role == "router":
                texts[site.CERTIFICATE] = given["site.pem"]
                settings["router"] = table | _router(own)
            elif daemon.role == "gateway" and own.gateway:
                settings["gateway"] = {"listen": str(own.gateway)}
            elif daemon.role == "server":
                texts |= {f"secrets/{n}": given[n] for n in ("publisher.key", "publisher.cert")}
                state = {"key": "secrets/publisher.key", "state-dir": f"state/{daemon.name}"}
                table = {"folder": "content"} | table | state
                table |= {"hidden": daemon.hidden} if daemon.hidden else {}
                settings.setdefault("server", {})[table.pop("prefix")] = table
            elif daemon.role == "controller":
                texts[f"secrets/{SCENARIO}"] = given[SCENARIO]  # it may have private names
                table |= {"scenario": f"secrets/{SCENARIO}", "policy": site.POLICY}
                if domain := table.pop("domain", None):
                    settings.setdefault("domain", {})[domain] = table
                else:
                    settings["controller"] = table
        if name == self.hub:
            texts |= {f"secrets/{file}": text for file, text in shared["broker"].items()}
            bind = f" {self.broker.host}" * is_loopback(self.broker.host)
            text = texts.pop(f"secrets/{site.BROKER}").replace(CONFIG, "secrets")
            texts[site.BROKER] = text.replace(str(BROKER_PORT), f"{self.broker.port}{bind}")
        return texts | {site.SETTINGS: _HEADING + toml(settings)}

    def _check_ports(self) -> None:
        taken: dict[object, str] = {}
        for name, own in self.by_name.items():
            ports = {"address": own.address, "gateway": own.gateway, "metrics": own.metrics}
            ports |= {"broker": self.broker} if name == self.hub else {}
            for key, address in ports.items():
                places = [(name, address.port)] + [address] * (key == "address") if address else []
                for place in places:
                    if taken.setdefault(place, user := f"the {key} of {name!r}") != user:
                        raise BadInput(f"{taken[place]} and {user} are both {address}")


def is_generated(file: str, kept: Collection[str]) -> bool:
    """Whether `deploy` once wrote a file of a site's folder, and no longer does."""
    mine = r"mosquitto.conf|secrets/(.*\.password|(publisher|broker|mosquitto|scenario)\.\w+)"
    return file not in kept and bool(re.fullmatch(mine, file))


def _router(own: Site) -> dict[str, Any]:
    """Behind a NAT, a site's address is none of its host's."""
    table = {"certificate": site.CERTIFICATE, "ca": site.AUTHORITY, "policy": site.POLICY}
    table["cache-dir"] = "state/cache"
    if not (address := own.address):
        return table | {"advertise": "none"}
    host = address.host if is_loopback(address.host) else "::" if ":" in address.host else "0.0.0.0"
    return table | {
        "listen": [f"tls://{Address(host, address.port)}"],
        "advertise": f"tcp://{address}",
    }
