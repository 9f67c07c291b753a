"""Which daemons a site's folder asks for, and how each is run."""

import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

from ndnweave import site
from ndnweave.daemon import web
from ndnweave.deploy.files import toml
from ndnweave.deploy.privacy import inside
from ndnweave.errors import BadInput, Failure
from ndnweave.faces.uri import is_loopback, is_url
from ndnweave.site import SiteFolder, Table

_KEYS = "name", "broker", "broker-user", "metrics", "log-format"
_TABLES = "router", "gateway", "controller", "domain", "server"
_INSTALL = (
    "this site has the broker, which needs Mosquitto for TLS and accounts. Install it with "
    "`apt install mosquitto`, `dnf install mosquitto` or `brew install mosquitto`, or with no root "
    "`micromamba install -c conda-forge mosquitto`"
)


class Spec(NamedTuple):
    """One daemon. It is started again when any field but the last changes."""

    label: str
    """Its name in metrics, which gives no private prefix away."""
    command: tuple[str, ...]
    file: Path
    configuration: str
    """What is to be in that file, which the command is given last."""
    monitoring: str = ""
    """The socket of its metrics."""
    password: bytes = b""
    reloaded: tuple[bytes, ...] = ()
    """The files that it reads again on SIGHUP."""


def specs_of(folder: SiteFolder) -> dict[str, Spec]:
    """In the order in which they start."""
    if unknown := folder.settings.keys() - {*_KEYS, *_TABLES}:
        known = ", ".join((*_KEYS[3:], *_TABLES))
        raise BadInput(f"{folder.path}: unknown key {min(unknown)!r}; there are {known}")
    specs = {"broker": _broker(folder)} if (folder.path / site.BROKER).exists() else {}
    for name, role, table in _tables(folder):
        stem = role if name == role else f"{role}-{_digest(table.get('broker-user'))}"
        socket, password = str(folder.sockets / f"{stem}.http"), b""
        common: Table = {"metrics": f"unix://{socket}"}
        common |= {key: folder.settings[key] for key in ("log-format",) if key in folder.settings}
        if user := table.get("broker-user"):
            common |= {"broker": folder.settings.get("broker"), "broker-ca": site.AUTHORITY}
            common["broker-password-file"] = site.password_of(user)
            password = _contents(folder.path / site.password_of(user))
        command = sys.executable, "-P", "-m", "ndnweave", role, "--config"
        file, text = folder.sockets / f"{stem}.toml", toml(common | table)
        specs[name] = Spec(stem, command, file, text, socket * ("metrics" not in table), password)
    return specs


def _tables(folder: SiteFolder) -> Iterator[tuple[str, str, Table]]:
    trusted, router = f"unix://{folder.sockets}/trusted.sock", folder.table("router")
    listen = [*_as_list(router.get("listen", [])), folder.router]
    yield "router", "router", router | {"listen": listen, "listen-trusted": trusted}
    if "controller" in folder.settings:
        yield "controller", "controller", folder.table("controller")
    for domain in folder.table("domain"):
        yield (
            f"controller {domain}",
            "controller",
            folder.table("domain", domain) | {"domain": domain},
        )
    for prefix in folder.table("server"):
        table = folder.table("server", prefix)
        if not ("broker-user" in table and isinstance(path := table.get("folder"), str)):
            raise BadInput(f"{folder.path}: the scenario does not publish {prefix} at this site")
        path = os.path.expanduser(path)
        own = () if is_url(path) else inside(os.path.realpath(folder.path / path), folder.path)
        given = {"folder": path, "prefix": prefix, "router": trusted}
        excluded = [*_as_list(table.get("exclude", [])), *_as_list(table.pop("hidden", [])), *own]
        yield f"server {prefix}", "server", table | given | {"exclude": excluded}
    if "gateway" in folder.settings:
        table = {"trust": [site.PUBLISHERS], "router": folder.router} | folder.table("gateway")
        if not is_loopback(web.host_and_port(str(table.get("listen", 0)))[0]):
            table = {"certificate": site.CERTIFICATE} | table
        yield "gateway", "gateway", table


def _broker(folder: SiteFolder) -> Spec:
    places = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"])
    if not (program := shutil.which("mosquitto", path=places)):
        raise Failure(_INSTALL)
    text = _contents(folder.path / site.BROKER).decode(errors="replace")
    text += "user root\n" * (os.geteuid() == 0)  # or it becomes one that cannot read its files
    names = "mosquitto.acl", "mosquitto.passwords", "broker.crt", "broker.key"
    reloaded = tuple(_contents(folder.path / "secrets" / name) for name in names)
    return Spec("broker", (program, "-c"), folder.sockets / site.BROKER, text, reloaded=reloaded)


def _digest(account: object) -> str:
    return sha256(str(account).encode()).hexdigest()[:8]


def _as_list(value: object) -> list[object]:
    return value if isinstance(value, list) else [value]


def _contents(path: Path) -> bytes:
    """Its daemon says so if it is missing."""
    with suppress(OSError):
        return path.read_bytes()
    return b""
