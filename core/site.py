"""A site's folder: what `ndnweave deploy` writes there, and where its daemons are found."""

import os
import tempfile
import tomllib
from hashlib import sha256
from pathlib import Path
from typing import Any

from ndnweave.errors import BadInput
from ndnweave.scenario.text import read_text

SETTINGS, LOCAL_SETTINGS = "site.toml", "local.toml"
AUTHORITY, PUBLISHERS, POLICY = "ca.crt", "publishers.cert", "policy.jwt"
CERTIFICATE, BROKER = "secrets/site.pem", "mosquitto.conf"
_LONGEST_FOLDER = 60
"""Bytes. A socket's whole path may have about 100."""

Table = dict[str, Any]


class SiteFolder:
    """The folder, with its settings as they were when this was made."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(os.path.realpath(path))
        if not (self.path / SETTINGS).is_file():
            raise BadInput(f"{path} is no site's folder: `ndnweave deploy` writes those in sites/")
        self.settings = _read(self.path / SETTINGS)
        if (self.path / LOCAL_SETTINGS).exists():
            self.settings = _merged(self.settings, _read(self.path / LOCAL_SETTINGS))
        if not isinstance(name := self.settings.get("name"), str):
            raise BadInput(f"{self.path / SETTINGS} has no name")
        self.name = name

    @classmethod
    def chosen(cls, given: str | os.PathLike[str] | None) -> "SiteFolder | None":
        """The given one, else `NDNWEAVE_SITE`, else the working directory if that is one."""
        if path := given or os.environ.get("NDNWEAVE_SITE"):
            return cls(path)
        return cls(".") if os.path.isfile(SETTINGS) and os.path.isfile(POLICY) else None

    def table(self, *keys: str) -> Table:
        """A copy, which is empty if there is none."""
        found = self.settings
        for key in keys:
            if not isinstance(found := found.get(key, {}), dict):
                raise BadInput(f"{self.path / LOCAL_SETTINGS}: {'.'.join(keys)} must be a table")
        return dict(found)

    @property
    def sockets(self) -> Path:
        """`run/`, or where that is too deep for sockets, the folder that it links to."""
        if len(os.fsencode(run := self.path / "run")) <= _LONGEST_FOLDER:
            return run
        if run.is_symlink():
            return Path(os.readlink(run))
        digest = sha256(os.fsencode(self.path)).hexdigest()[:16]
        return Path(tempfile.gettempdir(), f"ndnweave-{digest}")

    @property
    def router(self) -> str:
        return f"unix://{self.sockets}/router.sock"

    @property
    def supervisor(self) -> Path:
        return self.sockets / "site.http"


def password_of(account: str) -> str:
    return f"secrets/{account}.password"


def _read(path: Path) -> Table:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise BadInput(f"{path}: {error}") from None


def _merged(base: Table, over: Table) -> Table:
    merged = dict(base)
    for key, value in over.items():
        key = key if isinstance(value, dict) else key.replace("_", "-")
        both = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = _merged(base[key], value) if both else value
    return merged
