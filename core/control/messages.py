"""Every control message and its topic. docs/control-plane.md says who sends each and when."""

from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, JsonValue, model_validator

from ndnweave.caching.on_path import SLICES
from ndnweave.control.fields import (
    RARE,
    Chunks,
    ContentName,
    Cost,
    Count,
    Heartbeat,
    Hex,
    Message,
    Model,
    PrefixName,
    RouterName,
    Seconds,
    ServerName,
    Stamp,
    StrategyName,
    Uri,
    VersionedName,
)
from ndnweave.control.flow import Coding, Flow
from ndnweave.control.patches import Tabular
from ndnweave.control.sync import Page

RowSet = Annotated[Hex, Field(max_length=64)]
"""A bit for the number of each of a content's 256 rows."""


class Presence(Heartbeat):
    """A router is alive: its links, what it serves, and what it has applied."""

    TOPIC = "routers/+/presence"

    router: RouterName
    uri: Uri | None = None
    """Where neighbours dial it. With none, it dials them."""
    links: list[RouterName] = []
    """The neighbours that it is connected to."""
    stalled: list[RouterName] = []
    """Those of them that have stopped answering."""
    wants: list[ContentName] = []
    """The contents that it needs a route for."""
    prefixes: list[PrefixName] = []
    """What its applications and static routes serve."""
    strategies: dict[PrefixName, StrategyName] = {}
    """The forwarding strategies that were chosen at this router."""
    spare: dict[ContentName, list[Hex]] = {}
    """Only from releases that are not `numbered`."""
    routing_revision: Count = 0
    plan_revision: Count = 0
    catalogue_revision: Count = 0
    by_prefix: bool = False
    """Whether it routes by `Routing.folders`."""
    numbered: bool = False
    """Whether it sends `RowChanges`, reads patches and keeps tombstones."""
    room: Annotated[Count | None, Field(exclude_if=lambda room: room is None)] = None
    """What its cache can hold, while its disk is full or failing."""


class Report(Message):
    """A router's demand in the last period."""

    TOPIC = "routers/+/report"
    RETAINED = False

    router: RouterName
    requests: dict[ContentName, Count]
    """Fetches by local users since the last report, of the contents that had most."""
    savings: Annotated[list[Cost], Field(min_length=SLICES, max_length=SLICES)] | None = None
    """What each slice of its cache would have saved, unplanned. None while all has fitted."""
    held: dict[ContentName, RowSet] = {}
    """Only from releases that send no `RowChanges`."""


class KnownServer(Model):
    """A server, as a router remembers it."""

    router: RouterName | None
    prefixes: Annotated[list[PrefixName], Field(max_length=1000)]


class CacheEntry(NamedTuple):
    """What a cache holds of one version, or with none a name's tombstone. In JSON it is a list."""

    size: Count
    chunks: Chunks
    rows: RowSet
    """Those that are whole."""
    protected: RowSet = ""
    """Those of them that protect it: they and its signed metadata are verified, and will stay."""
    spare: tuple[Hex, ...] = ()
    """The GEVs of its other coded rows on disk, which a plan may adopt."""
    stamp: Stamp = 0
    surplus: RowSet = ""
    """The protected rows that its plan lacks, whole or not. They stay until they are released."""

    @property
    def is_protected(self) -> bool:
        return bool(self.protected or self.surplus)


class RowChanges(Page):
    """A page of the table of a cache's rows."""

    TOPIC = "routers/+/changes"

    router: RouterName
    contents: dict[VersionedName, CacheEntry | None]
    servers: dict[ServerName, KnownServer] = {}
    """With `first`: those that it knew last, also before a restart."""


class Resend(Message):
    """Asks a router for a snapshot of its rows."""

    TOPIC = "routers/+/resend"
    RETAINED = False

    router: RouterName


class CorruptGenerations(Message):
    """Some generations of one version, at one router."""

    RETAINED = False

    router: RouterName
    content: ContentName
    version: Count
    generations: Annotated[list[Count], Field(max_length=10_000)]


class CorruptionReport(CorruptGenerations):
    """A client at this router found that these generations do not match their digests."""

    TOPIC = "routers/+/complaint"

    sequences: Annotated[list[Count], Field(max_length=256)] = []
    holders: Annotated[list[RouterName], Field(max_length=256)] = []
    """Whose symbols were wrong, if it could tell: by sequence number, and by cache."""


class Drop(CorruptGenerations):
    """This router is to drop what it caches of them."""

    TOPIC = "routers/+/drop"


