"""Every control message and its topic. docs/control-plane.md says who sends each and when."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from ndnweave.control.fields import (
    Chunks,
    ContentName,
    Count,
    Hex,
    Message,
    Model,
    PrefixName,
    RouterName,
    Seconds,
    StrategyName,
    Uri,
)
from ndnweave.control.flow import Coding, Flow


class Heartbeat(Message):
    """Says that a daemon is alive. Its last will is the same message with `alive` false."""

    REPEAT_SECONDS: ClassVar[float] = 5.0
    """It is repeated, in case the will of an earlier connection has replaced it."""

    session: Count
    """When it connected to the broker, in microseconds since the epoch."""
    revision: Count = 0
    alive: bool = True


class Presence(Heartbeat):
    TOPIC = "routers/+/presence"

    router: RouterName
    uri: Uri | None = None
    links: list[RouterName] = []
    """The neighbours that it is connected to."""
    wants: list[ContentName] = []
    """The contents that it needs a route for."""
    prefixes: list[PrefixName] = []
    """What its applications and static routes serve."""
    strategies: dict[PrefixName, StrategyName] = {}
    """The forwarding strategies that were chosen at this router."""
    spare: dict[ContentName, list[Hex]] = {}
    """The GEVs of rows on its disk that its plan does not have."""
    routing_revision: Count = 0
    plan_revision: Count = 0
    catalogue_revision: Count = 0


class Report(Message):
    TOPIC = "routers/+/report"
    RETAINED = False

    router: RouterName
    requests: dict[ContentName, Count]
    """Fetches by local users since the last report."""


class CorruptGenerations(Message):
    RETAINED = False

    router: RouterName
    content: ContentName
    version: Count
    generations: Annotated[list[Count], Field(max_length=10_000)]


class Complaint(CorruptGenerations):
    """A client at this router found that these generations do not match their digests."""

    TOPIC = "routers/+/complaint"


class Drop(CorruptGenerations):
    """This router is to drop what it caches of them."""

    TOPIC = "routers/+/drop"


class Route(Model):
    version: Count
    chunks: Chunks
    via: list[RouterName]
    """A next hop for each nearest server. The router's own name means its own server."""


class Routing(Message):
    TOPIC = "routers/+/routing"

    router: RouterName
    revision: Count
    period: Seconds
    """Between two reports."""
    idle: Seconds
    """After which an unused route is given up."""
    neighbours: dict[RouterName, Uri | None]
    """With an address where this router is the one to dial."""
    tokens: dict[RouterName, Annotated[Hex, Field(max_length=64)]] = {}
    """A secret for each link, which only its two ends are told."""
    routes: dict[ContentName, Route]
    prefixes: dict[PrefixName, RouterName] = {}
    """The next hop towards the nearest other router that serves each."""
    alternates: dict[PrefixName, list[RouterName]] = {}
    """The further next hops that lead to the rest of those routers, nearest first."""
    strategies: dict[PrefixName, StrategyName] = {}
    """The forwarding strategies that were chosen anywhere in the network."""


class RouterPlan(Message):
    TOPIC = "routers/+/plan"

    router: RouterName
    revision: Count
    plan: str
    phase: Literal["install", "active"]
    capacity: Count
    flows: list[Flow]

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if sum(flow.cached * flow.layout.chunk_bytes for flow in self.flows) > self.capacity:
            raise ValueError("the placement is larger than the cache")
        if len({flow.content for flow in self.flows}) != len(self.flows):
            raise ValueError("a content has two flow entries")
        return self


class Conditions(Model):
    delay: Annotated[float, Field(ge=0, le=10)]
    loss: Annotated[float, Field(ge=0, le=1)]
    bandwidth: Annotated[float, Field(ge=0)]
    """Bits for each second; 0 for no limit."""


class OnPathCaching(Model):
    capacity: Count
    first: float
    """The chance that the first cache below a hit keeps a copy."""
    later: float


class Emulation(Message):
    """From a testbed, to routers that were started with `--emulate`."""

    TOPIC = "routers/+/emulation"

    router: RouterName
    revision: Count
    seed: int
    links: dict[RouterName, Conditions]
    cut: list[RouterName]
    caching: OnPathCaching | None
    share: bool = True
    """Whether the share buffer is used."""


class Published(Model):
    version: Count
    size: Count
    chunks: Chunks
    modified: Count
    """The file's time, in microseconds since the epoch. The latest version wins."""


class Offer(Heartbeat):
    TOPIC = "servers/+/offer"
    SUBJECT = "server"

    server: Annotated[str, Field(min_length=1, max_length=64)]
    router: RouterName | None = None
    contents: dict[ContentName, Published] = {}


class ControllerPresence(Heartbeat):
    TOPIC = "controller"

    routers: list[RouterName] = []
    chunks: dict[ContentName, Chunks] = {}
    """The contents whose number of chunks the scenario fixes."""
    plan: str | None = None
    view: str | None = None
    """The URL of the live view."""
    ready: bool = False
    """All of the scenario is up, and every router has acknowledged the plan for it."""


class Catalogue(Message):
    TOPIC = "catalogue"

    revision: Count
    contents: list[ContentName]


class Load(Model):
    sender: RouterName
    receiver: RouterName
    chunks: Count


class PlannedContent(Model):
    version: Count
    size: Count
    chunks: Chunks
    requesters: list[RouterName]
    placement: dict[RouterName, Count]
    gevs: dict[RouterName, list[Hex]]
    links: list[Load]
    flows: dict[RouterName, list[Load]] = {}
    """Under the `independent` objective, what one request at each requester puts on links."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if any(len(gev) != 2 * self.chunks for gevs in self.gevs.values() for gev in gevs):
            raise ValueError("a GEV does not have one byte for each chunk")
        if any(not 0 < rows <= self.chunks for rows in self.placement.values()):
            raise ValueError("a cache holds from 1 to m chunks")
        return self


class Placement(Message):
    """The plan in force, for people, for the testbed, and for a controller that restarts."""

    TOPIC = "plan"

    plan: str
    solver: str
    objective: str
    coding: Coding
    cost: float
    lower_bound: float | None
    """None for learnt demand, where the solver weighs contents by their rates."""
    contents: dict[ContentName, PlannedContent]


class Poll(Message):
    TOPIC = "poll"
    RETAINED = False

    token: Annotated[str, Field(max_length=64)]


class FaceQuota(Model):
    face: str
    purpose: Literal["plan", "fill", "route"]
    allowed: int
    pending: int
    obtained: int


class FaceStatus(Model):
    neighbour: str | None
    uri: str
    up: bool
    counters: dict[str, int]
    payload: dict[str, int]


class Status(Message):
    TOPIC = "routers/+/status"
    RETAINED = False

    router: RouterName
    token: str
    boot: int
    """Differs each time that the router starts, and its counters with it."""
    plan: str | None
    emulation_revision: int
    capacity: int
    cached_bytes: int
    cached: dict[str, int]
    flows: dict[str, list[FaceQuota]]
    faces: list[FaceStatus]
    pending_interests: int
    shared_packets: int
    origin_bytes: int
    """Symbol payload that its own servers sent."""
    mqtt_bytes: int


MESSAGES: tuple[type[Message], ...] = (
    Presence,
    Report,
    Complaint,
    Drop,
    Routing,
    RouterPlan,
    Emulation,
    Offer,
    ControllerPresence,
    Catalogue,
    Placement,
    Poll,
    Status,
)
