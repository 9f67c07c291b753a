"""A scenario's routers and links, whether it lists them or names a topology."""

import unicodedata
from collections.abc import Container, Iterable
from dataclasses import dataclass, field

from ndnweave.errors import BadInput
from ndnweave.scenario.model import Link, Router
from ndnweave.scenario.warnings import Warnings
from ndnweave.scenario.workload.matrix import Matrix


@dataclass
class Network:
    """The routers and links of a scenario that is being resolved."""

    routers: dict[str, Router]
    links: dict[frozenset[str], Link]
    switches: set[str] = field(default_factory=set)
    """Routers with no cache, server or demand, unless the scenario names them."""
    matrix: Matrix | None = None
    caches: dict[str, int] = field(default_factory=dict)
    """Those that the topology gives."""

    @property
    def hosts(self) -> list[str]:
        return [name for name in self.routers if name not in self.switches]


def known_router(name: str, routers: Container[str], place: str) -> str:
    if name not in routers:
        raise BadInput(f"{place}: unknown router {name!r}")
    return name


def warn_of_lookalikes(names: Iterable[str], warnings: Warnings) -> None:
    """Such names are usually one router, typed in two ways."""
    alike: dict[str, list[str]] = {}
    for name in dict.fromkeys(names):
        folded = unicodedata.normalize("NFKC", name).casefold()
        visible = "".join(c for c in folded if c.isprintable() and not c.isspace())
        alike.setdefault(visible, []).append(name)
    for group in alike.values():
        if len(group) > 1:
            look_same = len({unicodedata.normalize("NFC", name) for name in group}) < len(group)
            warnings.add(
                "names that differ only in case, spacing or Unicode form are different routers",
                " and ".join(map(ascii if look_same else repr, group)),
            )
