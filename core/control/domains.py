"""The messages of a network with several controllers. docs/domains.md says what each is for."""

from collections.abc import Iterable
from typing import Annotated, Any, ClassVar, Literal, Self
from urllib.parse import quote

from ndnweave.control import messages
from ndnweave.control.fields import (
    RARE,
    ContentName,
    Cost,
    Count,
    Hex,
    Message,
    Model,
    PrefixName,
    RouterName,
)
from ndnweave.control.flow import Flow
from ndnweave.control.legacy import Catalogue, Inventory, Offer
from ndnweave.control.messages import CorruptionReport, Drop, Presence, Report, Resend, RowChanges
from ndnweave.control.orders import Pins
from ndnweave.control.patches import Tabular

Phase = Literal["install", "active"]
Bytes = dict[RouterName, Count]
"""For each router."""


class OfDomain(Message):
    """A message from one domain's controller."""

    SUBJECT = "domain"

    domain: RouterName


class Lead(OfDomain):
    """Each second, from the controller that is in charge. With no domains, the domain is `-`."""

    TOPIC = "domains/+/lead"
    RETAINED = False
    NO_DOMAIN: ClassVar[str] = "-"

    session: Count
    term: Count
    """Rises with each takeover."""
    heard: Annotated[dict[RouterName, tuple[Count, Count, Count]], RARE] = {}
    """For each other domain, the revisions that it has of its `Members`, `Market` and `Flows`."""


class DomainPresence(OfDomain, messages.ControllerPresence):
    """A `ControllerPresence`, where there are domains."""

    TOPIC = "domains/+/controller"

    domains: list[RouterName] = []


class DomainPlacement(OfDomain, messages.Placement):
    """The plan in force for one domain's contents."""

    TOPIC = "domains/+/plan"


class Losses(OfDomain, Tabular):
    """All the `losses` of a controller whose presence has too many. The domain is as in `Lead`."""

    TOPIC = "domains/+/losses"
    losses: dict[ContentName, int]

    def entries(self) -> dict[str, int]:
        return self.losses

    def with_entries(self, entries: dict[str, Any]) -> Self:
        return self.model_copy(update={"losses": entries})


class Numbered(OfDomain):
    """A domain's retained state, of which the highest revision counts."""

    revision: Count
    """From the time at which its sender took charge, so that it rises across controllers."""


class Members(Numbered):
    """What a domain's routers have said of themselves, for the other domains."""

    TOPIC = "domains/+/members"

    presences: list[Presence]
    inventories: list[Inventory]
    tokens: dict[RouterName, dict[RouterName, Hex]]
    """Of the links that its routers dial into other domains."""
    acknowledged: dict[RouterName, tuple[str, Phase]]
    """For each other domain, the plan that its routers have."""
    orphaned: list[PrefixName] = []
    """The prefixes of its orphans, of which other domains may never have heard."""


class Need(Model):
    """What a domain wants of all caches, before the bidding starts."""

    weight: Cost
    """How much traffic it plans, which sets its first share."""
    grain: Count
    """The usual size of its chunks."""
    floors: Bytes
    """What its protected contents need."""


class Bid(Model):
    """One domain's costs and prices under the trial leases."""

    costs: list[Cost]
    """Of its plan, under the trial leases of each round so far."""
    prices: dict[RouterName, Cost]
    """What a megabyte more would have saved in the last."""


class Market(Numbered):
    """A domain's part in sharing out the caches, as a lessor and as a lessee."""

    TOPIC = "domains/+/market"

    epoch: Count
    kept: Bytes | None = None
    """The rows that it could not get again, since their contents have no server."""
    need: Need | None
    bid: Bid
    round: int
    trial: dict[RouterName, Bytes]
    """Of its caches, for each domain, in this round."""
    leases: dict[RouterName, Bytes]
    """And those in force."""


class ToDomain(OfDomain):
    """A message from one domain's controller to another's."""

    recipient: RouterName

    @classmethod
    def between(cls, sender: str | None, recipient: str | None) -> str:
        """None stands for any."""
        first, middle, _ = cls.TOPIC.split("+")
        one, other = ("+" if end is None else quote(end, safe="") for end in (sender, recipient))
        return first + one + middle + other

    @property
    def topic(self) -> str:
        return self.between(self.domain, self.recipient)


class Flows(ToDomain, Numbered, Tabular):
    """The sender's plan, as far as the recipient's routers have a part in it."""

    TOPIC = "domains/+/flows/+"

    plan: str
    phase: Phase
    flows: dict[RouterName, list[Flow]]

    def entries(self) -> dict[str, dict[str, Flow]]:
        by_content: dict[str, dict[str, Flow]] = {}
        for router, flows in self.flows.items():
            for flow in flows:
                by_content.setdefault(flow.content, {})[router] = flow
        return by_content

    def with_entries(self, entries: dict[str, Any]) -> Self:
        flows: dict[str, list[Flow]] = {}
        for by_router in entries.values():
            for router, flow in by_router.items():
                flows.setdefault(router, []).append(flow)
        return self.model_copy(update={"flows": flows})


class Relay(ToDomain):
    """Routers' messages about the recipient's contents, and orders for its routers."""

    TOPIC = "domains/+/relay/+"
    RETAINED = False

    reports: list[Report] = []
    complaints: list[CorruptionReport] = []
    changes: list[RowChanges] = []
    drops: list[Drop] = []
    resends: list[Resend] = []


FROM_ROUTERS: tuple[type[Message], ...] = Presence, Report, RowChanges, Inventory, CorruptionReport
TO_ROUTERS: tuple[type[Message], ...] = messages.Routing, messages.RouterPlan, Drop, Resend


def controller_topics(domain: str | None, routers: Iterable[str]) -> tuple[list[str], list[str]]:
    """What a controller reads and writes. `routers` are those of its domain."""
    reads = [Offer.TOPIC, messages.Changes.TOPIC, messages.Purge.TOPIC, Pins.TOPIC]
    writes = [Catalogue.TOPIC, messages.Withdrawn.TOPIC]
    writes += (kind.topic_for(domain or Lead.NO_DOMAIN) for kind in (Losses, messages.Versions))
    if domain is None:
        own = [messages.Placement.TOPIC, messages.ControllerPresence.TOPIC]
        own.append(Lead.topic_for(Lead.NO_DOMAIN))
        reads += (kind.TOPIC for kind in FROM_ROUTERS)
        return reads + own, writes + [kind.TOPIC for kind in TO_ROUTERS] + own
    for router in routers:
        reads += (kind.topic_for(router) for kind in FROM_ROUTERS)
        writes += (kind.topic_for(router) for kind in TO_ROUTERS)
    reads += (kind.TOPIC for kind in (Lead, DomainPresence, Members, Market))
    reads += DomainPlacement.topic_for(domain), *(k.between(None, domain) for k in (Flows, Relay))
    said = Lead, DomainPresence, DomainPlacement, Members, Market
    writes += (kind.topic_for(domain) for kind in said)
    return reads, writes + [kind.between(domain, None) for kind in (Flows, Relay)]
