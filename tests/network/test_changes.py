"""Plans, routes and the catalogue change while the network runs."""

import json
import logging
from dataclasses import replace
from random import Random

import pytest

from ndnweave.control.legacy import Catalogue
from ndnweave.control.messages import Placement, Presence, RouterPlan, Routing
from ndnweave.router.tables.flows import DRAIN_SECONDS
from ndnweave.scenario.model import Content, Demand, Link, Router, Scenario
from ndnweave.server.node import Server
from ndnweave.server.tree import News
from ndnweave.wire import names
from ndnweave.wire.packets import make_interest

from rig.memory import MemoryFile, MemoryNetwork
from rig.scenarios import line, shrunk
from rig.wires import Probe, feed, join


def two_contents():
    """Two islands' worth of demand: /far never touches the routers that /demo/f1 uses."""
    base = shrunk("three-caches")
    return replace(
        base,
        routers=(*base.routers, Router("x", 10_000), Router("y")),
        links=(*base.links, Link(("x", "y")), Link(("y", "s1"), 50)),
        contents=(*base.contents, Content("/far", ("y",), 20_000, 2)),
        demands=(*base.demands, Demand("x", "/far")),
    )


def test_no_fetch_fails_across_twenty_plan_changes_under_load():
    network = MemoryNetwork(shrunk("three-caches", chunk=400_000))
    network.weather.delay, rng = 0.02, Random(0)
    clients, plans = [], [network.placement.plan]

    def keep_fetching(now):
        for router in ("v1", "v4", "v6"):
            if sum(client.outcome is None for client in clients) < 6:
                clients.append(network.begin(router, "/demo/f1"))

    network.clock.every(0.1, keep_fetching, lambda: len(plans) <= 20)
    before = {demand.router for demand in network.scenario.demands}
    while len(plans) <= 20:
        # A different set of requesters each time, with every link and router working.
        askers = rng.sample(["v1", "v4", "v6", "v3", "v5"], rng.randint(1, 3))
        if set(askers) != before:
            before, demands = set(askers), tuple(Demand(router, "/demo/f1") for router in askers)
            network.follow(replace(network.scenario, demands=demands))
            network.clock.until(lambda: network.placement.plan != plans[-1])
            assert any(client.outcome is None for client in clients)
            plans.append(network.placement.plan)
            network.clock.run(0.3)
    network.finish(clients)
    assert max(client.longest_stall for client in clients) < 1


def test_a_plan_is_acknowledged_everywhere_before_any_router_switches():
    network = MemoryNetwork(shrunk("butterfly"))
    log, plan = network.broker.log, network.placement.plan
    plans = [(at, m) for at, m in enumerate(log) if isinstance(m, RouterPlan) and m.plan == plan]
    switch = min(at for at, message in plans if message.phase == "active")
    installs = {m.router: m.revision for _, m in plans if m.phase == "install" and m.flows}
    acknowledged = {m.router: m.plan_revision for m in log[:switch] if isinstance(m, Presence)}
    assert len(installs) == 6
    assert installs.items() <= acknowledged.items()


def test_a_new_plan_keeps_useful_rows_leaves_other_contents_alone_and_drains_the_old():
    network = MemoryNetwork(two_contents())
    network.round()
    (far,) = network.routers["x"].tables.flows
    before = network.placement.plan
    network.kill_router("v4")
    network.clock.until(lambda: network.placement.plan != before)
    assert len(list(network.routers["v2"].tables.flows)) == 2
    assert network.cached() == {c: {"/demo/f1": 1} for c in ("v2", "v3", "v5")} | {"x": {"/far": 1}}
    network.clock.run(DRAIN_SECONDS + 1)
    assert len(list(network.routers["v2"].tables.flows)) == 1
    assert list(network.routers["x"].tables.flows) == [far]


