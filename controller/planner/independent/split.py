"""The split of each cache between planned rows and on-path caching.

A row is planned where it saves more than the last unplanned bytes of its cache are measured to.
"""

import heapq
from collections.abc import Mapping

import numpy as np

from ndnweave.caching.on_path import SLICES
from ndnweave.controller.planner import protection
from ndnweave.controller.planner.arrays import Floats, Integers
from ndnweave.controller.planner.independent.placing import margin, next_savings
from ndnweave.controller.planner.problem import Problem

_LEAST_PRICE = 0.3
"""Of a cache's mean. Its last slices have too few hits to show that they save nothing."""


class Room:
    """What unplanned room saves at each router."""

    def __init__(self, problem: Problem, capacity: Integers, savings: Mapping[str, Floats]) -> None:
        """`savings` are for equal slices of each capacity, the first to be used first."""
        self._capacity = capacity
        self._width = np.maximum(capacity, 1) / SLICES
        self._prices = np.zeros((len(capacity), SLICES))
        for at, router in enumerate(problem.routers):
            if router in savings:
                from scipy.optimize import isotonic_regression  # slow to import

                falling = isotonic_regression(savings[router], increasing=False).x
                floored = np.maximum(falling, falling.mean() * _LEAST_PRICE)
                self._prices[at] = floored / self._width[at] * 1e6

    def price(self, planned: Integers) -> Floats:
        """For each megabyte, of the last unplanned room beside so many planned bytes."""
        last = ((self._capacity - planned) / self._width).astype(np.int64).clip(0, SLICES - 1)
        prices: Floats = self._prices[np.arange(len(last)), last]
        return prices

    def saving(self, planned: Integers) -> Floats:
        """Of all the room beside so many planned bytes."""
        shares = ((self._capacity - planned) / self._width)[:, None] - np.arange(SLICES)
        saved: Floats = (shares.clip(0, 1) * self._prices).sum(axis=1) * self._width / 1e6
        return saved

    def unprofitable(self) -> Integers:
        """The capacity of each cache that saves nothing unplanned."""
        free: Integers = self._capacity * ~self._prices.any(axis=1)
        return free

    def within_slice(self, router: int, size: int) -> int:
        """How many chunks can be added or taken before a price changes much."""
        return max(1, int(self._width[router] / size / 4))


class Split:
    """Adds and removes planned rows, until each pays for the room that it takes."""

    def __init__(self, problem: Problem, room: Room, doubts: Floats) -> None:
        """A row comes only if it pays at its content's rate less the doubt, which is a share of
        the rate. It goes only if it does not at that much more. So noise moves little."""
        self._problem, self._room = problem, room
        self._low, self._high = np.maximum(1 - doubts, 0), 1 + np.minimum(doubts, 1)

    def adjusted(self, placement: Integers) -> Integers:
        placement = placement.copy()
        self._trim(placement)
        self._grow(placement)
        return placement

    def _trim(self, placement: Integers) -> None:
        """Losses only grow, so one that is still the least when worked out again is the least."""
        problem = self._problem
        used = problem.chunk_bytes @ placement
        prices = self._room.price(used)
        waiting = [
            (losses[router] / prices[router], number, router)
            for number in np.flatnonzero(placement[:, prices > 0].any(axis=1)).tolist()
            for losses in [self._losses(number, placement)[0]]
            for router in np.flatnonzero((placement[number] > 0) & (losses < prices)).tolist()
        ]
        heapq.heapify(waiting)
        while waiting:
            _, number, router = heapq.heappop(waiting)
            losses, alike = self._losses(number, placement)
            loss, size = losses[router], problem.chunk_bytes[number]
            if loss >= (price := self._room.price(used - size)[router]):
                continue
            if not waiting or loss / price <= waiting[0][0]:
                most = self._room.within_slice(router, size)
                rows = min(alike, most, placement[number, router])
                while rows and not self._may_lose(number, placement[number], router, rows):
                    rows //= 2
                if not rows:
                    continue
                placement[number, router] -= rows
                used[router] -= rows * size
            if placement[number, router]:
                heapq.heappush(waiting, (loss / price, number, router))

    def _grow(self, placement: Integers) -> None:
        problem = self._problem
        used = problem.chunk_bytes @ placement
        gains, prices = np.zeros(len(placement)), self._room.price(used + 1)
        for batch, savings in next_savings(problem, placement):
            fits = problem.chunk_bytes[batch, None] <= problem.capacity - used
            gains[batch] = ((savings * self._low[batch, None] - prices) * fits).max(axis=1)
        waiting = [(-gain, number) for number, gain in enumerate(gains.tolist()) if gain > 0]
        heapq.heapify(waiting)
        while waiting:
            number = heapq.heappop(waiting)[1]
            size = problem.chunk_bytes[number]
            if not (fitting := (problem.capacity - used) // size).any():
                continue
            savings, alike = margin(problem, number, placement[number])
            gains = (savings * self._low[number] - self._room.price(used + size)) * (fitting > 0)
            if (gain := gains[router := gains.argmax()]) <= 0:
                continue
            if not waiting or gain >= -waiting[0][0]:
                most = self._room.within_slice(int(router), size)
                rows = min(alike, most, fitting[router])
                placement[number, router] += rows
                used[router] += rows * size
            heapq.heappush(waiting, (-gain, number))

    def _may_lose(self, number: int, placement: Integers, router: int, rows: int) -> bool:
        if (protect := self._problem.protect[number]) < 0:
            return True
        left = placement.copy()
        left[router] -= rows
        return bool(protection.losses(left, self._problem.chunks[number]) >= protect)

    def _losses(self, number: int, placement: Integers) -> tuple[Floats, int]:
        losses, alike = margin(self._problem, number, placement[number], is_loss=True)
        return losses * self._high[number], alike
