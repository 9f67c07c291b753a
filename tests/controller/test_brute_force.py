"""`exact` against trying every placement and every set of link loads."""

from itertools import product

import pytest

from ndnweave import plan

from rig.brute import options, tiny


@pytest.mark.parametrize("objective", ["shared", "independent"])
@pytest.mark.parametrize("seed", range(25))
def test_exact_equals_brute_force(seed, objective):
    scenario = tiny(seed)
    capacity = [router.cache for router in scenario.routers]
    pairs = product(*(options(scenario, content, objective) for content in scenario.contents))
    best = min(one[0] + two[0] for one, two in pairs if (one[1] + two[1] <= capacity).all())
    result = plan(scenario, solver="exact", objective=objective)
    assert (result.cost, result.lower_bound) == pytest.approx((best, best))