class Withdrawn(Message):
    """What caches need no longer keep. Nothing else ends a protected row."""

    TOPIC = "withdrawn"
    RETAINED = False

    contents: list[tuple[ContentName, Count]]
    """Versions that have been deleted or replaced."""
    tombstones: dict[ContentName, Stamp] = {}
    """For protected names: every version up to this stamp has ended."""
    released: dict[RouterName, dict[VersionedName, RowSet]] = {}
    """Surplus rows, which may now be evicted."""


class Versions(Page):
    """A page of a controller's changes: the names whose latest version may be another now. A first
    page says that any may be, and `complete` that it hears every server without a gap."""

    TOPIC = "domains/+/versions"
    SUBJECT = "domain"
    REPEAT_SECONDS = 1.0

    domain: RouterName
    contents: dict[ContentName, Count | None]


class Purge(Message):
    """An operator ends the contents at or under a name that no server vouches for."""

    TOPIC = "purge"
    RETAINED = False
    name: PrefixName
    token: Annotated[str, Field(max_length=64)]


class Purged(Model):
    """A controller's answer to a `Purge`."""

    token: str
    ended: Count
    published: Count
    """The contents there that a live server has, and which therefore stay."""


class NextHop(Model):
    """A next hop over which symbols may spread."""

    via: RouterName
    bandwidth: Cost
    """Bits a second, of all that lies behind it; 0 if no limit is known."""
    is_detour: bool = False


class ToServers(Model):
    """The next hops towards the nearest servers."""

    via: list[RouterName]
    """One for each nearest server. The router's own name means its own server."""
    servers: list[ServerName] = []
    """Which of its own."""
    distance: Cost = 0
    ways: list[NextHop] = []


class Route(ToServers):
    """The route for one content."""

    version: Count
    chunks: Chunks


class PrefixRoute(ToServers):
    """The route for the contents under a prefix."""

    ask: bool = False
    """Whether each content needs a route of its own. `via` then leads to all who have any."""


class ServerRoute(Model):
    """The next hop to one server, for its listings."""

    prefixes: list[PrefixName]
    via: list[RouterName]
    """One next hop, or none for a server that has gone or is cut off."""
    router: RouterName | None = None
    is_empty: bool = False
    """Whether it is back with no files, so that caches answer for its listings too."""


class CacheRoute(Model):
    """The next hop to another router's cache."""

    via: RouterName
    distance: Cost
    ways: list[NextHop] = []


class OnPathCaching(Model):
    """What a router needs to know to cache on the path."""

    capacity: Count
    costs: dict[RouterName, Cost]
    """Of the link to each neighbour."""
    fills: bool
    """Whether rows on their way to a planned cache are kept too."""


class Routing(Message):
    """All of a router's configuration but its plan: links, routes and periods."""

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
    plain: Annotated[list[RouterName], RARE] = []
    """The neighbours whose links need no TLS, though the router has a certificate."""
    bandwidths: dict[RouterName, Cost] = {}
    """Of the links where it is known, in bits a second."""
    routes: dict[ContentName, Route]
    absent: list[ContentName] = []
    """The names that it wants, and no server has."""
    folders: dict[PrefixName, PrefixRoute] | None = None
    """Routes for contents, by longest prefix."""
    servers: dict[ServerName, ServerRoute] = {}
    prefixes: dict[PrefixName, RouterName] = {}
    """The next hop towards the nearest other router that serves each."""
    alternates: dict[PrefixName, list[RouterName]] = {}
    """The further next hops that lead to the rest of those routers, nearest first."""
    strategies: dict[PrefixName, StrategyName] = {}
    """The forwarding strategies that were chosen anywhere in the network."""
    first_use: OnPathCaching | None = None
    caches: dict[RouterName, CacheRoute] = {}
    """The routers to ask for rows, nearest first."""
    orphaned: list[PrefixName] = []
    """The prefixes under which a content may have lost all its servers."""
    cut_off: bool = False
    """Whether a protected content may have all its rows at caches that it cannot reach."""
    made_for: Annotated[Count, RARE] = 0
    """Where contents are protected, the router's session. A later one may have missed orphans."""
    horizon: Stamp | None = None
    """Older tombstones may be forgotten. None from a controller that has none."""
    feed: Annotated[RouterName | None, RARE] = None
    """For a router with a cache, the domain whose `Versions` it is to hear."""
    hedge_after: Annotated[float | None, Field(gt=0), RARE] = None
    """Seconds, for any holder. None leaves it to each one's usual round trip."""
    inventory: bool = True
    """Whether the controller needs each `Inventory`, since it has had no page."""


