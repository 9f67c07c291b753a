"""The other domains, as their controllers last described them, and what this one tells them."""

import logging
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

from ndnweave.backoff import Backoff
from ndnweave.control import domains
from ndnweave.control.domains import DomainPresence, Flows, Lead, Market, Members, Numbered, Phase
from ndnweave.control.fields import Message, split_version
from ndnweave.control.messages import CorruptionReport, Drop, Presence, Report, Resend, RowChanges
from ndnweave.controller.domains.owners import Owners
from ndnweave.controller.leadership import SILENT_SECONDS
from ndnweave.controller.placement.job import Compiled
from ndnweave.controller.state.view import NetworkView

_RELAYS_APART = 0.1
"""The messages of a tick go together. Routers' heartbeats wait for others, or for the next."""
_REPEAT = 2.0, 16.0
"""Seconds. Until then a message may just be under way."""
_KEYS = {
    Report: "reports",
    CorruptionReport: "complaints",
    RowChanges: "changes",
    Drop: "drops",
    Resend: "resends",
}

N = TypeVar("N", bound=Numbered)

log = logging.getLogger(__name__)


class Peers:
    """Hears and tells the other domains' controllers."""

    def __init__(self, network: NetworkView, publish: Callable[..., None]) -> None:
        self._network, self._publish = network, publish
        self.members: dict[str, Members] = {}
        self.markets: dict[str, Market] = {}
        self.flows: dict[str, Flows] = {}
        """All three have strange domains too: the others may have read a new scenario sooner."""
        self._strangers: set[str] = set()
        self._heard: dict[str, tuple[int, float]] = {}
        self._said: dict[str, dict[str, Any]] = {}
        self._told: dict[str, Numbered] = {}
        self._repeats: dict[str, Backoff] = {}
        self._relays: dict[str, dict[str, list[Any]]] = {}
        self._revision, self._relayed, self._is_urgent = 0, 0.0, False

    @property
    def owners(self) -> Owners:
        return self._network.owners

    @property
    def others(self) -> list[str]:
        return [domain for domain in self.owners.domains if domain != self.owners.domain]

    def alive(self, now: float) -> set[str]:
        heard = {domain for domain, (_, at) in self._heard.items() if now - at < SILENT_SECONDS}
        return heard.intersection(self.others)

    def start(self, revision: int) -> None:
        self._said, self._told, self._revision = {}, {}, max(self._revision, revision)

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
            _keep(self.flows, message)
        elif isinstance(message, Lead) or message.alive:
            self._heard[message.domain] = message.session, now
        elif self._heard.get(message.domain, (0,))[0] == message.session:
            del self._heard[message.domain]

    def presences(self) -> Iterator[Presence]:
        """A domain speaks only for its own routers."""
        of = self.owners.of_router
        for domain, members in self.members.items():
            yield from (p for p in members.presences if p.alive and of.get(p.router) == domain)

    def orphaned(self) -> set[str]:
        return {
            p for d, members in self.members.items() if d in self.others for p in members.orphaned
        }

    def heard(self) -> dict[str, tuple[int, int, int]]:
        """For each other domain, the revisions of what it has told this one."""

        def of(known: Mapping[str, Numbered], domain: str) -> int:
            return known[domain].revision if domain in known else 0

        return {
            d: (of(self.members, d), of(self.markets, d), of(self.flows, d)) for d in self.others
        }

    def repeat_missed(self, lead: Lead, now: float) -> None:
        """Another domain may lack a message, and wait for it for ever."""
        keys = Members.TOPIC, Market.TOPIC, Flows.TOPIC + lead.domain
        heard = zip(keys, lead.heard.get(str(self.owners.domain), ()), strict=False)
        missed = [
            told for key, has in heard if (told := self._told.get(key)) and has < told.revision
        ]
        if not missed:
            self._repeats.pop(lead.domain, None)
        elif lead.domain not in self._repeats:
            self._repeats[lead.domain] = retry = Backoff(*_REPEAT)
            retry.on_try(now)
        elif now >= (retry := self._repeats[lead.domain]).due:
            retry.on_try(now)
            for message in missed:
                self._publish(message, whole=True)  # what it lacks may be a patch's base

    def tokens(self) -> dict[str, dict[str, str]]:
        found = ((d, *own) for d, m in self.members.items() for own in m.tokens.items())
        return {router: own for d, router, own in found if self.owners.of_router.get(router) == d}

    def have(self, plan: str, phase: Phase, now: float) -> bool:
        """Whether all live domains have acknowledged a phase of this one's plan."""
        wanted = (plan, phase), (plan, "active")
        said = (self.members.get(domain) for domain in self.alive(now))
        return all(m and m.acknowledged.get(str(self.owners.domain)) in wanted for m in said)

    def tell(self, kind: type[Numbered], **fields: Any) -> None:
        """If it differs from what was said last."""
        if self._said.get(key := kind.TOPIC + fields.get("recipient", "")) != fields:
            self._said[key], self._revision = fields, self._revision + 1
            self._told[key] = kind(
                domain=str(self.owners.domain), revision=self._revision, **fields
            )
            self._publish(self._told[key])

    def tell_plan(self, compiled: Compiled, phase: Phase) -> None:
        plan, of = compiled.placement.plan, self.owners.of_router
        for domain in self.others:
            flows = {r: own for r, own in compiled.by_router.items() if of.get(r) == domain}
            self.tell(Flows, recipient=domain, plan=plan, phase=phase, flows=flows)

    def relay(self, message: Report | CorruptionReport | RowChanges | Drop | Resend) -> None:
        """To the domain that has its router, or to those that plan its contents."""
        if isinstance(message, Drop | Resend):
            self._queue(self.owners.of_router[message.router], message)
        elif isinstance(message, CorruptionReport):
            self._queue(self.owners.of(message.content), message)
        else:
            for domain in self.others:
                self._queue(domain, self.share_of(message, domain))
        is_heartbeat = isinstance(message, RowChanges) and not (message.first or message.contents)
        self._is_urgent |= not is_heartbeat

    def share_of(self, message: Report | RowChanges, domain: str) -> Message:
        """A page keeps its number, so that each domain sees its own gaps."""
        of = self.owners.of
        if isinstance(message, RowChanges):
            own = {k: e for k, e in message.contents.items() if of(split_version(k)[0]) == domain}
            return message.model_copy(update={"contents": own})
        requests = {name: count for name, count in message.requests.items() if of(name) == domain}
        held = {name: rows for name, rows in message.held.items() if of(name) == domain}
        return message.model_copy(update={"requests": requests, "held": held})

    def flush(self, now: float) -> bool:
        if now >= self._relayed + (_RELAYS_APART if self._is_urgent else RowChanges.REPEAT_SECONDS):
            relays, self._relays, self._relayed, self._is_urgent = self._relays, {}, now, False
            for recipient, parts in relays.items():
                ends = {"domain": self.owners.domain, "recipient": recipient}
                self._publish(domains.Relay.model_validate(parts | ends))
        return True

    def _queue(self, domain: str, message: Message) -> None:
        self._relays.setdefault(domain, {}).setdefault(_KEYS[type(message)], []).append(message)


def _keep(known: dict[str, N], message: N) -> None:
    before = known[message.domain].revision if message.domain in known else -1
    if message.revision < before:
        log.warning("ignored a stale message on %r", message.topic)
    elif message.revision > before:
        known[message.domain] = message
