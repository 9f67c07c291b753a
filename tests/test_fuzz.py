from random import Random

import pytest

pytest.importorskip("ndnweave.coding._gf256", reason="installed without a C compiler")

from rig.fuzz import TARGETS


@pytest.mark.parametrize("target", TARGETS)
def test_a_quick_seeded_run(target):
    refused = target(Random(0), 10_000)
    assert min(refused[True], refused[False]) > 20