class RouterPlan(Tabular):
    """One router's flow entries, to install or to switch to."""

    TOPIC = "routers/+/plan"

    router: RouterName
    revision: Count
    plan: str
    phase: Literal["install", "active"]
    capacity: Count
    flows: list[Flow]
    fill_rate: Annotated[float, Field(gt=0)] = 1e7
    """Bytes a second, for protected rows."""

    def entries(self) -> dict[str, Flow]:
        return {flow.content: flow for flow in self.flows}

    def with_entries(self, entries: dict[str, Any]) -> Self:
        return self.model_validate(dict(self) | {"flows": list(entries.values())})

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if sum(flow.cached * flow.layout.chunk_bytes for flow in self.flows) > self.capacity:
            raise ValueError("the placement is larger than the cache")
        if len({flow.content for flow in self.flows}) != len(self.flows):
            raise ValueError("a content has two flow entries")
        return self


class Conditions(Model):
    """What an emulated link does to packets."""

    delay: Annotated[float, Field(ge=0, le=10)]
    loss: Annotated[float, Field(ge=0, le=1)]
    bandwidth: Annotated[float, Field(ge=0)]
    """Bits for each second; 0 for no limit."""


class BaselineCaching(Model):
    """A router's caching strategy and eviction policy, in a baseline's run."""

    capacity: Count
    strategy: str = "lce"
    eviction: str = "lru"
    """Both are built-in names, or those of classes that the router was started with."""
    strategy_parameters: Annotated[dict[str, JsonValue], RARE] = {}
    eviction_parameters: Annotated[dict[str, JsonValue], RARE] = {}
    centrality: float = 0.0
    first: float = 1.0
    """Under `lce`, the chance that the first cache below a hit keeps a copy."""
    later: float = 1.0


class Emulation(Message):
    """From a testbed, to routers that were started with `--emulate`."""

    TOPIC = "routers/+/emulation"

    router: RouterName
    revision: Count
    seed: int
    links: dict[RouterName, Conditions]
    cut: list[RouterName]
    caching: BaselineCaching | None
    share: bool = True
    """Whether the share buffer is used."""


Copy = tuple[Count, Count, Count, Chunks]
"""A server's file: its time in microseconds since the epoch, its version, size and chunks."""


class Changes(Page):
    """A page of the table of a server's files."""

    TOPIC = "servers/+/changes"
    SUBJECT = "server"

    server: ServerName
    router: RouterName | None
    prefixes: Annotated[list[PrefixName], Field(min_length=1, max_length=1000)]
    refused: Count
    """Files past the server's limit."""
    contents: dict[ContentName, Copy | None]
    tombstones: dict[ContentName, Stamp] | None = None
    """Those of the nulls that it saw go from a healthy source. Older releases send none."""
    missing: Annotated[Count, RARE] = 0
    outage: Annotated[str | None, Field(max_length=1000), RARE] = None
    """How many files it cannot vouch for, and why."""
    on_demand: Annotated[bool, RARE] = False
    """Whether it knows only the files that have been asked for, and those that are `followed`."""


class ServerState(Model):
    """A server, as `ndnweave status` shows it."""

    router: RouterName | None
    files: Count
    refused: Count
    last_router: RouterName | None = None
    """Of one that is lost."""
    outage: str | None = None
    session: Count | None = None
    """Its own, once routers know which of its names may be orphans; until then 0."""


class Conflict(Model):
    """A content of which servers have different versions."""

    content: ContentName
    latest: list[ServerName]
    older: list[ServerName]


class StepBack(Model):
    """A content that has gone back to an older version."""

    content: ContentName
    version: Count
    replaces: Count


