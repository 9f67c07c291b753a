"""Face URIs, and the router that NDN tools use by default."""

import os
import sys
from dataclasses import dataclass
from ipaddress import ip_address
from pathlib import Path
from urllib.parse import urlsplit

from ndnweave.errors import BadInput

_DEFAULT_PORT = 6363
_SCHEMES = ("tcp", "tcp4", "tcp6", "udp", "udp4", "udp6", "tls")
_CLIENT_CONFS = ("~/.ndn/client.conf", "/usr/local/etc/ndn/client.conf", "/etc/ndn/client.conf")


@dataclass(frozen=True)
class FaceUri:
    """A Unix socket when `path` is set, otherwise a TCP or UDP address."""

    path: str = ""
    host: str = ""
    port: int = 0
    udp: bool = False
    tls: bool = False
    """Over TCP, and only between routers."""

    @classmethod
    def parse(cls, text: str) -> "FaceUri":
        if text.startswith("unix:///") and text != "unix:///":
            return cls(path=text.removeprefix("unix://"))
        try:
            parts = urlsplit(text)
            if parts.scheme in _SCHEMES and parts.hostname and len(parts.path) < 2:
                port = _DEFAULT_PORT if parts.port is None else parts.port
                host = parts.hostname.encode("idna").decode()
                return cls("", host, port, parts.scheme.startswith("udp"), parts.scheme == "tls")
        except ValueError as error:
            raise BadInput(f"{text!r} is not a face URI: {error}") from None
        forms = "tcp://host:port, udp://host:port or unix:///path"
        raise BadInput(f"{text!r} is not a face URI: use {forms}")

    def __str__(self) -> str:
        if self.path:
            return f"unix://{self.path}"
        scheme = "tls" if self.tls else "udp" if self.udp else "tcp"
        return f"{scheme}://{authority(self.host, self.port)}"


def authority(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_url(text: str) -> bool:
    """As against a path."""
    scheme, mark, _ = text.partition("://")
    return bool(mark) and scheme.isalnum()


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host.removeprefix("::ffff:")).is_loopback
    except ValueError:
        return host == "localhost"


def router_uri(given: str | None) -> FaceUri:
    """The given URI, else `NDN_CLIENT_TRANSPORT`, else `client.conf`, else NFD's socket."""
    run = "/run" if sys.platform == "linux" else "/var/run"
    chosen = given or os.environ.get("NDN_CLIENT_TRANSPORT") or _configured()
    return plain_uri(chosen or f"unix://{run}/nfd/nfd.sock")


def plain_uri(text: str) -> FaceUri:
    if (uri := FaceUri.parse(text)).tls:
        raise BadInput(f"{text} is for links between routers: use tcp://, udp:// or unix://")
    return uri


def _configured() -> str:
    for name in _CLIENT_CONFS:
        path = Path(os.path.expanduser(name))
        if path.is_file():
            for line in path.read_text("utf-8-sig", "replace").splitlines():
                key, _, value = line.partition("=")
                if key.strip() == "transport":
                    return value.strip()
            break
    return ""
