"""What a controller says of itself and the network, for `ndnweave status` and for Prometheus."""

from collections.abc import Callable, Collection, Iterator
from heapq import nsmallest
from operator import itemgetter
from typing import TYPE_CHECKING, Any

from ndnweave.control.domains import DomainPresence, Lead, Losses
from ndnweave.control.fields import Message
from ndnweave.control.messages import ControllerPresence, Placement, ServerState
from ndnweave.control.patches import FEW_ENTRIES
from ndnweave.controller.state.followed import Followed
from ndnweave.controller.state.servers import ServerRecord
from ndnweave.controller.state.view import NetworkView

if TYPE_CHECKING:
    from ndnweave.daemon.web import Sample


class Announcer:
    """Reconciles the retained presence with how things are."""

    def __init__(self, network: NetworkView, publish: Callable[[Message], None]) -> None:
        self._network, self._publish = network, publish
        self._said: dict[str, Any] | None = None
        self._revision, self._next_repeat = 0, 0.0
        self._basis: object = None
        self._followed = Followed(network)
        self._summary: dict[str, Any] = {}
        self._worst: dict[str, int] = {}
        self._losses: tuple[int, dict[str, int]] | None = None

    def presence(self, **fields: Any) -> ControllerPresence:
        owners, fields["routers"] = self._network.owners, list(self._network.owners.own)
        if owners.domain:
            return DomainPresence(domain=owners.domain, domains=owners.domains, **fields)
        return ControllerPresence(**fields)

    def on_replaced(self) -> None:
        """The will of another controller, or of an earlier connection, has taken its place."""
        self._said = None

    def announce(
        self, plan: Placement | None, quarantined: Collection[str], now: float, **fields: Any
    ) -> None:
        fields |= self._summarised(plan, quarantined)
        fields["followed"] = self._followed.names()
        fields["outdated"] = len(self._network.tombstones.outdated)
        if len(losses := fields["losses"]) > FEW_ENTRIES:
            if self._losses != (said := (fields["session"], losses)):
                self._losses = said
                self._publish(
                    Losses(domain=self._network.owners.domain or Lead.NO_DOMAIN, losses=losses)
                )
            fields["losses"] = self._worst
        records = self._network.contents.servers.items()
        fields["resend"] = {name: s.request for name, s in records if s.request and s.files.has_gap}
        is_short = len(losses) + len(fields["chunks"]) <= ControllerPresence.MOST_REPEATED
        if fields != self._said or (is_short and now >= self._next_repeat):
            self._said, self._revision = fields, self._revision + 1
            self._next_repeat = now + ControllerPresence.REPEAT_SECONDS
            self._publish(self.presence(revision=self._revision, **fields))

    def samples(self, plan: Placement | None, quarantined: Collection[str]) -> Iterator["Sample"]:
        network, summary = self._network, self._summarised(plan, quarantined)
        yield "routers_alive", "Routers that are alive.", {}, len(network.topology.routers)
        yield "links_up", "Links that work.", {}, len(network.topology.links)
        yield "contents", "Contents on offer.", {}, len(network.catalogue)
        yield "conflicts", "Contents that servers disagree about.", {}, summary["conflict_count"]
        yield "protected", "Whether all protected rows are in place.", {}, summary["protected"]
        short, orphans = summary["unprotected_contents"], summary["orphans"]
        yield "unprotected_contents", "Contents that lack their protection.", {}, short
        yield "orphans", "Contents that no server vouches for.", {}, orphans
        outages = sum(bool(server.outage) for server in summary["servers"].values())
        yield "server_outages", "Servers whose source has an outage.", {}, outages
        yield "tombstones", "Of protected names.", {}, len(network.tombstones.stamps)
        yield "distrusted_caches", "Caches in quarantine.", {}, len(quarantined)
        for name, losses in summary["losses"].items():
            yield "content_losses", "Caches that it can still lose.", {"content": name}, losses
        yield "plan_cost", "The cost of the plan in force.", {}, plan.cost if plan else 0
        planned = len(plan.contents) if plan else 0
        yield "plan_contents", "Contents in the plan in force.", {}, planned

    def _summarised(self, plan: Placement | None, quarantined: Collection[str]) -> dict[str, Any]:
        network, contents = self._network, self._network.contents
        if (basis := (network.revision, plan and plan.plan, set(quarantined))) != self._basis:
            lost = {
                name: ServerState(router=None, files=0, refused=0, last_router=place.router)
                for name, place in contents.places().items()
                if place.is_lost
            }
            known = {name: self._state_of(s, name in lost) for name, s in contents.servers.items()}
            self._basis, self._summary = basis, _protection(network, plan, quarantined)
            self._summary |= {
                "plan": plan.plan if plan else None,
                "chunks": contents.chunks,
                "orphans": sum(map(network.owners.is_own, contents.orphans.since)),
                "servers": lost | known,
                "conflict_count": contents.conflict_count,
                "conflicts": contents.conflicts(),
                "steps_back": list(contents.steps_back),
            }
            losses = self._summary["losses"].items()
            self._worst = dict(
                nsmallest(ControllerPresence.MOST_REPEATED, losses, itemgetter(1, 0))
            )
        return self._summary

    def _state_of(self, server: ServerRecord, is_empty: bool) -> ServerState:
        is_heard = self._network.is_heard and server.home and server.files.is_whole
        return ServerState(
            router=server.home,
            files=server.count,
            refused=server.refused,
            outage=server.outage
            or ("it has come back empty" if is_empty and server.home else None),
            session=server.session if is_heard else 0,
        )


def _protection(
    network: NetworkView, plan: Placement | None, quarantined: Collection[str]
) -> dict[str, Any]:
    protection, planned = network.protection, plan.contents if plan else {}
    losses = protection.losses(network.catalogue, quarantined)

    def is_in_place(name: str) -> bool:
        rows = protection.rows[name]
        return all(len(rows.get(at, ())) >= n for at, n in planned[name].placement.items())

    short = len(protection.unseen) + protection.past_limit
    short += sum(
        not (losses.get(name, -1) >= level and name in planned and is_in_place(name))
        for name, level in protection.levels.items()
    )
    losses |= dict.fromkeys(protection.unseen, -1)
    return {
        "protected": network.is_heard and not short,
        "protected_contents": len(losses),
        "unprotected_contents": short,
        "losses": losses,
        "distrusted": sorted(quarantined),
    }
