"""What the controller knows of one server."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ndnweave.control.fields import TOMBSTONE
from ndnweave.control.messages import Changes, Copy
from ndnweave.control.sync import Replica


@dataclass
class ServerRecord:
    """A replica of a server's table, and how the server is."""

    name: str
    session: int
    heard: float
    files: Replica[Copy] = field(default_factory=Replica)
    """With its tombstones, each as a copy of the version `TOMBSTONE`."""
    tombstones: dict[str, int] = field(default_factory=dict)
    router: str | None = None
    prefixes: list[str] = field(default_factory=list)
    """If it names none, routers ask for a route to each of its contents."""
    refused: int = 0
    missing: int = 0
    outage: str | None = None
    on_demand: bool = False
    home: str | None = None
    """Its router, while that is alive. Only then do its files count."""
    changed: float = 0.0
    """When it came, or last had news."""
    request: int = 0
    """The number of the last request for its snapshot."""
    sends_pages: bool = True
    """Or else its whole list each time. A request then stands, so that it knows it is not heard."""

    @property
    def count(self) -> int:
        """Of the files that it publishes."""
        return len(self.files.entries) - len(self.tombstones)

    def apply(self, page: Changes, deleted: Mapping[str, int], *, is_whole_list: bool) -> list[str]:
        """Returns the names that have changed."""
        files = self.files
        listed = {
            name: copy or ((deleted[name], TOMBSTONE, 0, 1) if name in deleted else None)
            for name, copy in page.contents.items()
        }
        changed = files.replace(listed) if is_whole_list else files.apply(page, listed)
        for name in changed:
            self.tombstones.pop(name, None)
            if (copy := files.entries.get(name)) and copy[1] == TOMBSTONE:
                self.tombstones[name] = copy[0]
        return changed


class ServerPlace(NamedTuple):
    """Where a server is or was, as routers are told."""

    router: str | None
    prefixes: list[str]
    is_lost: bool = False
    is_empty: bool = False
    """Whether a lost one is back, but with no files."""