def star(costs):
    """An edge and a hub, with a server behind the hub at each of these costs."""
    servers = [f"s{index}" for index in range(len(costs))]
    return Scenario(
        "star",
        tuple(map(Router, ["edge", "hub", *servers])),
        (
            Link(("edge", "hub")),
            *(Link(("hub", s), c) for s, c in zip(servers, costs, strict=True)),
        ),
        (Content("/file", tuple(servers), 480_000, 12),),
        (),
    )


def test_non_popular_content_is_split_among_the_nearest_servers_and_its_route_expires():
    network = MemoryNetwork(star([1, 1, 1, 2]), period=1.0, threshold=0.99)
    network.controller.manager.planning.on_report = lambda report: None
    assert network.statuses()["edge"].flows == {}
    network.fetch("edge", "/file")
    shares = {(f"s{index}", "hub"): 160_000 for index in range(3)}
    assert network.tallies() == shares | {("hub", "edge"): 480_000}
    quotas = network.statuses()["hub"].flows["/file"]
    assert [(q.face, q.allowed, q.obtained) for q in quotas] == [(f"s{n}", 4, 20) for n in range(3)]
    network.clock.run(8)
    assert not any(status.flows for status in network.statuses().values())
    network.fetch("edge", "/file")


def test_unknown_names_never_reach_the_controller():
    network = MemoryNetwork(line("edge", "origin"))
    start, router = len(network.broker.log), network.routers["edge"]
    router.on_face_up(face := Probe(), network.clock.now)
    for index in range(5000):
        name = names.parse(f"/no/{index}") + names.METADATA
        feed(router, face, make_interest(name, b"1234", discover=True), network.clock.now)
    network.clock.run(0.5)
    assert len(face.take()) == 5000
    assert not any("/no/" in m.model_dump_json() for m in network.broker.log[start:])
    assert len(network.broker.log) - start < 5


def test_added_changed_and_removed_files():
    network = MemoryNetwork(line("edge", "origin", chunks=4, caches={"edge": 50_000}))
    network.fetch("edge", "/file")
    network.files |= {"/new": MemoryFile(b"new"), "/file": MemoryFile(b"x" * 100_000, 4, 1)}
    network.offer("origin", network.files)
    network.fetch("edge", "/new")
    network.fetch("edge", "/file")
    network.until_ready()
    network.fetch("edge", "/file")
    assert network.cached() == {"edge": {"/file": 2}}
    network.offer("origin", {})
    client = network.begin("edge", "/new")
    network.clock.until(lambda: client.outcome)
    assert "unknown name" in str(client.outcome)
    assert (network.cached(), network.retained(Catalogue).contents) == ({}, [])


def test_a_file_that_changes_in_mid_fetch_arrives_as_the_new_version():
    network = MemoryNetwork(line("edge", "origin", size=4_000_000, caches={"edge": 2_000_000}))
    network.weather.delay = 0.05
    client = network.begin("edge", "/file")
    network.clock.until(lambda: client.output.tell() > 500_000)
    network.files["/file"] = MemoryFile(Random(1).randbytes(4_000_000), modified=1)
    network.offer("origin", network.files)
    network.finish([client])


def test_servers_with_different_versions_never_mix():
    network = MemoryNetwork(star([1, 1, 5]))
    network.files["/file"] = MemoryFile(Random(1).randbytes(480_000), 12, modified=1)
    network.offer("s2", network.files)
    network.clock.run(1)
    assert network.fetch("edge", "/file").outcome.repairs == 0
    assert set(network.tallies()) == {("s2", "hub"), ("hub", "edge")}


def spoilt(network, change):
    tables = json.loads(network.broker.retained[RouterPlan.topic_for("v2")])
    tables |= {"revision": tables["revision"] + 1, "plan": "bad"}
    return json.dumps(change(tables) or tables).encode()


