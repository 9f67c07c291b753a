"""Where the broker is."""

import os
import ssl
from dataclasses import dataclass, field, replace
from pathlib import Path
from urllib.parse import urlsplit

from ndnweave.errors import BadInput
from ndnweave.faces.uri import authority, is_loopback
from ndnweave.scenario.text import read_text

DEFAULT_BROKER = "mqtt://127.0.0.1:1883"
DEFAULT_ROOT = "ndnweave"
_PORTS = {"mqtt": 1883, "mqtts": 8883}


@dataclass(frozen=True)
class BrokerUrl:
    """A broker's address, the network's topic root there, and the credentials for it."""

    host: str
    port: int
    tls: bool = False
    root: str = DEFAULT_ROOT
    """The URL's path: the first topic levels, so that several networks can share a broker."""
    user: str | None = None
    password: str | None = field(default=None, repr=False)
    ca: Path | None = None

    @classmethod
    def parse(cls, text: str) -> "BrokerUrl":
        if "@" in text:
            cause = "a broker URL must not hold credentials, which any user could read"
            raise BadInput(f"{cause}; see --help")
        try:
            parts = urlsplit(text)
            if parts.scheme not in _PORTS or not parts.hostname:
                raise ValueError("use mqtt://host:port or mqtts://host:port")
            root = parts.path.strip("/") or DEFAULT_ROOT
            if set(text) & set("+#$?"):
                raise ValueError("its topic root must not have +, #, $ or ?")
            port = _PORTS[parts.scheme] if parts.port is None else parts.port
            return cls(parts.hostname.encode("idna").decode(), port, parts.scheme == "mqtts", root)
        except ValueError as error:
            raise BadInput(f"{text!r} is not a broker URL: {error}") from None

    def with_access(
        self, user: str | None, password_file: Path | None, ca: Path | None
    ) -> "BrokerUrl":
        """With these credentials, or else those of the environment."""

        def given(value: object, key: str) -> str | None:
            return str(value) if value else os.environ.get(f"NDNWEAVE_BROKER_{key}")

        file, authority_file = given(password_file, "PASSWORD_FILE"), given(ca, "CA")
        password = read_text(Path(file)).strip() if file else given(None, "PASSWORD")
        trusted = Path(authority_file) if authority_file else None
        url = replace(self, user=given(user, "USER"), password=password, ca=trusted)
        if url.password and not url.user:
            raise BadInput("a password for the broker needs --broker-user too")
        if url.password and not url.tls and not is_loopback(url.host):
            raise BadInput(f"{url} would get the password in the clear; use mqtts://")
        if ca and not url.tls:
            raise BadInput(f"{url} has no TLS to use --broker-ca for; use mqtts://")
        url.tls_context()
        return url

    def tls_context(self) -> ssl.SSLContext | None:
        try:
            return ssl.create_default_context(cafile=self.ca) if self.tls else None
        except OSError as error:
            raise BadInput(f"{self.ca}: not a CA certificate ({error.strerror})") from None

    def environment(self) -> dict[str, str]:
        """For a child process that is to use the same credentials."""
        given = {"USER": self.user, "PASSWORD": self.password, "CA": self.ca and self.ca.absolute()}
        return {f"NDNWEAVE_BROKER_{key}": str(value) for key, value in given.items() if value}

    def __str__(self) -> str:
        path = "" if self.root == DEFAULT_ROOT else f"/{self.root}"
        return f"{'mqtts' if self.tls else 'mqtt'}://{authority(self.host, self.port)}{path}"