class ControllerPresence(Heartbeat):
    """A controller is alive: how far the network is, and what is wrong with it."""

    TOPIC = "controller"

    term: Count = 0
    """Rises each time that a controller takes charge."""
    scenario_error: str | None = None
    """Why it keeps to an earlier state of its scenario file."""
    errors: dict[str, str] = {}
    """Why each reconciler that is being retried has failed."""
    routers: list[RouterName] = []
    chunks: dict[ContentName, Chunks] = {}
    """The contents whose number of chunks the scenario fixes."""
    followed: Annotated[list[PrefixName], RARE] = []
    """What is pinned, protected or planned for, where a server would not look at it unasked."""
    plan: str | None = None
    view: str | None = None
    """The URL of the live view."""
    ready: bool = False
    """All of the scenario is up, and every router has acknowledged the plan for it."""
    resend: dict[ServerName, Count] = {}
    """A server that finds a new number here sends its whole list."""
    servers: dict[ServerName, ServerState] = {}
    conflict_count: Count = 0
    conflicts: list[Conflict] = []
    """Some of the contents that servers disagree about."""
    steps_back: list[StepBack] = []
    """The last contents to have gone back to an older version."""
    protected: bool = False
    """Every protected content has all its rows in place, and they are enough."""
    losses: dict[ContentName, int] = {}
    """How many more caches each protected content can lose; -1 if they cannot restore it.
    Where there are many, this has the worst, and `Losses` has all."""
    protected_contents: Count = 0
    """How many contents have `losses`."""
    unprotected_contents: Count = 0
    """Those that are short of what the scenario asks, or past the limit."""
    orphans: Count = 0
    """Contents that no server vouches for."""
    outdated: Count = 0
    """Ended versions that caches have yet to drop."""
    purged: Annotated[list[Purged], RARE] = []
    distrusted: list[RouterName] = []
    """The caches that keep giving wrong symbols."""


class Load(Model):
    """The chunks of a content on one directed link."""

    sender: RouterName
    receiver: RouterName
    chunks: Count


class PlannedContent(Model):
    """One content's part of the plan in force."""

    version: Count
    size: Count
    chunks: Chunks
    requesters: list[RouterName]
    protect: Count | None = None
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


class Placement(Tabular):
    """The plan in force, for people, for the testbed, and for a controller that restarts."""

    TOPIC = "plan"

    plan: str
    solver: str
    objective: str
    coding: Coding
    cost: float
    lower_bound: float | None
    """None for learned demand, where the solver weighs contents by their rates."""
    contents: dict[ContentName, PlannedContent]
    cut_short: bool = False
    """Whether the time limit ended the search."""
    warnings: list[str] = []
    """Of that, and of links that it overloads."""

    def entries(self) -> dict[str, PlannedContent]:
        return self.contents

    def with_entries(self, entries: dict[str, Any]) -> Self:
        return self.model_copy(update={"contents": entries})


class SignedPolicy(Message):
    """A deployment's policy, from its operator or from any router. See `trust/policy.py`."""

    TOPIC = "policy"

    jwt: Annotated[str, Field(max_length=4_000_000)]


class Poll(Message):
    """Asks every router for a `Status` with this token."""

    TOPIC = "poll"
    RETAINED = False

    token: Annotated[str, Field(max_length=64)]


class FaceQuota(Model):
    """The paper's chunk counters, for one content at one face."""

    face: str
    purpose: Literal["plan", "fill", "route"]
    allowed: int
    pending: int
    obtained: int


class FaceStatus(Model):
    """A face and its counters."""

    neighbour: str | None
    uri: str
    up: bool
    counters: dict[str, int]
    payload: dict[str, int]


class Status(Message):
    """A router's answer to a `Poll`."""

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
    """Whole chunks, of each planned content and of the best of the others."""
    cached_contents: int = Field(default_factory=lambda given: len(given["cached"]))
    cached_chunks: int = Field(default_factory=lambda given: sum(given["cached"].values()))
    """The totals, of which `cached` may list a part."""
    flows: dict[str, list[FaceQuota]]
    faces: list[FaceStatus]
    pending_interests: int
    shared_packets: int
    origin_bytes: int
    """Symbol payload that its own servers sent."""
    hit_bytes: int = 0
    """And that its caches gave."""
    miss_bytes: int = 0
    """And that it had to get from neighbours."""
    unplanned_bytes: int = 0
    """Of `cached_bytes`, what was cached on the path."""
    excess_bytes: int = 0
    """By which protected rows exceed the capacity."""
    hedges: int = 0
    """Rows that were asked of another holder, since their own was slow."""
    unverified_contents: int = 0
    damaged_symbols: int = 0
    """That checks of the disk have found since the router started."""
    disk_error: str | None = None
    links_down: dict[str, str] = {}
    """Why, as far as this end can tell."""
    certificate_expires: float | None = None
    policy: int | None = None
    """The serial number of the one that it follows."""
    refused_interests: int = 0
    """For private names."""
    mqtt_bytes: int

    @property
    def hit_ratio(self) -> float:
        """Since the router started: the share of the symbols asked of it that its cache gave."""
        return self.hit_bytes / (self.hit_bytes + self.miss_bytes + self.origin_bytes or 1)
