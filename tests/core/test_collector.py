"""When a daemon's garbage is collected."""

import gc
import sys
import weakref
from collections import deque

import pytest

from ndnweave.daemon.collector import Collector


class Cycle:
    def __init__(self):
        self.itself = self


@pytest.fixture
def collector():
    before = gc.get_threshold()
    gc.collect()
    yield Collector()
    gc.set_threshold(*before)


def test_objects_that_replace_others_do_not_pile_up_among_the_young(collector):
    held = deque(([] for _ in range(20_000)), maxlen=20_000)
    collector.tick(0)
    held.extend([] for _ in range(20_000))
    assert len(gc.get_objects(0)) >= 20_000
    collector.tick(0.1)
    assert len(gc.get_objects(0)) + len(gc.get_objects(1)) < 100


def test_old_garbage_stays_while_memory_grows_a_little_and_goes_once_it_has_grown_much(collector):
    old, held = Cycle(), [[] for _ in range(100_000)]
    collector.tick(0)
    seen = weakref.ref(old)
    del old
    collector.tick(10)
    assert seen()
    held += (object() for _ in range(max(sys.getallocatedblocks(), 2_000_000)))
    collector.tick(20)
    assert not seen()
