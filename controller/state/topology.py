"""The part of a scenario's network that works."""

from dataclasses import dataclass

from ndnweave.scenario.model import Link


@dataclass(frozen=True)
class Topology:
    """Routers that are alive, and links that both ends say are up."""

    routers: tuple[str, ...] = ()
    links: tuple[Link, ...] = ()
