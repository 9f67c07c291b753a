"""Has caches drop the generations that clients found corrupt, at a bounded rate."""

import logging
from collections.abc import Callable
from itertools import islice

from ndnweave.control.fields import Message
from ndnweave.control.messages import Complaint, Drop

GENERATIONS_A_SECOND = 500
"""For each cache. Any client can complain, so this bounds the refills that a liar can cause."""
_MOST_WAITING = 20_000

log = logging.getLogger(__name__)


class Healing:
    def __init__(self, publish: Callable[[Message], None]) -> None:
        self._publish = publish
        self._waiting: dict[str, dict[tuple[str, int, int], None]] = {}
        """For each cache, in order: content, version and generation."""
        self._next = 0.0

    def on_complaint(self, complaint: Complaint, suspects: set[str]) -> None:
        if not suspects:
            return
        log.warning(
            "a client at %r found %d corrupt generations of %s; refilling them at %s",
            *(complaint.router, len(complaint.generations), complaint.content, sorted(suspects)),
        )
        for cache in suspects:
            waiting = self._waiting.setdefault(cache, {})
            for generation in complaint.generations[: _MOST_WAITING - len(waiting)]:
                waiting[complaint.content, complaint.version, generation] = None

    def tick(self, now: float) -> None:
        if now < self._next or not self._waiting:
            return
        self._next = now + 1
        for cache, waiting in list(self._waiting.items()):
            batches: dict[tuple[str, int], list[int]] = {}
            for content, version, generation in list(islice(waiting, GENERATIONS_A_SECOND)):
                del waiting[content, version, generation]
                batches.setdefault((content, version), []).append(generation)
            for (content, version), generations in batches.items():
                self._publish(
                    Drop(router=cache, content=content, version=version, generations=generations)
                )
            if not waiting:
                del self._waiting[cache]
