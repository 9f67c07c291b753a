"""A domain's side as a lessor: the share of each of its caches that each domain gets.

In each round, shares move towards whoever puts the highest price on them. Rounds are trials, in
which no chunk moves. The cheapest becomes the leases, if it saves enough over those in force.
"""

from collections.abc import Mapping

import numpy as np

from ndnweave.control.domains import Bid, Bytes, Need
from ndnweave.controller.planner.arrays import Floats

ROUNDS = 20
"""Enough for prices to settle, in a few seconds of messages."""
MARGIN = 0.01
"""The share of the cost that new leases must save, since they move chunks."""
_MOST_STEP, _FRESH = 3.0, 0.2
"""The factor by which a share can change in a round, and how much of each cache is dealt anew."""
_STRIDES = 1.25, 0.5
"""A share that goes on moving one way speeds up, and one that turns round slows down."""

Leases = dict[str, Bytes]


class Auction:
    """One epoch's trials of how to share out this domain's caches."""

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
        fits = (held.sum(axis=0) <= self._room) & (held >= self._floors).all(axis=0)
        is_sound = fits & held.any(axis=0)
        grown = self._room - held.sum(axis=0)  # what nobody has goes to the largest share
        held[held.argmax(axis=0), np.arange(len(self._routers))] += grown
        self._in_force = np.where(is_sound, held, self._whole(self._within(self._even)))
        self._is_new = not before
        self._trials = [self._in_force]
        self._slopes, self._strides = np.zeros(held.shape), np.ones(held.shape)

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
        offered = (bids[domain].prices if domain in bids else {} for domain in self._domains)
        prices = np.array(list(map(self._vector, offered)))
        mean = (prices * shares).sum(axis=0) / np.maximum(shares.sum(axis=0), 1)
        unshared = 1 + _MOST_STEP * (prices > 0)
        ratios = np.where(mean > 0, prices / np.maximum(mean, 1e-300), unshared)
        slopes = np.log(ratios.clip(1 / _MOST_STEP, _MOST_STEP))
        turns, self._slopes = slopes * self._slopes, slopes
        self._strides *= np.select([turns > 0, turns < 0], _STRIDES, 1)
        steps = np.exp(slopes * self._strides).clip(1 / _MOST_STEP, _MOST_STEP)
        self._trials.append(self._within(shares * steps))

    def outcome(self, bids: Mapping[str, Bid]) -> Leases:
        """All lessors have the same bids, so they choose the same round."""
        totals = np.sum([bid.costs[:ROUNDS] for bid in bids.values()], axis=0)
        best = int(totals.argmin())
        pays = self._is_new or totals[best] < (1 - MARGIN) * totals[0]
        return self._named(self._whole(self._trials[best]) if pays else self._in_force)

    def _vector(self, values: Mapping[str, float]) -> Floats:
        return np.array([values.get(router, 0) for router in self._routers], np.float64)

    def _named(self, shares: Floats) -> Leases:
        return self._silent | {
            domain: {r: int(n) for r, n in zip(self._routers, row.tolist(), strict=True) if n >= 1}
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
        floored = np.floor(shares / grains + 1e-9) * grains
        whole: Floats = np.maximum(floored, np.floor(self._floors))
        left, each = self._room - whole.sum(axis=0), np.arange(len(self._routers))
        for domains in np.argsort((whole - shares) / grains, axis=0, kind="stable"):
            grain = self._grains[domains]
            more = grain * ((grain <= left) & (shares[domains, each] > 0))
            whole[domains, each] += more
            left -= more
        whole[shares.argmax(axis=0), each] += left
        return whole
