"""Sends configuration when it changes, and again until routers acknowledge it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ndnweave.backoff import Backoff
from ndnweave.control.fields import Message
from ndnweave.control.messages import Presence, RouterPlan, Routing
from ndnweave.controller import legacy
from ndnweave.controller.state.view import NetworkView

_RESEND = 2.0, 16.0
"""Seconds. A router may be busy with a large plan, and another copy would not help it."""
_LARGEST_REVISION = 1 << 53
"""The most that a message may have, as JSON's numbers are exact up to there."""


@dataclass
class _Sent:
    """The last message of one kind to one router."""

    body: dict[str, Any]
    revision: int
    retry: Backoff


class Outbox:
    """Reconciles the revisions that routers acknowledge with those that were sent."""

    def __init__(self, network: NetworkView, publish: Callable[..., None]) -> None:
        self._network, self._publish = network, publish
        self._sent: dict[tuple[type[Message], str | None], _Sent] = {}
        self.epoch = self._revision = 0
        """When this controller last took charge. Revisions start there, so they always grow."""

    def start(self, epoch: int) -> None:
        """The broker may have lost everything, or another controller have said other things."""
        self._sent.clear()
        self.epoch, self._revision = epoch, max(self._revision, epoch)

    def send(self, kind: type[Message], now: float, **body: Any) -> None:
        sent = self._sent.get((kind, body.get("router")))
        if sent is None or sent.body != body:
            self._revision = min(self._revision + 1, _LARGEST_REVISION)
            sent = _Sent(body, self._revision, Backoff(*_RESEND))
            self._sent[kind, body.get("router")] = sent
            presence = self._network.presences.get(body.get("router", ""))
            self._transmit(kind, sent, now, whole=not (presence and presence.numbered))

    def has_plan(self, presence: Presence) -> bool:
        sent = self._sent.get((RouterPlan, presence.router))
        return sent is None or sent.revision == presence.plan_revision

    def reconcile(self, now: float) -> bool:
        is_done, own = True, self._network.owners.own
        for router, presence in self._network.presences.items():
            acknowledged: list[tuple[type[Message], str | None, int]] = [
                (Routing, router, presence.routing_revision),
                (RouterPlan, router, presence.plan_revision),
                *legacy.acknowledgements(presence),
            ]
            for kind, subject, held in acknowledged:
                sent = self._sent.get((kind, subject))
                if router in own and sent and sent.revision != held:
                    is_done = False
                    if now >= sent.retry.due:
                        if held > sent.revision:  # from a controller whose clock was ahead of ours
                            self._revision = min(max(self._revision, held) + 1, _LARGEST_REVISION)
                            sent.revision = self._revision
                        self._transmit(kind, sent, now, whole=True)
        return is_done

    def _transmit(self, kind: type[Message], sent: _Sent, now: float, *, whole: bool) -> None:
        """Older routers read no patches, and a router that has not answered may lack the base."""
        sent.retry.on_try(now)
        self._publish(kind.model_validate(sent.body | {"revision": sent.revision}), whole=whole)
