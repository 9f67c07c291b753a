"""Answers clients on this host straight from the cache. `core/wire/local.py` has the questions."""

from contextlib import suppress

from ndnweave.faces.face import Face
from ndnweave.router.cache import runs
from ndnweave.router.cache.cache import Cache
from ndnweave.router.cache.runs import Answer
from ndnweave.router.forwarder import Forwarder
from ndnweave.router.store.base import Pending
from ndnweave.router.store.worker import Job
from ndnweave.wire import local, names
from ndnweave.wire.packets import Interest, Reason
from ndnweave.wire.tlv import Malformed

_MOST_WAITING = 2_000
"""Questions at the cache's thread: a gateway's readers each have a few."""
_NOTHING = Answer()


class LocalCache:
    """A hit is counted as its symbols would have been, so demand and plans see no difference."""

    def __init__(self, forwarder: Forwarder) -> None:
        self._forwarder, self._tables, self._waiting = forwarder, forwarder.tables, 0

    def on_interest(self, face: Face, interest: Interest, now: float) -> None:
        tables, job = self._tables, None
        if interest.is_reminder:
            return
        if not face.local or face.neighbour or not face.transport.carries_frames or tables.baseline:
            self._forwarder.send_nack(face, interest, Reason.NO_ROUTE)
        elif self._waiting >= _MOST_WAITING:
            self._forwarder.send_nack(face, interest, Reason.CONGESTION)
        elif not (tables.cache.capacity and len(interest.name) < names.MAX_NAME):
            self._answer(face, interest, None, now)
        elif interest.name.startswith(local.CURRENT):
            self._on_current(face, interest, now)
        else:
            with suppress(Malformed, IndexError):
                job = self._job(interest)
            self._ask(face, interest, job or (lambda cache: None))

    def _on_current(self, face: Face, interest: Interest, now: float) -> None:
        def look(cache: Cache) -> Answer:
            return runs.current(cache.rows, content, period, self._is_plan_only)

        def keep(answer: Answer | None, now: float) -> None:
            if answer and store.worker.submit:
                store.hot.put(content, period, answer, revision)

        content, store = interest.name[len(local.CURRENT) :], self._tables.cache
        period, revision = self._tables.currency.period(content, now), store.hot.revision
        answer = store.hot.get(content, period)
        if not period or (answer and not self._is_plan_only(answer.versioned)):
            self._answer(face, interest, answer, now)
        else:
            self._ask(face, interest, look).then(keep)

    def _job(self, interest: Interest) -> Job[Answer] | None:
        name, first = interest.name, interest.segment
        if name.startswith(local.SIGNED):
            return lambda cache: runs.signed(cache.rows, name[len(local.SIGNED) :])
        kind = next(filter(name.startswith, (local.PLACES, local.PAGES)), local.RUN)
        versioned, count = interest.prefix[len(kind) : -3], interest.prefix[-1]
        if name.startswith(kind) and first >= 0 and names.request_of(versioned).versioned:
            if kind == local.PAGES:
                return lambda cache: runs.pages(cache.rows, versioned, first, count)
            only, by_place = self._is_plan_only(versioned), kind == local.PLACES
            return lambda cache: runs.run(cache.rows, versioned, first, count, only, by_place)
        return None

    def _ask(self, face: Face, interest: Interest, job: Job[Answer]) -> Pending[Answer]:
        def on_answer(answer: Answer | None, now: float) -> None:
            self._waiting -= 1
            self._answer(face, interest, answer, now)

        self._waiting += 1
        (pending := self._tables.cache.call(job, is_optional=True)).then(on_answer)
        return pending

    def _is_plan_only(self, versioned: bytes) -> bool:
        """Where planned traffic stays out of on-path caching, it must cost what the plan says."""
        tables = self._tables
        is_planned = versioned in tables.flows.delivered and not tables.admission.takes_fills
        return is_planned or not tables.cache.is_on_path

    def _answer(self, face: Face, interest: Interest, answer: Answer | None, now: float) -> None:
        tables = self._tables
        if answer and answer.expires and tables.currency.has_expired(answer.versioned, now):
            answer = None
        parts, versioned, generations, chunks, payload, _, _ = answer or _NOTHING
        if not face.transport.send_frame(local.frame(interest.name, parts)):
            self._forwarder.send_nack(face, interest, Reason.CONGESTION)
            return
        face.counters.out_data += 1
        if payload:
            flow = tables.flows.delivered.get(versioned)
            tables.cache.on_run(versioned, generations, chunks, payload)
            face.counters.out_payload["planned" if flow else "direct"] += payload
            if interest.segment <= 0:
                tables.count_request(names.content_of(versioned))
            if flow:
                flow.used = now
