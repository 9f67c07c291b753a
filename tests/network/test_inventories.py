"""The synced table of a cache's rows, and what a router says of them."""

from dataclasses import replace
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ndnweave.control.fields import split_version
from ndnweave.control.legacy import Inventory
from ndnweave.control.messages import RowChanges
from ndnweave.control.status import _summary
from ndnweave.control.sync import Page, Primary, Replica
from ndnweave.scenario.model import Content

from rig.memory import MemoryNetwork
from rig.scenarios import line
from rig.survival import kill_servers, mesh, protected, until_protected

STEPS = st.sampled_from(["set", "delete", "send", "send", "lose", "reconnect"])


@given(st.lists(st.tuples(STEPS, st.sampled_from("abcdefg")), max_size=60))
def test_a_replica_ends_equal_whatever_was_lost_and_never_drops_a_live_key(steps):
    table, replica, now, session = {}, Replica(), 0.0, 1
    primary = Primary(table.keys, 2)
    primary.start_snapshot()
    for value, (step, key) in enumerate([*steps, *[("send", "")] * 20]):
        now += 61
        if step in ("set", "delete"):
            table.update({key: value}) if step == "set" else table.pop(key, None)
            primary.on_changes([key])
            continue
        session += step == "reconnect"
        if step == "reconnect" or replica.should_ask(now):
            primary.start_snapshot()
        for keys, header in primary.pages(now, 1, is_urgent=True):
            before = replica.entries.keys() & table.keys() - primary.backlog.keys()
            if step != "lose":
                replica.apply(Page(session=session, **header), {k: table.get(k) for k in keys})
            assert before <= replica.entries.keys()
    assert (replica.entries, replica.is_whole) == (table, True)


def caching(count, **settings):
    contents = tuple(Content(f"/d/{n}", ("origin",), 10) for n in range(count))
    scenario = replace(line("edge", "origin", caches={"edge": 10**6}, demand=False), **settings)
    network = MemoryNetwork(replace(scenario, contents=contents))
    network.follow(scenario := replace(scenario, contents=()))
    network.finish([network.begin("edge", content.name) for content in contents])
    network.clock.run(25)
    return network


def mirrored(network, router):
    entries = network.controller._network.inventories.live()[router].table.entries
    return {split_version(key)[0] for key in entries}


@pytest.mark.parametrize("protect", [None, 0])
def test_no_periodic_message_grows_with_what_is_held(protect):
    def idle_bytes(count):
        network = caching(count, protect=protect)
        assert (mirrored(network, "edge"), network.state.protected) == (network.files.keys(), True)
        network.broker.log.clear()
        network.clock.run(30)
        return sum(len(message.model_dump_json()) for message in network.broker.log)

    assert idle_bytes(300) == pytest.approx(idle_bytes(30), rel=0.02)


def test_status_has_true_totals_and_a_new_controller_gets_every_row_in_pages():
    network = caching(1_100)
    status = network.statuses()["edge"]
    assert (len(status.cached), status.cached_contents, status.cached_chunks) == (1000, 1100, 1100)
    shown = _summary(status.model_dump() | {"alive": True, "hit_ratio": 0})
    assert shown[-1].endswith(", and 1,092 more")
    network.kill_controller()
    network.broker.log.clear()
    network.start_controller()
    network.until_ready()
    pages = [
        len(m.contents) for m in network.broker.log if isinstance(m, RowChanges) and m.contents
    ]
    assert (pages, mirrored(network, "edge")) == ([500, 500, 100], network.files.keys())


def test_a_lost_page_is_noticed_and_made_good():
    network, inject = (network := caching(5)), network.broker.inject
    network.broker.inject = lambda topic, *rest: (
        topic == "routers/edge/changes" or inject(topic, *rest)
    )
    del network.files["/d/0"]
    network.offer("origin", network.files)
    network.clock.run(6)
    assert "/d/0" in mirrored(network, "edge")
    del network.broker.inject
    network.clock.run(6)
    assert mirrored(network, "edge") == network.files.keys()


def test_under_the_acl_of_release_02_protection_heals_and_the_cause_is_logged(caplog):
    network = MemoryNetwork(mesh(8, cache=400_000), start=False, objective="independent")
    inject, refused = network.broker.inject, ("changes", "resend")
    network.broker.inject = lambda topic, *rest: (
        (topic.startswith("routers/") and topic.endswith(refused)) or inject(topic, *rest)
    )
    network.start_controller()
    for router in network.scenario.routers:
        network.start_router(router.name)
    network.start_server("r0")
    network.until_ready()
    kill_servers(until_protected(network))
    for victim in Random(0).sample(sorted(network.cached()), 3):
        network.kill_router(victim)
        until_protected(network)
    network.clock.run(10)
    assert "allow it and 'resend' in the broker's ACL" in caplog.text
    network.fetch("r0", "/d/f0")


def test_the_whole_inventory_is_still_published():
    network = protected(mesh())
    listed = {r: network.retained(Inventory, r).contents for r in network.routers}
    rows = {r: int(held["/d/f0"].rows, 16).bit_count() for r, held in listed.items() if held}
    assert rows == network.placement.contents["/d/f0"].placement
