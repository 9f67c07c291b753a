"""The flow table's memory."""

import gc
import weakref

from ndnweave.router.tables.flows import DRAIN_SECONDS, FlowTable

from rig.memory import MemoryNetwork
from rig.scenarios import shrunk


def test_entries_that_have_drained_are_freed_with_no_garbage_collection():
    """A busy router makes a full collection only once its memory has doubled."""
    network, freed = MemoryNetwork(shrunk("butterfly")), []
    gc.disable()
    try:
        for name, router in network.routers.items():
            table = FlowTable(name)
            for specs in ([flow.spec for flow in router.tables.flows], []):
                list(table.install(specs, 0)), list(table.switch(0))
                freed += map(weakref.ref, table.active)
            list(table.expire(2 * DRAIN_SECONDS))
        assert [each() for each in freed] == [None] * max(len(freed), 5)
    finally:
        gc.enable()
