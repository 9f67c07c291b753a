"""Takes an operator's orders, and says how far each has got whenever it is repeated."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from cachetools import LRUCache

from ndnweave.backoff import Backoff
from ndnweave.control.fields import Message
from ndnweave.control.orders import Order, Pins, PinState, Progress
from ndnweave.router.cache.cache import Cache
from ndnweave.router.cache.pins import Survey
from ndnweave.router.deferred import Deferred, Work, result
from ndnweave.router.orders.pinning import Pin, Pinning
from ndnweave.router.orders.transfer import Transfer
from ndnweave.router.state import State
from ndnweave.wire import names

_REMEMBERED, _MOST_RUNNING = 200, 32
"""Orders, so that one which is repeated runs once; and those that may be under way."""
_TRIES, _RETRY = 5, (0.5, 4.0)
"""Passes of one order, since a file that was just written takes a moment to be published."""

log = logging.getLogger(__name__)


@dataclass
class _Task:
    """One order."""

    order: Order
    name: bytes
    survey: Survey = field(default_factory=Survey)
    transfer: Transfer | None = None
    retry: Backoff = field(default_factory=lambda: Backoff(*_RETRY))
    tries: int = 0
    is_over: bool = False
    cause: str = ""


class Desk:
    """Pins and prefetches run side by side. Orders that go through the index wait their turn."""

    def __init__(self, tables: State, publish: Callable[[Message], None]) -> None:
        self._tables, self._publish = tables, publish
        self.pinning, self.deferred = Pinning(tables, self.announce), Deferred()
        self._tasks = LRUCache[str, _Task](_REMEMBERED)
        self._running: dict[str, _Task] = {}
        self._has_swept = False

    def announce(self) -> None:
        if self.pinning.is_known:
            pins = sorted(map(names.exact_uri, self.pinning.pins))
            self._publish(Pins(router=self._tables.router, names=pins))

    def on_pins(self, retained: Pins) -> None:
        self.pinning.adopt(list(map(names.parse_any, retained.names)))

    def on_order(self, order: Order, now: float) -> None:
        if order.router not in (None, self._tables.router):
            return
        task = self._running.get(order.token) or self._tasks.get(order.token)
        if task is None:
            task = self._tasks[order.token] = _Task(order, names.parse_any(order.name))
            self._begin(task, now)
        self._publish(self._progress(task))

    def tick(self, now: float) -> None:
        self.pinning.tick(now)
        if not self._has_swept and self.pinning.is_known:
            self._has_swept, others = True, list(self.pinning.pins)
            if self.pinning.has_strays:
                self.deferred.add(
                    self._steps(lambda cache: cache.pins.unpin(b"", others, Survey()))
                )
        for task in list(self._running.values()):
            if task.order.action in ("pin", "prefetch"):
                self._follow(task, now)

    def _begin(self, task: _Task, now: float) -> None:
        order, name = task.order, task.name
        if len(self._running) >= _MOST_RUNNING:
            self._end(task, f"{_MOST_RUNNING} orders are under way already")
            return
        self._running[order.token] = task
        if order.action != "cached":
            log.info("an operator's order: %s %s", order.action, order.name)
        if order.action in ("pin", "prefetch"):
            self._follow(task, now)
        elif order.action == "purge":
            self._go_through(task, lambda cache: cache.pins.purge(name, task.survey))
        elif order.action == "cached":
            self._go_through(task, lambda cache: cache.pins.survey(name, task.survey))
        elif self.pinning.unpin(name) or not name.startswith(tuple(self.pinning.pins)):
            others = list(self.pinning.pins)
            self._go_through(task, lambda cache: cache.pins.unpin(name, others, task.survey))
        else:
            above = next(pin for pin in self.pinning.pins if name.startswith(pin))
            self._end(task, f"it is pinned as a part of {names.uri(above)}")

    def _go_through(self, task: _Task, begin: Callable[[Cache], Iterator[None]]) -> None:
        def work() -> Work:
            yield from self._steps(begin)
            self._end(task, "")

        self.deferred.add(work())

    def _steps(self, begin: Callable[[Cache], Iterator[None]]) -> Work:
        """They begin again if the cache goes back to its last commit."""

        def step(cache: Cache) -> bool:
            if cache.starts not in steps:
                steps[cache.starts] = begin(cache)
            if is_over := bool(next(steps[cache.starts], True)):
                cache.commit()
            return is_over

        steps: dict[int, Iterator[None]] = {}
        while not (yield from result(self._tables.cache.call(step))):
            pass

    def _follow(self, task: _Task, now: float) -> None:
        transfer, pinning = task.transfer, self.pinning
        if (pin := pinning.pins.get(task.name)) and task.order.action == "pin" and transfer:
            transfer = task.transfer = transfer if transfer.phase == "listing" else pin.transfer
        if transfer and transfer.phase != "over":
            transfer.advance(now)
        elif transfer and (transfer.is_cancelled or not transfer.cause or task.tries >= _TRIES):
            self._end(task, transfer.refusal or transfer.cause)
        elif now >= task.retry.due:
            task.tries += 1
            task.retry.on_try(now)
            begin = pinning.pin if task.order.action == "pin" else pinning.prefetch
            task.transfer = begin(task.name)
            task.transfer.advance(now)

    def _end(self, task: _Task, cause: str) -> None:
        self._running.pop(task.order.token, None)
        task.is_over, task.cause = True, cause
        self._publish(self._progress(task))

    def _progress(self, task: _Task) -> Progress:
        fields: dict[str, Any] = dict(vars(task.survey))
        fields["listed"] = dict(task.survey.listed) if task.is_over else {}
        if transfer := task.transfer:
            fields |= {"contents": transfer.contents, "bytes": transfer.size}
            fields |= {"done_contents": transfer.done_contents, "done_bytes": transfer.done_size}
        if task.order.action == "cached":
            pins = self.pinning.pins.items()
            related = ((n, p) for n, p in pins if names.overlaps(task.name, (n,)))
            fields["pins"] = {names.uri(name): _state_of(pin) for name, pin in related}
        is_accepted = not transfer or not (transfer.phase == "listing" or transfer.refusal)
        return Progress(
            router=self._tables.router,
            token=task.order.token,
            is_accepted=is_accepted and not (task.cause and not transfer),
            is_over=task.is_over,
            cause=task.cause[:1000],
            **fields,
        )


def _state_of(pin: Pin) -> PinState:
    transfer = pin.transfer
    cause = (transfer.refusal or transfer.cause)[:1000] if transfer else ""
    return PinState(
        bytes=pin.size, is_whole=bool(transfer and transfer.is_idle and not cause), cause=cause
    )
