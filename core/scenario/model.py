"""A scenario that has been checked: every name in it resolves and every size is known."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from ndnweave.coding.layout import MAX_CHUNKS, Layout, default_chunks
from ndnweave.errors import BadInput
from ndnweave.faces.uri import authority
from ndnweave.scenario.demands import Demand as Demand
from ndnweave.scenario.demands import Demands


@dataclass(frozen=True)
class Router:
    """A router, as a scenario has it."""

    name: str
    cache: int = 0
    """Capacity in bytes."""
    position: tuple[float, float] | None = None
    """Where to draw it."""
    share: float = field(default=0.0, compare=False)
    """If its cache was given as a share of all contents."""
    domain: str | None = None
    """Whose controller configures it."""


@dataclass(frozen=True)
class Link:
    """A link between two routers, with its cost and the conditions that a testbed emulates."""

    ends: tuple[str, str]
    cost: float = 1.0
    """For each megabyte, in either direction."""
    delay: float = 0.0
    """Seconds, one way."""
    loss: float = 0.0
    bandwidth: float = 0.0
    """Bits for each second, each way; 0 for no limit."""


@dataclass(frozen=True, slots=True)
class Content:
    """A file that some routers' servers publish."""

    name: str
    servers: tuple[str, ...]
    size: int
    chunks: int | None = None
    """None leaves the number of chunks to follow the size."""
    file: Path | None = None
    protect: int | None = None
    """How many caches it must outlive, besides its servers."""

    @property
    def layout(self) -> Layout:
        return Layout(self.size, self.chunks or default_chunks(self.size))

    @property
    def chunk_bytes(self) -> int:
        return self.layout.chunk_bytes


@dataclass(frozen=True)
class Outage:
    """A time for which a testbed takes a router or a link down."""

    ends: tuple[str, ...]
    """One router, or the two ends of a link."""
    at: float
    until: float | None


class Address(NamedTuple):
    """A host and a port."""

    host: str
    port: int

    def __str__(self) -> str:
        return authority(*self)


@dataclass(frozen=True)
class Published:
    """A folder that a site publishes."""

    folder: str
    prefix: str
    private: bool | None = None
    """None if the scenario does not say."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """Flags of its server."""


@dataclass(frozen=True)
class Site:
    """What a router's host runs besides, and where others reach it."""

    address: Address | None = None
    gateway: Address | None = None
    metrics: Address | None = None
    publish: tuple[Published, ...] = ()
    broker: bool | int = False
    """Or its port."""
    controller: bool | str = False
    """Or "standby"."""


@dataclass(frozen=True)
class Scenario:
    """A network, its contents and the demand for them."""

    name: str
    routers: tuple[Router, ...]
    links: tuple[Link, ...]
    contents: tuple[Content, ...]
    demands: Sequence[Demand]
    outages: tuple[Outage, ...] = ()
    warnings: tuple[str, ...] = field(default=(), compare=False)
    """What its files say that was left out, or had to be guessed."""
    protect: int | None = None
    """For the files that servers publish and the scenario does not list."""
    detour: float = 1.0
    """How many times the cost of the shortest path a path round a bottleneck may have."""
    max_utilisation: float | None = None
    """The share of each link's bandwidth that plans may use."""
    plain_links: frozenset[frozenset[str]] = frozenset()
    """The ends of those that a deployment is not to encrypt."""
    sites: Mapping[str, Site] = field(default_factory=dict, compare=False)
    """Of the routers that have any such key."""
    source: Any = field(default=None, compare=False, repr=False)
    """The file or the tables that it was loaded from, so that a sweep can change them."""

    @property
    def domains(self) -> list[str]:
        return sorted({router.domain for router in self.routers if router.domain})

    def has_domain(self, domain: str | None) -> bool:
        """None is that of the only controller, where there are no domains."""
        return domain in self.domains or (domain is None and not self.domains)

    def indexed_demands(self) -> Demands:
        """With indices into `routers` and `contents`."""
        routers = tuple(router.name for router in self.routers)
        return Demands.of(self.demands, routers, tuple(content.name for content in self.contents))

    def with_caches(self, capacity: Mapping[str, int]) -> "Scenario":
        routers = tuple(replace(router, cache=capacity[router.name]) for router in self.routers)
        return replace(self, routers=routers)

    def graph(self) -> Any:
        """A new networkx graph. Nodes have a `cache`, and edges the fields of their links."""
        import networkx as nx  # slow to import

        graph = nx.Graph(delay_unit="s", capacity_unit="bps", loss_unit="fraction")
        graph.add_nodes_from((router.name, {"cache": router.cache}) for router in self.routers)
        for link in self.links:
            graph.add_edge(*link.ends, **{k: v for k, v in vars(link).items() if k != "ends"})
        return graph

    def link_costs(self) -> dict[tuple[str, str], float]:
        """The cost of each directed link."""
        return {ends: link.cost for link in self.links for ends in (link.ends, link.ends[::-1])}

    def check_runnable(self) -> None:
        """The planner takes any number of chunks, but packets do not."""
        for content in self.contents:
            if content.layout.chunks > MAX_CHUNKS:
                cause = f"a network carries at most {MAX_CHUNKS} chunks, not {content.chunks}"
                raise BadInput(f"{self.name}: content {content.name}: {cause}")

    def to_json(self) -> dict[str, Any]:
        """What a controller needs of the scenario, as a file holds it, with absolute paths."""

        def content_table(content: Content) -> dict[str, Any]:
            table: dict[str, Any] = {"name": content.name, "servers": list(content.servers)}
            table |= {"file": str(content.file)} if content.file else {"size": content.size}
            if content.protect != self.protect:
                table["protect"] = content.protect is not None and content.protect
            return table | _given(chunks=content.chunks)

        routers = [
            {"name": r.name, "cache": r.cache} | _given(position=r.position, domain=r.domain)
            for r in self.routers
        ]
        links = [
            {"ends": list(link.ends), "cost": link.cost}
            | _given(bandwidth=link.bandwidth and f"{link.bandwidth:f}bps")
            | ({"encrypted": False} if frozenset(link.ends) in self.plain_links else {})
            for link in self.links
        ]
        tables: dict[str, Any] = {"router": routers, "link": links}
        tables["content"] = list(map(content_table, self.contents))
        tables["demand"] = [vars(demand).copy() for demand in self.demands]
        tables |= {} if self.protect is None else {"protect": self.protect}
        tables |= _given(max_utilisation=self.max_utilisation)
        return tables | _given(detour=self.detour != 1 and self.detour)


def _given(**values: Any) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value}
