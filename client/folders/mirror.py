"""What a local copy remembers, outside itself: the servers and disks that it was copied from."""

import os
from collections.abc import Iterator, Mapping
from hashlib import sha256
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from ndnweave import outputs
from ndnweave.errors import cause_of
from ndnweave.wire import names

Sources = Mapping[str, frozenset[str]]
"""For each server, the digests of the file systems that it reads."""


class _Record(BaseModel):
    """The file of one mirror."""

    format: Literal[1] = 1
    prefix: str
    folder: str
    servers: dict[str, frozenset[str]]
    releases: dict[str, str] = {}


class Mirror:
    """The memory of one local folder, as a copy of one prefix."""

    def __init__(self, prefix: bytes, target: Path) -> None:
        self._prefix, self._folder = names.uri(prefix), os.fsencode(os.path.realpath(target))
        state = os.environ.get("XDG_STATE_HOME", "")
        state = state if os.path.isabs(state) else os.path.expanduser("~/.local/state")
        key = sha256(self._prefix.encode() + b"\0" + self._folder).hexdigest()[:32]
        self.file = Path(state, "ndnweave", "mirrors", f"{key}.json")
        self._servers: Sources = {}
        self._releases: dict[str, str] = {}
        self._damage, self._is_saved = "", True
        try:
            if target.exists():
                record = _Record.model_validate_json(self.file.read_bytes())
                self._servers, self._releases = record.servers, record.releases
        except (FileNotFoundError, NotADirectoryError):
            pass
        except (OSError, ValidationError) as error:
            self._damage = cause_of(error) if isinstance(error, OSError) else "it is damaged"

    def doubts(self, heard: Sources) -> Iterator[str]:
        """Why a file that is not listed may still exist."""
        if self._damage:
            yield f"cannot read which servers this was copied from, in {self.file}: {self._damage}"
        for server in self._servers:
            if server not in heard:
                yield f"this was copied from the server {server!r} too, which is unknown now"
            elif not self.fits(server, heard[server]):
                yield f"the server {server!r} now reads from another disk or folder"

    def fits(self, server: str, sources: frozenset[str]) -> bool:
        """Whether a server still has all that this was copied from. Older ones do not say."""
        return not sources or self._servers.get(server, sources) <= sources

    def take_releases(self, heard: Mapping[str, bytes]) -> bool:
        """They are saved with the servers. Says whether it was last copied from no others."""
        before = self._releases
        self._releases = before | {server: release.hex() for server, release in heard.items()}
        self._is_saved &= self._releases == before
        return before.items() <= self._releases.items()

    def add(self, heard: Sources) -> None:
        """Raises OSError. A damaged memory stays so, until a run has deleted all that is extra."""
        known = self._servers
        if not self._damage:
            self.replace({**known, **{s: d | known.get(s, d) for s, d in heard.items()}})

    def replace(self, heard: Sources) -> None:
        """For when the copy has nothing but what these servers list."""
        if heard != self._servers or self._damage or not self._is_saved:
            folder = self._folder.decode(errors="replace")
            record = _Record(
                prefix=self._prefix, folder=folder, servers=dict(heard), releases=self._releases
            )
            self.file.parent.mkdir(parents=True, exist_ok=True)
            outputs.write_text(self.file, record.model_dump_json() + "\n")
            self._servers, self._damage, self._is_saved = heard, "", True
