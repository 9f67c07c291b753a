"""The controller as a state machine: control messages and ticks in, configuration out."""

import logging
import math
import secrets
from collections.abc import Callable, Iterator
from itertools import islice
from typing import TYPE_CHECKING, Any, Literal

from ndnweave.control.endpoint import MqttEndpoint
from ndnweave.control.fields import Message
from ndnweave.control.messages import (
    Catalogue,
    Changes,
    Complaint,
    ControllerPresence,
    FirstUseCaching,
    Inventory,
    Offer,
    Placement,
    Presence,
    Report,
    RouterPlan,
    Routing,
    ServerState,
    Withdrawn,
)
from ndnweave.control.wholes import MOST_NAMES, Pacer
from ndnweave.controller.healing import Healing, suspects_of
from ndnweave.controller.membership import Membership, Topology
from ndnweave.controller.options import Settings
from ndnweave.controller.prefixes import PrefixPaths
from ndnweave.controller.reliable import ReliableSender
from ndnweave.controller.replan import Compiled, Job
from ndnweave.controller.routing import Paths
from ndnweave.controller.schedule import Schedule
from ndnweave.scenario.model import Scenario
from ndnweave.wire import names

if TYPE_CHECKING:
    from ndnweave.daemon.web import Sample

WARM_UP = 1.0
"""After connecting, how long to listen before acting on a network that is not complete."""
LISTS_WAIT = 60.0
"""And how much longer, while servers are still sending their whole lists."""
IDLE_PERIODS = 6
"""A route that a router has not used for this many periods expires."""
_LOOK_AGAIN = 0.1
_PAGE = 1_000
_NEAREST_CACHES = 32
"""That a router may ask for rows, where nothing is protected."""

log = logging.getLogger(__name__)


