"""Sums up the deliveries of simulated requests."""

import numpy as np
from numpy.typing import NDArray

from ndnweave.testbed.comparison.catalogue import Floats, Integers
from ndnweave.testbed.comparison.results import Window
from ndnweave.testbed.comparison.workload import RequestBatch
from ndnweave.testbed.simulation.deliveries import (
    COST,
    FAILED,
    ORIGIN,
    PER_BYTE,
    ROUND_TRIP,
    DeliveryTable,
    Legs,
)

_SHORTEST, _BINS_PER_DOUBLING, _BINS = 1e-9, 512, 32_768
"""Latencies are counted in bins, each 0.14% wider than the last."""


class Meter:
    """The sums of one phase."""

    def __init__(self, deliveries: DeliveryTable) -> None:
        self._deliveries = deliveries
        self._latencies = np.zeros(_BINS, np.int64)
        self._started: float | None = None
        self.totals: Floats = np.zeros(0)
        """Bytes for each delivery."""
        self.windows: list[Window] = []
        self.uncached_cost, self.failed = 0.0, 0

    def add(
        self, batch: RequestBatch, legs: Legs, payloads: Integers, fills: list[tuple[int, int]]
    ) -> None:
        uncached = self._deliveries.uncached(batch) if self.windows else None
        figures, (numbers, owners) = self._deliveries.figures, legs
        sizes = payloads if owners is None else payloads[owners]
        carried = np.bincount(numbers, sizes, len(figures))
        for number, size in fills:
            carried[number] += size
        self.totals = np.pad(self.totals, (0, len(carried) - len(self.totals))) + carried
        if uncached is None:
            return
        is_served = np.ones(len(payloads), bool)
        is_served[numbers == FAILED if owners is None else owners[numbers == FAILED]] = False
        self.failed += len(payloads) - (count := int(is_served.sum()))
        self.uncached_cost += float(figures[uncached, COST] @ (payloads * is_served))
        self._started = batch.times[0] if self._started is None else self._started
        window = self.windows[-1]
        cost, hits, origin = (carried @ figures[:, : ORIGIN + 1]).tolist()
        window.end = float(batch.times[-1] - self._started)
        window.requests += count
        window.delivered += int(payloads @ is_served)
        window.cost += cost
        window.hits += hits
        window.origin += origin
        if figures[:, ROUND_TRIP:].any():
            self._time(legs, payloads, is_served)
        else:
            self._latencies[0] += count

    def percentile(self, percent: int) -> float:
        counts = self._latencies.cumsum()
        found = int(counts.searchsorted(counts[-1] * percent / 100))
        return float(_SHORTEST * 2 ** (found / _BINS_PER_DOUBLING)) if found else 0.0

    def _time(self, legs: Legs, payloads: Integers, is_served: NDArray[np.bool_]) -> None:
        figures = self._deliveries.figures
        seconds, per_byte = figures[legs.numbers, ROUND_TRIP], figures[legs.numbers, PER_BYTE]
        if legs.owners is not None:
            seconds, each = np.bincount(legs.owners, seconds), per_byte
            np.maximum.at(per_byte := np.zeros(len(payloads)), legs.owners, each)
        seconds = (seconds + per_byte * payloads)[is_served]
        bins = np.log2(np.maximum(seconds, _SHORTEST) / _SHORTEST) * _BINS_PER_DOUBLING
        bins = np.minimum(bins.round(), _BINS - 1).astype(int)
        self._latencies += np.bincount(bins, minlength=_BINS)
