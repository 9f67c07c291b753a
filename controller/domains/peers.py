"""The other domains, as their controllers last described them, and what this one tells them."""

import logging
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from ndnweave.control.domains import (
    DomainPresence,
    Flows,
    Lead,
    Market,
    Members,
    Numbered,
    Phase,
    Relay,
)
from ndnweave.control.fields import Message
from ndnweave.control.messages import Complaint, Drop, Presence, Report
from ndnweave.controller.domains.owners import Owners
from ndnweave.controller.leadership import SILENT_SECONDS
from ndnweave.controller.replan import Compiled
from ndnweave.controller.rollout import cached_bytes

_UNSHARED = dict.fromkeys(
    ("revision", "routing_revision", "plan_revision", "catalogue_revision"), 0
)
_RELAYS_APART = 0.1

N = TypeVar("N", bound=Numbered)
log = logging.getLogger(__name__)


class Peers:
    def __init__(self, owners: Owners, publish: Callable[[Message], None]) -> None:
        self.owners, self._publish = owners, publish
        self.members: dict[str, Members] = {}
        self.markets: dict[str, Market] = {}
        self.flows: dict[str, Flows] = {}
        """All three have strange domains too: the others may have read a new scenario sooner."""
        self._taken: set[str] = set()
        self._strangers: set[str] = set()
        self._refused: dict[str, int] = {}
        self._heard: dict[str, tuple[int, float]] = {}
        self._said: dict[str, dict[str, Any]] = {}
        self._relays: dict[str, dict[str, list[Any]]] = {}
        self._revision, self._next_relay = 0, 0.0

    @property
    def others(self) -> list[str]:
        return [domain for domain in self.owners.domains if domain != self.owners.domain]

    @property
    def unjudged(self) -> list[str]:
        """The domains whose latest flows have not been taken."""
        return [d for d in self.others if d in self.flows and d not in self._taken]

    def judge_again(self) -> None:
        self._taken.clear()

    def alive(self, now: float) -> set[str]:
        return {
            d for d in self.others if now - self._heard.get(d, (0, -math.inf))[1] < SILENT_SECONDS
        }

    def start(self, revision: int) -> None:
        self._said, self._revision = {}, max(self._revision, revision)

    def excuse(self, seconds: float) -> None:
        """This controller was held up, so the others' silence says nothing."""
        self._heard = {domain: (who, at + seconds) for domain, (who, at) in self._heard.items()}

    def on_message(
        self, message: Lead | DomainPresence | Members | Market | Flows, now: float
    ) -> None:
        if message.domain not in self.others and message.domain not in self._strangers:
            log.warning("ignoring %r: the scenario has no such domain", message.domain)
            self._strangers.add(message.domain)
        if isinstance(message, Members):
            _keep(self.members, message)
        elif isinstance(message, Market):
            _keep(self.markets, message)
        elif isinstance(message, Flows):
            if _keep(self.flows, message):
                self._taken.discard(message.domain)
        elif isinstance(message, Lead) or message.alive:
            self._heard[message.domain] = message.session, now
        elif self._heard.get(message.domain, (0,))[0] == message.session:
            del self._heard[message.domain]

    def presences(self) -> Iterator[Presence]:
        """A domain speaks only for its own routers."""
        domains = self.owners.of_router
        for domain, members in self.members.items():
            yield from (p for p in members.presences if domains.get(p.router) == domain and p.alive)

    def tokens(self) -> dict[str, dict[str, str]]:
        found = (
            (d, router, told) for d, m in self.members.items() for router, told in m.tokens.items()
        )
        return {router: told for d, router, told in found if self.owners.of_router.get(router) == d}

    def accepted(self, leases: dict[str, dict[str, int]], *, may_grow: bool) -> Iterator[Flows]:
        """The new flows that keep to their leases. The others wait, in case those are late."""
        for domain in self.unjudged:
            told, leased = self.flows[domain], leases.get(domain, {})
            over = [r for r, flows in told.flows.items() if cached_bytes(flows) > leased.get(r, 0)]
            strange = [
                f.content
                for fs in told.flows.values()
                for f in fs
                if self.owners.of(f.content) != domain
            ]
            if not (over or strange):
                self._taken.add(domain)
                yield told
            elif not may_grow and self._refused.get(domain) != told.revision:
                self._refused[domain] = told.revision
                cause = (
                    f"they exceed its lease at {over[0]!r}"
                    if over
                    else f"{strange[0]} is not its own"
                )
                log.warning("refused the flow entries of the domain %r: %s", domain, cause)

    def have(self, plan: str, phase: Phase, now: float) -> bool:
        """Whether all live domains have acknowledged a phase of this one's plan."""
        wanted = (plan, phase), (plan, "active")
        told = (self.members.get(domain) for domain in self.alive(now))
        return all(m and m.acknowledged.get(str(self.owners.domain)) in wanted for m in told)

    def tell(self, kind: type[Numbered], **fields: Any) -> None:
        """If it differs from what was said last."""
        if self._said.get(key := kind.TOPIC + fields.get("recipient", "")) != fields:
            self._said[key], self._revision = fields, self._revision + 1
            self._publish(kind(domain=str(self.owners.domain), revision=self._revision, **fields))

    def tell_members(self, presences: Iterator[Presence], **fields: Any) -> None:
        self.tell(Members, presences=[p.model_copy(update=_UNSHARED) for p in presences], **fields)

    def tell_plan(self, compiled: Compiled, phase: Phase) -> None:
        for domain in self.others:
            flows = {
                r: f
                for r, f in compiled.by_router.items()
                if self.owners.of_router.get(r) == domain
            }
            self.tell(
                Flows, recipient=domain, plan=compiled.placement.plan, phase=phase, flows=flows
            )

    def relay(self, message: Report | Complaint | Drop) -> None:
        """To the domain that plans its content, or has its router."""
        if isinstance(message, Drop):
            self._queue(self.owners.of_router[message.router], "drops", message)
        elif isinstance(message, Complaint):
            self._queue(self.owners.of(message.content), "complaints", message)
        else:
            for domain in self.others:
                self._queue(domain, "reports", self.share_of(message, domain))

    def share_of(self, report: Report, domain: str) -> Report:
        parts = {
            key: {name: value for name, value in told.items() if self.owners.of(name) == domain}
            for key, told in (("requests", report.requests), ("held", report.held))
        }
        return report.model_copy(update=parts)

    def flush(self, now: float) -> None:
        if now >= self._next_relay:
            relays, self._relays, self._next_relay = self._relays, {}, now + _RELAYS_APART
            for recipient, parts in relays.items():
                self._publish(
                    Relay.model_validate(
                        parts | {"domain": self.owners.domain, "recipient": recipient}
                    )
                )

    def _queue(self, domain: str, key: str, message: Message) -> None:
        self._relays.setdefault(domain, {}).setdefault(key, []).append(message)


def _keep(known: dict[str, N], message: N) -> bool:
    before = known[message.domain].revision if message.domain in known else -1
    if message.revision < before:
        log.warning("ignored a stale message on %r", message.topic)
    elif message.revision > before:
        known[message.domain] = message
    return message.revision > before