@pytest.mark.parametrize(
    ("change", "logged"),
    [
        (lambda plan: "junk", "malformed"),
        (lambda plan: plan.update(schema_version=2), "malformed"),
        (lambda plan: plan.update(capacity=1), "larger than the cache"),
        (lambda plan: plan["flows"][0].update(gevs=["00"]), "GEVs do not match"),
        (lambda plan: plan["flows"][0].update(make=[]), "no source"),
        (lambda plan: plan["flows"][0].update(content="no slash"), "must start with"),
        (lambda plan: plan.update(revision=1, flows=[]), "stale"),
        (lambda plan: plan.update(router="v3", flows=[]), "meant for"),
    ],
)
def test_a_bad_control_message_is_logged_and_changes_nothing(caplog, change, logged):
    network = MemoryNetwork(shrunk("three-caches"))
    network.round()
    before = network.cached()
    with caplog.at_level(logging.WARNING):
        network.broker.inject(RouterPlan.topic_for("v2"), spoilt(network, change))
        network.clock.run(0.1)
    assert logged in caplog.text
    assert (network.cached(), network.round()) == (before, pytest.approx(6 * 0.08))


def test_the_controller_ignores_junk_and_stale_presence(caplog):
    network = MemoryNetwork(shrunk("three-caches"))
    first = next(m for m in network.broker.log if isinstance(m, Presence) and m.router == "v2")
    start = len(network.broker.log)
    for topic in (first.topic, "servers/x/offer", "routers/v2/report", Placement.TOPIC):
        network.broker.inject(topic, b"\xff{")
    network.broker.inject(first.topic, first.model_dump_json().encode())
    network.broker.publish(Presence(router="v2", session=1, alive=False))
    network.broker.publish(Presence(router="stranger", session=1))
    network.clock.run(2)
    assert [caplog.text.count(word) for word in ("malformed", "stale", "stranger")] == [4, 2, 1]
    assert not any(isinstance(m, Routing | RouterPlan) for m in network.broker.log[start:])


def test_a_router_that_heard_from_a_faster_clock_is_still_configured():
    network = MemoryNetwork(shrunk("three-caches"))
    plan = network.retained(RouterPlan, "v1")
    network.broker.publish(plan.model_copy(update={"revision": plan.revision * 2, "flows": []}))
    network.until_ready()
    network.round()
    assert network.round() == pytest.approx(6 * 0.08)


def test_of_two_servers_at_one_router_the_later_version_wins():
    network = MemoryNetwork(line("edge", "origin", demand=False))
    network.files["/file"] = MemoryFile(b"new", modified=1)
    network.offer("origin", network.files)
    network.clock.run(1)
    stale = Server("a stale one", [b""], network.rng)
    stale.update(News({names.parse("/file"): MemoryFile(b"old")}), network.clock.now)
    network.clock.every(0.1, stale.tick)
    join(network.clock, stale, network.routers["origin"], network.local_weather)
    network.broker.connect(stale.announcer)
    network.clock.run(1)
    assert network.fetch("edge", "/file").output.getvalue() == b"new"


def test_a_presence_from_the_future_locks_no_router_out():
    network = MemoryNetwork(line("edge", "origin"))
    presence = network.retained(Presence, "edge")
    network.broker.publish(
        presence.model_copy(update={"session": presence.session * 2, "links": []})
    )
    network.clock.run(30)
    network.until_ready()
    assert network.round() == pytest.approx(0.1, rel=1e-3)


def test_an_unsound_retained_plan_is_not_inherited(caplog):
    network = MemoryNetwork(shrunk("three-caches"))
    network.kill_controller()
    tables = json.loads(network.broker.retained[Placement.TOPIC])
    tables["contents"]["/demo/f1"]["gevs"]["v2"] = ["00"]
    network.broker.inject(Placement.TOPIC, json.dumps(tables).encode(), retain=True)
    network.start_controller()
    network.until_ready()
    assert "one byte for each chunk" in caplog.text
    assert network.placement.cost == pytest.approx(6 * 0.08)
