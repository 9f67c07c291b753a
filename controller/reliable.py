"""Sends configuration when it changes, and again until routers acknowledge it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from ndnweave.control.fields import Message
from ndnweave.control.messages import Catalogue, Presence, RouterPlan, Routing

_RESEND_SECONDS = 2.0
_LARGEST_REVISION = 1 << 53

Configuration = type[Routing] | type[RouterPlan] | type[Catalogue]


@dataclass
class _Sent:
    body: dict[str, Any]
    revision: int
    at: float


class ReliableSender:
    """Revisions start from the session's time, so they also grow across restarts."""

    def __init__(self, publish: Callable[[Message], None]) -> None:
        self._publish = publish
        self._sent: dict[tuple[Configuration, str | None], _Sent] = {}
        self._revision = 0

    def start(self, session: int) -> None:
        """A new connection: the broker may have lost everything."""
        self._sent.clear()
        self._revision = max(self._revision, session)

    def send(self, kind: Configuration, now: float, **body: Any) -> None:
        sent = self._sent.get((kind, body.get("router")))
        if sent is None or sent.body != body:
            self._transmit(kind, body, now)

    def has_plan(self, presence: Presence) -> bool:
        sent = self._sent.get((RouterPlan, presence.router))
        return sent is None or sent.revision == presence.plan_revision

    def has_all(self, presence: Presence) -> bool:
        return not self._missing(presence)

    def resend(self, presences: Iterable[Presence], now: float) -> None:
        for presence in presences:
            for kind, sent, held in self._missing(presence):
                if now - sent.at >= _RESEND_SECONDS:
                    if held > sent.revision:  # from a controller whose clock was ahead of ours
                        self._revision = max(self._revision, held)
                        self._transmit(kind, sent.body, now)
                    else:  # as it was, so that an acknowledgement that is only slow still counts
                        sent.at = now
                        self._publish(kind(revision=sent.revision, **sent.body))

    def _missing(self, presence: Presence) -> list[tuple[Configuration, _Sent, int]]:
        held: list[tuple[Configuration, str | None, int]] = [
            (Routing, presence.router, presence.routing_revision),
            (RouterPlan, presence.router, presence.plan_revision),
        ]
        if not presence.by_prefix:
            held.append((Catalogue, None, presence.catalogue_revision))
        return [
            (kind, sent, revision)
            for kind, router, revision in held
            if (sent := self._sent.get((kind, router))) and sent.revision != revision
        ]

    def _transmit(self, kind: Configuration, body: dict[str, Any], now: float) -> None:
        self._revision = min(self._revision + 1, _LARGEST_REVISION)
        self._sent[kind, body.get("router")] = _Sent(body, self._revision, now)
        self._publish(kind(revision=self._revision, **body))
