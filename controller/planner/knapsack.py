"""Filling caches. Each column of an array is one cache, and each row a content."""

import numpy as np

from ndnweave.controller.planner.arrays import Floats, Integers

_NEWTON_STEPS, _CLOSE = 12, 1e-3
"""A projection starts from the last prices, and need not be exact."""
_WHOLE = 1e-6
"""Within this of a whole number is whole."""


def most_earned(offers: Floats, amounts: Floats, space: Floats) -> float:
    """The fractional knapsack. `offers` are for each unit, of which there are `amounts`."""
    order = np.argsort(-offers, axis=0)
    offers, amounts = (np.take_along_axis(each, order, axis=0) for each in (offers, amounts))
    taken = np.clip(space - (amounts.cumsum(axis=0) - amounts), 0, amounts)
    return float((taken * np.maximum(offers, 0)).sum())


def projected(
    wanted: Floats, steps: Floats, most: Floats, sizes: Floats, space: Floats, prices: Floats
) -> tuple[Floats, Floats]:
    """`wanted` less `steps` times the least prices at which it fits; and those prices."""
    low, high = np.zeros(len(prices)), (wanted / steps).max(axis=0, initial=0)
    for count in range(_NEWTON_STEPS):
        shares = wanted - steps * prices
        is_free = (shares > 0) & (shares < most)
        excess = sizes @ np.clip(shares, 0, most, out=shares) - space
        if not (is_off := (abs(excess) > _CLOSE * space) & ((prices > 0) | (excess > 0))).any():
            break
        low, high = np.where(excess > 0, prices, low), np.where(excess < 0, prices, high)
        slope = sizes @ (steps * is_free)
        newton = prices + excess / np.maximum(slope, 1e-300)
        halved = np.where((low == 0) & (newton <= 0) & (count < 2), 0, (low + high) / 2)
        better = np.where((newton > low) & (newton < high), newton, halved)
        prices = np.where(is_off, better, prices)
    used = sizes @ shares
    return shares * np.minimum(1, space / np.where(used > 0, used, 1)), prices


def rounded(rows: Floats, sizes: Integers, room: Integers) -> Integers:
    """Rounded down, and then up by largest remainder as far as there is room."""
    whole = np.floor(rows + _WHOLE).astype(np.int64)
    is_over = sizes @ whole > room  # by a rounding error
    whole[:, is_over] = np.maximum(np.floor(rows[:, is_over] - 100 * _WHOLE), 0)
    remainders, room = rows - whole, room - sizes @ whole
    while (is_open := (remainders > _WHOLE) & (sizes[:, None] <= room)).any():
        some = np.flatnonzero(is_open.any(axis=1))
        order = some[np.argsort(-remainders[some], axis=0, kind="stable")]
        needs = sizes[order] * np.take_along_axis(is_open, order, axis=0)
        places, caches = np.nonzero((needs > 0) & (needs.cumsum(axis=0) <= room))
        taken = order[places, caches], caches
        whole[taken], remainders[taken] = whole[taken] + 1, 0
        np.subtract.at(room, caches, sizes[taken[0]])
    return whole
