"""The definitions of the baselines."""

from collections import Counter
from random import Random

import pytest

from ndnweave.caching import eviction
from ndnweave.caching.eviction import POLICIES, Cache
from ndnweave.caching.strategies import STRATEGIES, Hop, chances_of

PATH = [
    Hop("a", 100, 0.1),
    Hop("b", 0, 0.9),
    Hop("c", 200, 0.5),
    Hop("d", 100, 0.2),
    Hop("s", 100, 1),
]


@pytest.mark.parametrize(
    ("name", "chances"),
    [
        ("none", [0, 0, 0, 0]),
        ("lce", [1, 0, 1, 1]),
        ("lcd", [0, 0, 0, 1]),
        ("edge", [1, 0, 0, 0]),
        ("cl4m", [0, 0, 1, 0]),
        ("probcache", [0.1 * 0.75**4, 0, 0.2 * 0.5**4, 0.5 * 0.25**4]),
    ],
)
def test_who_keeps_a_copy(name, chances):
    assert chances_of(STRATEGIES[name](), PATH) == pytest.approx(chances)
    assert chances_of(STRATEGIES[name](), PATH[-1:]) == []


def after(policy, slots, keys):
    cache = Cache(slots, POLICIES[policy](slots))
    for key in keys:
        if not cache.look_up(key):
            cache.insert(key, 1)
    return set(cache.held)


@pytest.mark.parametrize(
    ("policy", "held"), [("fifo", "cd"), ("lru", "ad"), ("lfu", "ab"), ("s3fifo", "ad")]
)
def test_what_stays(policy, held):
    assert after(policy, 2, "abbaacad" if policy != "fifo" else "abacd") == set(held)


@pytest.mark.parametrize(("policy", "survives"), [("lru", False), ("lfu", True), ("s3fifo", True)])
def test_a_scan(policy, survives):
    hot = set(range(50))
    assert (hot <= after(policy, 100, [*hot, *hot, *hot, *range(1000, 2000)])) == survives


def test_s3fifo_keeps_what_comes_back_soon_after_its_eviction():
    assert "x" in after("s3fifo", 10, ["x", *range(10), "x", *range(100, 200)])
    assert "x" not in after("s3fifo", 10, ["x", *range(30), "x", *range(100, 200)])


def test_lfu_holds_the_most_wanted_with_a_bounded_history(monkeypatch):
    monkeypatch.setattr(eviction, "_LEAST_HISTORY", 200)
    keys = Random(0).choices(range(5000), [1 / n**1.2 for n in range(1, 5001)], k=20_000)
    cache = Cache(5, POLICIES["lfu"](5))
    for key in keys:
        if not cache.look_up(key):
            cache.insert(key, 1)
    assert set(cache.held) == set(dict(Counter(keys).most_common(5)))
    assert len(cache.policy._counts) <= 200


@pytest.mark.parametrize("policy", POLICIES)
def test_unequal_contents_never_overfill_a_cache(policy):
    cache, rng = Cache(1000, POLICIES[policy](1000)), Random(0)
    sizes = [int(rng.lognormvariate(4, 2)) for _ in range(100)]
    for key in rng.choices(range(100), k=5000):
        if not cache.look_up(key):
            cache.insert(key, sizes[key])
        assert sum(cache.held.values()) == 1000 - cache.room <= 1000
    assert cache.held
