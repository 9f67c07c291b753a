"""Keeps the deployment's latest policy: in force, on disk, and at the broker for the others."""

import logging
from collections.abc import Callable
from math import inf

from ndnweave.control.fields import Message
from ndnweave.control.messages import SignedPolicy
from ndnweave.router.cache.cache import Cache
from ndnweave.router.state import State
from ndnweave.trust.policy import Policy

_LISTENING_SECONDS, _REPEAT_SECONDS = 1.0, 30.0
"""For the one that the broker retains; and after which a lost message is made up for."""

log = logging.getLogger(__name__)


class PolicyKeeper:
    """Any router that has a later policy than the broker publishes it, so a revocation outlives
    the broker, and reaches a site that was away. A router that has been given none follows none."""

    def __init__(self, tables: State, publish: Callable[[Message], None]) -> None:
        self._tables, self._publish = tables, publish
        self._stored, self._due = "", inf
        self.on_signers: Callable[[], None] = lambda: None
        """Is called when a publisher's key has been rotated out."""
        tables.cache.on_restart.append(self._save)

    def remember(self, cache: Cache) -> None:
        """At the start."""
        self._stored = cache.database.note("policy", "")

    def give(self, policy: Policy, now: float) -> None:
        """From the operator's file, which may be older than what the broker has brought."""
        self._adopt(policy.latest(self._stored) if self._stored else policy, now)
        self._due = now

    def on_connect(self, now: float) -> None:
        if self._tables.guard.policy:
            self._due = now + _LISTENING_SECONDS * (1 + self._tables.rng.random())

    def on_message(self, message: SignedPolicy, now: float) -> None:
        if own := self._tables.guard.policy:
            self._adopt(latest := own.latest(message.jwt), now)
            if latest.text == message.jwt:
                self._due = now + _REPEAT_SECONDS * (1 + self._tables.rng.random())
            else:  # not at once, or two that each refuse the other's would never rest
                self._due = min(self._due, now + _LISTENING_SECONDS)

    def tick(self, now: float) -> None:
        if now >= self._due and (policy := self._tables.guard.policy):
            self._due = now + _REPEAT_SECONDS
            self._publish(SignedPolicy(jwt=policy.text))

    def _adopt(self, policy: Policy, now: float) -> None:
        tables = self._tables
        if policy.text != (tables.guard.policy and tables.guard.policy.text):
            log.info("following the policy %d", policy.serial)
            tables.guard.follow(policy, now)
            self._stored = policy.text
            self._save()
            if (former := set(map(bytes.fromhex, policy.former_signers))) != tables.consumer.former:
                tables.consumer.former = former
                self.on_signers()

    def _save(self) -> None:
        def save(cache: Cache) -> None:
            cache.database.put_note("policy", text)
            cache.sync()

        if text := self._stored:
            self._tables.cache.call(save)
