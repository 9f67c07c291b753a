"""The two phases of a change of plan: install, wait for the acknowledgements, switch.

Each domain's plan is one part. With no domains there is only the controller's own.
"""

from collections.abc import Collection, Mapping
from hashlib import sha256
from typing import NamedTuple

from ndnweave.control.domains import Phase
from ndnweave.control.flow import Flow
from ndnweave.control.messages import Presence, RouterPlan
from ndnweave.controller.rollout.outbox import Outbox

Leases = Mapping[str, Mapping[str, int]]
"""For each domain, its bytes at each router."""


class DomainPlan(NamedTuple):
    """One domain's flow entries for this controller's routers."""

    plan: str
    flows: Mapping[str, list[Flow]]
    """By router."""


class Phases:
    """Takes the routers through the phases of whatever plans are offered to it."""

    def __init__(self, outbox: Outbox, fill_rate: float) -> None:
        self._outbox, self._fill_rate = outbox, fill_rate
        self._active: dict[str, DomainPlan] = {}
        self._pending: dict[str, DomainPlan] = {}
        self._stage: tuple[Phase, dict[str, DomainPlan]] | None = None
        """What has been sent, and is not acknowledged yet."""
        self._switched: dict[str, DomainPlan] = {}
        """What the routers have switched to. One plan has other flows here when routers move."""
        self.acknowledged: dict[str, tuple[str, Phase]] = {}
        self.may_switch = True
        """Not while the routers may hold a predecessor's plan that a switch would leave out."""
        self.silent: Collection[str] = ()
        """The domains that will make no new plan."""

    @property
    def is_idle(self) -> bool:
        return self._stage is None and self._due(self.may_switch) is None

    def offer(self, domain: str, part: DomainPlan, phase: Phase) -> None:
        self._pending.pop(domain, None)
        if phase == "active" or (domain in self._active and self._active[domain].plan == part.plan):
            self._active[domain] = part
        else:
            self._pending[domain] = part

    def keep_only(self, domains: set[str]) -> None:
        for parts in (self._active, self._pending):
            for domain in parts.keys() - domains:
                parts[domain] = DomainPlan("", {})

    def again(self) -> None:
        """The broker may have lost everything, or the routers have changed."""
        self._stage, self._switched, self.acknowledged = None, {}, {}

    def step(
        self, capacity: Mapping[str, int], leases: Leases, alive: Mapping[str, Presence], now: float
    ) -> None:
        """`capacity` has this controller's routers."""
        while True:
            if self._stage:
                phase, parts = self._stage
                involved = {router for part in parts.values() for router in part.flows}
                waited_for = involved & alive.keys() & capacity.keys()
                if not all(self._outbox.has_plan(alive[router]) for router in waited_for):
                    return
                if phase == "active":
                    self._switched = parts
                self.acknowledged = {
                    domain: (part.plan, "active" if self._switched.get(domain) == part else phase)
                    for domain, part in parts.items()
                }
            self._stage = self._due(self.may_switch)
            if self._stage and self._stage[0] == "active" and self._endangers(capacity, leases):
                self._stage = self._due(False)
            if self._stage is None:
                return
            self._send(*self._stage, capacity, leases, now)

    def _endangers(self, capacity: Mapping[str, int], leases: Leases) -> bool:
        """Whether a switch would displace protected rows. Their domain's next plan fits, and
        knows which of them it can spare."""
        for router, room in capacity.items():
            kept = {flow.content for flow in _merged(router, self._active, room, leases)}
            for domain in self._active.keys() - self.silent:
                for flow in self._active[domain].flows.get(router, ()):
                    if flow.protect is not None and flow.cached and flow.content not in kept:
                        return True
        return False

    def _due(self, may_switch: bool) -> tuple[Phase, dict[str, DomainPlan]] | None:
        if may_switch and any(
            self._switched.get(d) != part
            or (d not in self._pending and self.acknowledged.get(d) != (part.plan, "active"))
            for d, part in self._active.items()
        ):
            return "active", dict(self._active)
        installed = {domain: plan for domain, (plan, _) in self.acknowledged.items()}
        if any(installed.get(domain) != part.plan for domain, part in self._pending.items()):
            return "install", self._active | self._pending
        return None

    def _send(
        self,
        phase: Phase,
        parts: dict[str, DomainPlan],
        capacity: Mapping[str, int],
        leases: Leases,
        now: float,
    ) -> None:
        plans = sorted(part.plan for part in parts.values())
        plan = plans[0] if len(plans) == 1 else sha256(repr(plans).encode()).hexdigest()[:12]
        alike = {"plan": plan, "phase": phase, "fill_rate": self._fill_rate}
        for router, room in capacity.items():
            flows = _merged(router, parts, room, leases)
            self._outbox.send(RouterPlan, now, router=router, capacity=room, flows=flows, **alike)


def cached_bytes(flows: list[Flow]) -> int:
    return sum(flow.cached * flow.layout.chunk_bytes for flow in flows)


def _merged(router: str, parts: Mapping[str, DomainPlan], room: int, leases: Leases) -> list[Flow]:
    """While leases or capacities change, an earlier plan may not fit. It makes way."""
    own = {domain: part.flows.get(router, []) for domain, part in sorted(parts.items())}
    merged: dict[str, Flow] = {}
    is_over = {d: cached_bytes(own[d]) > leases.get(d, {}).get(router, 0) for d in own}
    for domain in sorted(own, key=is_over.__getitem__):
        for flow in own[domain]:
            if flow.content not in merged and (size := cached_bytes([flow])) <= room:
                merged[flow.content], room = flow, room - size
    return list(merged.values())
