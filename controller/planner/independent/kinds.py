"""Kinds of content: what is priced, in place of the contents themselves.

Contents with the same servers and the same shares of their requests at each router differ only in
heat, their total rate. Those of about the same heat form a band, for which two kinds stand: its
coldest and its hottest content, in amounts that keep the band's size and traffic. At any prices
a content's least cost is concave in its heat, so a bound for the kinds holds for the contents.
"""

import numpy as np

from ndnweave.controller.planner.arrays import alike, mixed, spans
from ndnweave.controller.planner.problem import Problem

_BAND_RATIOS, _MANY_BANDS = (1.1, 1.25), 20_000
"""Of a band's hottest content to its coldest. The wider is for when the other leaves many."""
_SMALLEST_BAND = 16
"""Rounding a band splits some of its contents, which matters if it has few."""
_SHARE_BITS = np.uint64(28)
"""Dropped from each share, so that rounding errors part no contents. That only lowers a bound."""


class Kinds:
    """The kinds of a problem's contents and their demands, in arrays."""

    def __init__(self, problem: Problem) -> None:
        heat = np.add.reduceat(problem.rates, problem.starts[:-1])
        shares = problem.rates / problem.each_demand(np.where(heat > 0, heat, 1))
        bits = shares.view(np.uint64)
        bits >>= _SHARE_BITS
        hashes = mixed(bits << np.uint64(24) | problem.askers.astype(np.uint64))
        tastes = np.add.reduceat(hashes, problem.starts[:-1])
        del hashes  # it is as large as the demand
        bits <<= _SHARE_BITS
        too_small = np.searchsorted(np.sort(problem.capacity), problem.chunk_bytes)
        for ratio in _BAND_RATIOS:
            level = np.log(np.maximum(heat, 1e-300)) // np.log(ratio)
            _, band = alike(tastes, problem.served_by, too_small, level.astype(np.int64))
            alone = np.bincount(band)[band] < _SMALLEST_BAND
            band[alone] = len(band) + np.flatnonzero(alone)
            _, examples, band = np.unique(band, return_index=True, return_inverse=True)
            if len(examples) <= _MANY_BANDS:
                break
        self.content_band, self.content_heat = band, heat

        megabytes = problem.chunks * (problem.chunk_bytes / 1e6)
        coldest, hottest = heat[examples], heat[examples]
        np.minimum.at(coldest, band, heat)
        np.maximum.at(hottest, band, heat)
        width = np.where(hottest > coldest, hottest - coldest, 1)
        hot_share = (heat - coldest[band]) / width[band]
        parts = [np.bincount(band, megabytes * share) for share in (1 - hot_share, hot_share)]
        amounts = np.concatenate(parts)
        heats = np.concatenate([coldest, hottest])
        kept = np.flatnonzero(amounts)
        kept = kept[np.argsort(-heats[kept], kind="stable")]
        self.band = kept % len(examples)
        self.megabytes, self.heat = amounts[kept], heats[kept]
        """The hottest kind comes first."""

        differs = problem.chunks != problem.chunks[examples][band]
        other_m = np.bincount(band[differs], None, len(examples))
        self.has_one_m = other_m[self.band] == 0
        """Whether all its contents have the same number of chunks."""
        self.examples = examples = examples[self.band]
        """One content of each kind."""
        self.fits = problem.chunk_bytes[examples, None] <= problem.capacity
        """Kind by router: whether the cache could hold one chunk."""
        demands, self.starts = spans(problem.starts, examples)
        self.askers = problem.askers[demands].astype(np.int64)
        self.rates = shares[demands] * np.repeat(self.heat, np.diff(self.starts))
        homes = np.repeat(problem.served_by[examples], np.diff(self.starts))
        self.servers = problem.nearest_server[homes, self.askers]
        """The nearest to each demand."""

    def __len__(self) -> int:
        return len(self.heat)
