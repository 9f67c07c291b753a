"""A domain's side as a lessor: the share of each of its caches that each domain gets.

In each round, shares move towards whoever puts the highest price on them. Rounds are trials, in
which no chunk moves. The cheapest becomes the leases, if it saves enough over those in force.
"""

from collections.abc import Mapping

import numpy as np

from ndnweave.control.domains import Bid, Bytes, Need
from ndnweave.controller.planner.arrays import Floats

ROUNDS = 20
MARGIN = 0.01
_MOST_STEP, _FRESH = 3.0, 0.2
"""The factor by which a share can change in a round, and how much of each cache is dealt anew."""
_STRIDES = 1.25, 0.5
"""A share that goes on moving one way speeds up, and one that turns round slows down."""

Leases = dict[str, Bytes]


class Auction:
    def __init__(
        self, capacity: Mapping[str, int], needs: Mapping[str, Need], before: Leases
    ) -> None:
        """A domain that has leases and no need is silent, and keeps them."""
        self._routers, self._domains = list(capacity), sorted(needs)
        self._silent = {
            d: {r: min(n, capacity[r]) for r, n in held.items() if r in capacity}
            for d, held in before.items()
            if d not in needs
        }
        taken = sum((self._vector(held) for held in self._silent.values()), np.zeros(len(capacity)))
        self._room = np.maximum(self._vector(capacity) - taken, 0)
        self._grains = np.array([max(1, needs[domain].grain) for domain in self._domains])
        self._floors = np.array([self._vector(needs[domain].floors) for domain in self._domains])
        self._floors *= np.minimum(1, self._room / np.maximum(self._floors.sum(axis=0), 1))
        weights = np.array([needs[domain].weight for domain in self._domains]) ** 0.5
        self._even = np.outer(weights / (weights.sum() or 1), self._room)
        held = np.array([self._vector(before.get(domain, {})) for domain in self._domains])
        is_sound = (
            (held.sum(axis=0) <= self._room) & (held >= self._floors).all(axis=0) & held.any(axis=0)
        )
        self._in_force = np.where(is_sound, held, self._whole(self._within(self._even)))
        self._is_new = not before
        self._trials = [self._in_force]
        self._ways, self._strides = np.zeros(held.shape), np.ones(held.shape)

    @property
    def round(self) -> int:
        return len(self._trials) - 1

    def trial(self) -> Leases:
        return self._named(self._trials[-1])

    def on_bids(self, bids: Mapping[str, Bid]) -> None:
        """For the latest trial."""
        shares = self._trials[-1]
        if not self.round:
            shares = (1 - _FRESH) * shares + _FRESH * self._even
        prices = np.array(
            [self._vector(bids[d].prices if d in bids else {}) for d in self._domains]
        )
        mean = (prices * shares).sum(axis=0) / np.maximum(shares.sum(axis=0), 1)
        ratios = np.where(
            mean > 0, prices / np.maximum(mean, 1e-300), 1 + _MOST_STEP * (prices > 0)
        )
        ways = np.log(ratios.clip(1 / _MOST_STEP, _MOST_STEP))
        self._strides *= np.select([ways * self._ways > 0, ways * self._ways < 0], _STRIDES, 1)
        steps, self._ways = np.exp(ways * self._strides).clip(1 / _MOST_STEP, _MOST_STEP), ways
        self._trials.append(self._within(shares * steps))

    def outcome(self, bids: Mapping[str, Bid]) -> Leases:
        """All lessors have the same bids, so they choose the same round."""
        totals = np.sum([bid.costs[:ROUNDS] for bid in bids.values()], axis=0)
        best = int(totals.argmin())
        is_worth = self._is_new or totals[best] < (1 - MARGIN) * totals[0]
        return self._named(self._whole(self._trials[best]) if is_worth else self._in_force)

    def _vector(self, values: Mapping[str, float]) -> Floats:
        return np.array([values.get(router, 0) for router in self._routers], np.float64)

    def _named(self, shares: Floats) -> Leases:
        return self._silent | {
            domain: {
                r: int(size)
                for r, size in zip(self._routers, row.tolist(), strict=True)
                if size >= 1
            }
            for domain, row in zip(self._domains, shares, strict=True)
        }

    def _within(self, wanted: Floats) -> Floats:
        """Scaled to fill each cache, with no domain below its floor."""
        wanted = wanted * self._room / np.maximum(wanted.sum(axis=0), 1e-300)
        above, spare = np.maximum(wanted - self._floors, 0), self._room - self._floors.sum(axis=0)
        shares: Floats = self._floors + above * spare / np.maximum(above.sum(axis=0), 1e-300)
        return shares

    def _whole(self, shares: Floats) -> Floats:
        """In whole chunks, by the largest remainder. The rest goes to the largest share."""
        grains = self._grains[:, None]
        whole: Floats = np.maximum(
            np.floor(shares / grains + 1e-9) * grains, np.floor(self._floors)
        )
        left, each = self._room - whole.sum(axis=0), np.arange(len(self._routers))
        for domains in np.argsort((whole - shares) / grains, axis=0, kind="stable"):
            more = self._grains[domains] * (
                (self._grains[domains] <= left) & (shares[domains, each] > 0)
            )
            whole[domains, each] += more
            left -= more
        whole[shares.argmax(axis=0), each] += left
        return whole