class Controller(MqttEndpoint):
    def __init__(
        self, scenario: Scenario, settings: Settings, start: Callable[[Job], None]
    ) -> None:
        super().__init__(
            [
                Presence.TOPIC,
                Report.TOPIC,
                Inventory.TOPIC,
                Offer.TOPIC,
                Changes.TOPIC,
                Placement.TOPIC,
                Complaint.TOPIC,
                ControllerPresence.TOPIC,
            ]
        )
        self._settings = settings = settings.for_scenario(scenario)
        self._costs, self._detour = scenario.link_costs(), scenario.detour
        self._bandwidths = {e: k.bandwidth for k in scenario.links for e in (k.ends, k.ends[::-1])}
        self._capacity = {router.name: router.cache for router in scenario.routers}
        self._tokens: dict[str, dict[str, str]] = {router: {} for router in self._capacity}
        """For each router, its neighbours and the secret that it shares with each."""
        for one, other in (link.ends for link in scenario.links):
            self._tokens[one][other] = self._tokens[other][one] = secrets.token_hex(16)
        self._chunks = {names.canonical(c.name): c.chunks for c in scenario.contents if c.chunks}
        self._members = Membership(scenario, settings.keep)
        self._paths, self._prefix_paths = Paths(Topology()), PrefixPaths(Topology())
        self._sender = ReliableSender(self.publish)
        self._healing = Healing(self.publish)
        self.schedule = Schedule(scenario, settings, start)
        self._rolled_out: Compiled | None = None
        self._phase: Literal["install", "active"] = "install"
        self._rolling = False
        self._in_force: Placement | None = None
        self._announced: dict[str, Any] | None = None
        self._pacer = Pacer()
        self._revision = 0
        self._warm_at = self._next_look = self._next_repeat = self._next_sweep = 0.0
        self._protected: dict[str, Any] | None = None
        self._news = True
        self.view: str | None = None
        self.on_news: Callable[[], object] = lambda: None
        """Is called when an early tick would have something to do."""

    def will(self, session: int) -> ControllerPresence:
        return ControllerPresence(session=session, alive=False, routers=list(self._capacity))

    def on_connect(self, now: float) -> None:
        self._members.forget_all(self.session)
        self._protected = None
        self._pacer = Pacer()
        self._pacer.on_changes(1, -math.inf)
        self._sender.start(self.session)
        self._warm_at, self._news = now + WARM_UP, True
        self._announced, self._rolling = None, self._rolled_out is not None
        self._announce(ready=False)

    def on_message(self, message: Message, now: float) -> None:
        if isinstance(message, Presence):
            self._members.on_presence(message, now)
        elif isinstance(message, Offer | Changes):
            self._members.on_server(message, now)
        elif isinstance(message, Placement):
            self.schedule.inherit(message)
        elif isinstance(message, ControllerPresence):
            if message.alive and message.session > self.session:
                log.error("another controller runs on this broker; stop one of the two")
            return
        elif isinstance(message, Complaint):
            self._on_complaint(message, now)
        elif isinstance(message, Inventory):
            self._members.on_inventory(message)
        elif isinstance(message, Report):
            if message.router in self._capacity:
                self.schedule.on_report(message)
            return
        if not self._news:
            self._news = True
            self.on_news()

    def tick(self, now: float) -> None:
        if not self.connected or not (self._news or now >= self._next_look):
            return
        self._next_look = now + _LOOK_AGAIN
        members = self._members
        if now >= self._next_repeat:
            self._next_repeat, self._announced = now + ControllerPresence.REPEAT_SECONDS, None
            self._news |= members.expire(now) | self._healing.expire(now)
        if now >= self._next_sweep:
            self._next_sweep = now + 1 + len(members.contents.orphans.since) / 20_000
            self._news |= members.contents.sweep(now)
        if self._news:
            members.refresh(now)
            self.schedule.distrusted, self._protected = frozenset(self._healing.distrusted), None
        is_listing = now < self._warm_at + LISTS_WAIT and not members.contents.is_whole
        if self._warm_at and (is_listing or (now < self._warm_at and not members.is_complete())):
            self._announce(ready=False)
            return
        self._warm_at = 0.0
        if self._news:
            self._send_routing(now)
        self._news = False
        self._send_catalogue(now)
        self.schedule.step(members, now)
        self._roll_out(now)
        self._healing.tick(now)
        self._sender.resend(members.presences.values(), now)
        self._announce(
            ready=self.schedule.is_idle
            and not self._rolling
            and all(map(self._sender.has_all, members.presences.values()))
            and members.is_complete()
        )

    def samples(self) -> Iterator["Sample"]:
        members, plan = self._members, self._in_force
        yield "broker_connected", "Whether the broker answers.", {}, self.connected
        yield "routers_alive", "Routers that are alive.", {}, len(members.topology.routers)
        yield "links_up", "Links that work.", {}, len(members.topology.links)
        yield "contents", "Contents on offer.", {}, len(members.catalogue)
        yield (
            "conflicts",
            "Contents that servers disagree about.",
            {},
            members.contents.conflict_count,
        )
        yield (
            "requests_total",
            "Fetches that routers reported.",
            {},
            self.schedule.popularity.requests,
        )
        state = self._protected or self._protection()
        yield "protected", "Whether all protected rows are in place.", {}, state["protected"]
        yield "distrusted_caches", "Caches that keep lying.", {}, len(state["distrusted"])
        for name, losses in state["losses"].items():
            yield "content_losses", "Caches that it can still lose.", {"content": name}, losses
        yield "plan_cost", "The cost of the plan in force.", {}, plan.cost if plan else 0
        yield (
            "plan_contents",
            "Contents in the plan in force.",
            {},
            len(plan.contents) if plan else 0,
        )

    def _send_routing(self, now: float) -> None:
        members, period = self._members, self._settings.period
        alive = members.presences
        stalled = frozenset(
            (router, peer) for router, told in alive.items() for peer in told.stalled
        )
        if self._paths.topology != members.topology:
            self._prefix_paths = PrefixPaths(members.topology)
        if (self._paths.topology, self._paths.stalled) != (members.topology, stalled):
            self._paths = Paths(members.topology, stalled, self._detour)
        wants = {router: presence.wants for router, presence in alive.items()}
        served: dict[str, list[str]] = {}
        strategies: dict[str, str] = {}
        for router in members.topology.routers:
            for prefix in alive[router].prefixes:
                served.setdefault(prefix, []).append(router)
            strategies = alive[router].strategies | strategies
        contents = members.contents
        is_bare = self._settings.plan_only and self._settings.routes_only
        caches = tuple(r for r in members.topology.routers if self._capacity[r] and not is_bare)
        most = len(caches) if members.protection.is_used else _NEAREST_CACHES
        cover = contents.cover(frozenset(served))
        for router, routes in self._paths.routes(wants, contents).items():
            neighbours = {
                peer: alive[peer].uri if router < peer and peer in alive else None
                for peer in self._tokens[router]
            }
            hops = self._prefix_paths.next_hops(router, served)
            self._sender.send(
                Routing,
                now,
                router=router,
                period=period,
                idle=IDLE_PERIODS * period,
                neighbours=neighbours,
                tokens=self._tokens[router],
                bandwidths={p: limit for p in neighbours if (limit := self._bandwidths[router, p])},
                routes=routes,
                absent=[name for name in wants[router] if name not in contents.entries],
                folders=self._paths.folders(router, cover, contents),
                servers=self._paths.servers(router, contents),
                prefixes={prefix: faces[0] for prefix, faces in hops.items()},
                alternates={prefix: faces[1:] for prefix, faces in hops.items() if faces[1:]},
                strategies=strategies,
                first_use=self._first_use(router),
                caches=self._paths.caches(router, caches, most),
                orphaned=contents.orphaned(),
            )

    def _first_use(self, router: str) -> FirstUseCaching | None:
        is_distrusted = router in self._healing.distrusted
        if self._settings.plan_only or is_distrusted or not any(self._capacity.values()):
            return None
        return FirstUseCaching(
            capacity=self._capacity[router],
            costs={peer: self._costs[router, peer] for peer in self._tokens[router]},
            fills=self._caches_plans,
        )

    def _on_complaint(self, complaint: Complaint, now: float) -> None:
        listed = self._members.catalogue.get(complaint.content)
        if (
            not listed
            or listed.version != complaint.version
            or complaint.router not in self._capacity
        ):
            return
        wiring = self._rolled_out.wirings.get(complaint.content) if self._rolled_out else None
        caches = {router for router, capacity in self._capacity.items() if capacity}
        suspects = suspects_of(complaint, listed, wiring, self._paths, self._caches_plans)
        self._healing.on_complaint(complaint, [s & caches for s in suspects], len(caches), now)

    @property
    def _caches_plans(self) -> bool:
        """Whether planned traffic is cached on first use too."""
        settings = self._settings
        return not (self.schedule.told or settings.objective == "shared" or settings.plan_only)

    def _protection(self) -> dict[str, Any]:
        members, plan, protection = self._members, self._in_force, self._members.protection
        losses = protection.losses(members.catalogue, self._healing.distrusted)
        planned = plan.contents if plan else {}
        is_protected = not protection.unseen and all(
            losses[name] >= level
            and name in planned
            and all(
                len(protection.rows[name].get(at, ())) >= n
                for at, n in planned[name].placement.items()
            )
            for name, level in protection.levels.items()
        )
        losses |= dict.fromkeys(protection.unseen, -1)
        return {
            "protected": is_protected,
            "losses": losses,
            "distrusted": sorted(self._healing.distrusted),
        }

    def _send_catalogue(self, now: float) -> None:
        contents, routers = self._members.contents, self._members.presences.values()
        withdrawn, contents.withdrawn = contents.withdrawn, []
        for start in range(0, len(withdrawn) * any(self._capacity.values()), _PAGE):
            self.publish(Withdrawn(contents=withdrawn[start : start + _PAGE]))
        self._pacer.on_changes(contents.renamed, now)
        contents.renamed, count = 0, len(contents.entries)
        if self._pacer.is_due(count, now, is_needed=not all(r.by_prefix for r in routers)):
            self._pacer.on_sent(count, now)
            listed = sorted(islice(contents.entries, MOST_NAMES))
            self._sender.send(Catalogue, now, contents=listed, partial=count > MOST_NAMES)

    def _roll_out(self, now: float) -> None:
        """Install everywhere, wait for the acknowledgements, then switch. Routers drain."""
        compiled, before = self.schedule.compiled, self._rolled_out
        if compiled is None:
            return
        self._rolled_out = compiled
        if before is None or before.placement.plan != compiled.placement.plan:
            self._phase, self._rolling = "install", True
        if not self._rolling:
            return
        self._send_plan(compiled, now)
        if self._phase == "install" and self._acknowledged(compiled):
            self._phase = "active"
            self._send_plan(compiled, now)
        if self._phase == "active" and self._acknowledged(compiled):
            self._in_force, self._rolling, self._protected = compiled.placement, False, None
            self.publish(compiled.placement)
            log.info("plan %s is in force", compiled.placement.plan)

    def _send_plan(self, compiled: Compiled, now: float) -> None:
        for router, capacity in self._capacity.items():
            self._sender.send(
                RouterPlan,
                now,
                router=router,
                plan=compiled.placement.plan,
                phase=self._phase,
                capacity=capacity,
                flows=compiled.flows(router),
                fill_rate=self._settings.fill_rate * 1e6,
            )

    def _acknowledged(self, compiled: Compiled) -> bool:
        """By every live router that has a part in the plan."""
        return all(
            self._sender.has_plan(presence) or not compiled.flows(router)
            for router, presence in self._members.presences.items()
        )

    def _announce(self, *, ready: bool) -> None:
        contents = self._members.contents
        self._protected = self._protected or self._protection()
        state: dict[str, Any] = self._protected | {
            "plan": self._in_force.plan if self._in_force else None,
            "ready": ready,
            "resend": dict(contents.resend),
            "servers": {
                server: ServerState(
                    router=None, files=0, refused=0, last_router=contents.missed.router_of(server)
                )
                for server in contents.missed.prefixes()
            }
            | {
                server: ServerState(router=s.home, files=len(s.copies), refused=s.refused)
                for server, s in contents.sources.items()
            },
            "conflict_count": contents.conflict_count,
            "conflicts": contents.conflicts(),
            "steps_back": list(contents.steps_back),
        }
        if state != self._announced:
            self._announced = state
            self._revision += 1
            self.publish(
                ControllerPresence(
                    session=self.session,
                    revision=self._revision,
                    routers=list(self._capacity),
                    chunks=self._chunks,
                    view=self.view,
                    **state,
                )
            )
