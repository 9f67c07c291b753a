"""Several controllers, standbys, and scenarios that change."""

from dataclasses import replace
from random import Random

import pytest

from ndnweave import BadInput, load_scenario, plan
from ndnweave.control.domains import DomainPresence, Flows, Market, Members
from ndnweave.control.messages import Drop, RouterPlan, Routing
from ndnweave.control.observer import Observer
from ndnweave.scenario.model import Demand, Link, Router

from rig.cases import saved
from rig.memory import MemoryNetwork
from rig.rounds import rounds
from rig.survival import kill_servers, mesh, protected, until_protected


def generated(folder, topology="abilene", domains=3, count=24, **more):
    tables = {
        "topology": f"sndlib/{topology}",
        "cache": "5%",
        "catalogue": {"count": count, "size": 800, "chunks": 8},
        "demand": {"zipf": 0.8, "per_router": 5},
        "domains": domains,
    }
    return load_scenario(saved(folder, tables | more))


def in_domains(scenario, count):
    routers = (replace(r, domain=f"d{at % count}") for at, r in enumerate(scenario.routers))
    return replace(scenario, routers=tuple(routers))


def rows(network):
    return {
        name: content.gevs for name, content in network.placement.contents.items() if content.gevs
    }


def moved_since(network, start, before):
    """Whether any router has been told other rows than it had."""
    sent = (m for m in network.broker.log[start:] if isinstance(m, RouterPlan))
    return any(
        {flow.content: flow.gevs for flow in message.flows if flow.gevs}
        != {name: gevs[message.router] for name, gevs in before.items() if message.router in gevs}
        for message in sent
    )


def under_load(network, seconds, routers=None):
    """Fetches all the while, none of which may fail."""
    demands = [d for d in network.scenario.demands if routers is None or d.router in routers]
    clients = []
    for demand in network.rng.choices(demands, [d.rate for d in demands], k=int(20 * seconds)):
        clients.append(network.begin(demand.router, demand.content))
        network.clock.run(0.05)
    network.finish(clients)


def freeze(network, controller):
    """Returns the function that lets it go on."""
    held = []
    network.controllers.remove(controller)
    controller.receive = lambda topic, payload, now: held.append((topic, payload))

    def thaw():
        del controller.receive
        network.controllers.append(controller)
        controller.tick(network.clock.now)
        for message in held:
            controller.receive(*message, network.clock.now)

    return thaw


@pytest.mark.parametrize("objective", rounds(["shared", "independent"], 1))
def test_the_joint_plan_is_nearly_as_cheap_and_the_links_carry_it(tmp_path, objective):
    catalogue = {"count": 200, "size": 160, "chunks": 16}
    scenario = generated(tmp_path, "geant", cache="1%", catalogue=catalogue)
    network = MemoryNetwork(scenario, objective=objective)
    assert network.placement.cost <= 1.03 * plan(scenario, objective=objective).cost
    network.round()
    if objective == "shared":
        assert network.round() == pytest.approx(network.placement.cost)
    assert all(s.cached_bytes <= s.capacity for s in network.statuses().values())


def test_a_controller_hears_and_configures_only_its_own_routers(tmp_path):
    network = MemoryNetwork(scenario := generated(tmp_path))
    for domain, controller in zip(scenario.domains, network.controllers, strict=True):
        topics = set(controller.subscriptions) - {"routers/+/pins"}  # any domain's orphans stay
        heard = {t.split("/")[1] for t in topics if t.startswith("routers/")}
        assert heard == {router.name for router in scenario.routers if router.domain == domain}
    network.kill_controller(network.controllers[0])
    start, victim = len(network.broker.log), next(r for r in scenario.routers if r.domain == "d2")
    network.kill_router(victim.name)
    network.clock.run(5)
    told = {m.router for m in network.broker.log[start:] if isinstance(m, Routing | RouterPlan)}
    assert told
    assert all(router.domain != "d1" for router in scenario.routers if router.name in told)


@pytest.mark.parametrize("objective", ["shared", "independent"])
@pytest.mark.exhaustive
def test_under_steady_learned_demand_the_leases_settle_and_no_chunk_moves(objective):
    scenario = in_domains(mesh(5, None, cache=800, size=800, files=4), 3)
    contents = (replace(c, servers=(f"r{at % 2}",)) for at, c in enumerate(scenario.contents))
    scenario = replace(scenario, contents=tuple(contents))
    network, rng = (
        MemoryNetwork(scenario, cold=True, period=1.0, objective=objective, plan_only=True),
        Random(0),
    )

    def requests(seconds):
        clients = []
        for number in rng.choices(range(4), [8, 4, 2, 1], k=20 * seconds):
            clients.append(network.begin(rng.choice(("r2", "r3")), f"/d/f{number}"))
            network.clock.run(0.05)
        network.finish(clients)
        return [network.retained(Market, domain).leases for domain in scenario.domains]

    leases = requests(25)
    network.until_ready()
    before, start = rows(network), len(network.broker.log)
    assert len(before) > 1
    assert requests(25) == leases
    assert not moved_since(network, start, before)


def test_contents_are_protected_across_domains_and_heal():
    scenario = in_domains(mesh(8, cache=150_000, files=3), 3)
    contents = (replace(c, servers=(f"r{at}",)) for at, c in enumerate(scenario.contents))
    network = protected(replace(scenario, contents=tuple(contents)))
    assert network.state.losses.keys() == network.files.keys()
    kill_servers(network)
    for victim in ("r3", "r4"):
        network.kill_router(victim)
        until_protected(network)
    network.kill_router("r5")
    network.kill_router("r6")
    network.finish([network.begin("r0", name) for name in network.files])


def orphans_in_full_caches(seed, cache):
    """The network, and two caches that are to fail."""
    rng = Random(seed)
    scenario = in_domains(mesh(6, 1, cache=cache, size=800, chunks=16, files=6), 3)
    contents = [replace(c, servers=(f"r{rng.randrange(3)}",)) for c in scenario.contents]
    demands = [
        Demand(r.name, c.name, rng.random() ** 4) for r in scenario.routers for c in contents
    ]
    network = protected(replace(scenario, contents=tuple(contents), demands=tuple(demands)))
    kill_servers(network)
    network.clock.run(3)
    return network, rng.sample(["r3", "r4", "r5", "r6"], 2)


@pytest.mark.parametrize("seed", rounds([0, 1], 1))
def test_rows_that_protect_nothing_make_way_for_another_domains_orphans(seed):
    network, victims = orphans_in_full_caches(seed, 2400)
    for victim in victims:
        network.kill_router(victim)
        until_protected(network)
    network.finish([network.begin("r0", name) for name in network.files])


@pytest.mark.parametrize("seed", rounds([7, 11], 1))
def test_no_orphan_is_lost_while_leases_change_hands(seed):
    network, victims = orphans_in_full_caches(seed, 1800)
    network.kill_router(victims[0])
    network.clock.run(10)
    network.finish([network.begin("r0", name) for name in network.files])


@pytest.mark.parametrize("how", rounds(["killed", "frozen"], 1))
@pytest.mark.parametrize("domains", [None, 3])
def test_a_standby_takes_over_within_ten_seconds_and_moves_no_chunk(tmp_path, how, domains):
    network = MemoryNetwork(generated(tmp_path, domains=domains))
    first, domain = network.controllers[0], domains and "d1"
    network.round()
    before, start = rows(network), len(network.broker.log)
    standby = network.start_controller(domain)
    under_load(network, 3)
    assert network.broker.messages[standby] > 0
    assert not any(getattr(m, "session", None) == standby.session for m in network.broker.log)
    thaw = freeze(network, first) if how == "frozen" else network.kill_controller(first)
    under_load(network, 9)
    assert (standby.manager.planning.compiled is not None, network.state.ready) == (True, True)
    if thaw:
        mark = len(network.broker.log)
        thaw()
        under_load(network, 3)
        assert not any(isinstance(m, Routing | RouterPlan) for m in network.broker.log[mark:])
        assert (first.manager.planning.compiled, network.state.ready) == (None, True)
    assert not moved_since(network, start, before)


def test_of_two_that_start_together_one_takes_charge(tmp_path):
    network = MemoryNetwork(scenario := generated(tmp_path, domains=None), start=False)
    both = network.start_controller(), network.start_controller()
    for router in scenario.routers:
        network.start_router(router.name)
    for router in {server for content in scenario.contents for server in content.servers}:
        network.start_server(router)
    network.until_ready()
    assert sorted(controller.manager.planning.compiled is None for controller in both) == [
        False,
        True,
    ]


@pytest.mark.parametrize("how", rounds(["frozen", "killed"], 1))
def test_the_others_plan_around_a_domain_that_is_gone(tmp_path, how):
    network = MemoryNetwork(scenario := generated(tmp_path), objective="independent")
    cost, gone = network.placement.cost, network.controllers[0]
    network.round()
    (freeze if how == "frozen" else MemoryNetwork.kill_controller)(network, gone)
    under_load(network, 5)
    servers = {server for content in scenario.contents for server in content.servers}
    victim = next(r.name for r in scenario.routers if r.domain != "d1" and r.name not in servers)
    before = network.placement.plan
    network.kill_router(victim)
    network.clock.run(6)
    assert network.placement.plan != before
    network.start_router(victim)
    network.start_controller("d1")
    network.clock.run(15)
    network.until_ready()
    under_load(network, 2)
    assert network.placement.cost <= 1.03 * cost


def test_bad_messages_from_another_controller_change_nothing(tmp_path, caplog):
    network = MemoryNetwork(generated(tmp_path))
    sent = [m for m in network.broker.log if isinstance(m, Flows) and m.domain == "d1"]
    last = next(m for m in reversed(sent) if any(f.cached for fs in m.flows.values() for f in fs))
    greedy = {
        r: [f.model_copy(update={"size": 100 * f.size}) for f in fs] for r, fs in last.flows.items()
    }
    start = len(network.broker.log)
    network.broker.inject(Members.topic_for("d1"), b"{")
    network.broker.publish(next(m for m in network.broker.log if isinstance(m, Members)))
    changes = {"revision": last.revision + 99, "plan": "greedy", "flows": greedy}
    network.broker.publish(last.model_copy(update=changes))
    network.clock.run(2)
    assert not any(isinstance(m, Routing | RouterPlan) for m in network.broker.log[start:])
    assert all(words in caplog.text for words in ("malformed", "stale", "exceed its lease"))


def test_a_corrupt_row_heals_across_a_border():
    network = MemoryNetwork(in_domains(mesh(2, None, cache=96_000), 3), objective="independent")
    network.round()
    network.spoil("r2", "/d/f0", [0], slice(1))
    network.fetch("r1", "/d/f0")
    network.clock.run(3)
    assert {m.router for m in network.broker.log if isinstance(m, Drop)} == {"r2"}
    assert network.fetch("r1", "/d/f0").outcome.repairs == 0


@pytest.mark.parametrize("domains", rounds([3, None], 1))
def test_a_router_joins_a_cost_changes_and_a_router_leaves_under_load(tmp_path, domains):
    network = MemoryNetwork(base := generated(tmp_path, domains=domains), objective="independent")
    near, far = base.routers[1], base.routers[-1]
    joined = replace(
        base,
        routers=(*base.routers, Router("new", 20_000, domain=near.domain)),
        links=(*base.links, *(Link((r.name, "new"), 0.1) for r in (near, far))),
    )
    dearer = replace(
        joined, links=(*base.links, *(replace(k, cost=0.5) for k in joined.links[-2:]))
    )
    network.start_router("new")
    for scenario in (joined, dearer, base):
        network.follow(scenario)
        under_load(network, 4)
        network.until_ready()
        best = plan(scenario, objective="independent").cost
        assert best * 0.99 <= network.placement.cost <= best * 1.05
    assert not network.routers["new"].tables.links.faces


def regrouped(scenario, domain_of):
    return replace(
        scenario, routers=tuple(replace(r, domain=domain_of(r)) for r in scenario.routers)
    )


def assert_routers_have_the_plan(network):
    network.until_ready()
    told = {name: network.retained(RouterPlan, name) for name in network.routers}
    planned = {(name, r): gevs for name, held in rows(network).items() for r, gevs in held.items()}
    assert planned
    assert {(f.content, r): f.gevs for r, p in told.items() for f in p.flows if f.gevs} == planned
    start = len(network.broker.log)
    under_load(network, 5)
    assert not any(isinstance(m, RouterPlan) for m in network.broker.log[start:])


def test_a_router_that_moves_to_another_domain_keeps_a_third_domains_flows():
    scenario = in_domains(mesh(5, None, cache=800, size=800), 3)
    network = MemoryNetwork(scenario, objective="independent")
    before = rows(network)
    assert before["/d/f0"].keys() == {"r1"}
    network.follow(regrouped(scenario, lambda r: "d2" if r.name == "r1" else r.domain))
    under_load(network, 4)
    assert_routers_have_the_plan(network)
    assert rows(network) == before


@pytest.mark.exhaustive
def test_domains_come_and_go_under_load(tmp_path):
    network = MemoryNetwork(three := generated(tmp_path, count=8), objective="independent")
    two = regrouped(three, lambda router: router.domain.replace("d3", "d1"))
    one, best = regrouped(three, lambda _: None), plan(three, objective="independent").cost
    for scenario in (two, three, one, two):
        network.follow(scenario)
        if scenario is one:
            network.start_controller()
        under_load(network, 6)
        assert_routers_have_the_plan(network)
        assert network.placement.cost <= 1.05 * best


def test_a_new_domain_is_heard_by_controllers_that_read_the_scenario_later(tmp_path, caplog):
    three = generated(tmp_path, count=8)
    network = MemoryNetwork(regrouped(three, lambda router: router.domain.replace("d3", "d1")))
    earlier, network.scenario = list(network.controllers), three
    network.start_controller("d3")
    network.clock.run(6)
    assert caplog.text.count("ignoring 'd3': the scenario has no such domain") == 2
    for controller in earlier:
        controller.follow(three)
    under_load(network, 6)
    assert_routers_have_the_plan(network)


def test_a_domain_that_never_had_a_controller_is_reported(tmp_path, caplog):
    network = MemoryNetwork(scenario := generated(tmp_path, count=8))
    network.follow(regrouped(scenario, lambda r: "typo" if r == scenario.routers[0] else r.domain))
    network.clock.run(6)
    assert "the domain 'typo' has no controller" in caplog.text
    observer = Observer()
    for domain in scenario.domains:
        observer.on_message(network.retained(DomainPresence, domain), 0)
    assert [domain for domain, said in observer.domains.items() if not said.alive] == ["typo"]


def test_capacity_and_protection_change_while_it_runs():
    network = MemoryNetwork(mesh(protect=None, cache=200_000), objective="independent")
    network.round()
    network.follow(mesh(protect=2, cache=50_000))
    network.clock.run(1)
    until_protected(network)
    assert network.state.losses == {"/d/f0": 2}
    assert max(status.cached_bytes for status in network.statuses().values()) == 48_000


def test_domains_in_a_scenario(tmp_path):
    scenario = generated(tmp_path, "germany50", 5)
    assert [sum(r.domain == d for r in scenario.routers) for d in scenario.domains] == [10] * 5
    assert load_scenario(saved(tmp_path, scenario.to_json())).routers == scenario.routers
    for tables, cause in (
        ({"router": [{"name": "a", "domain": "x"}, {"name": "b"}]}, "'b' has no domain"),
        ({"router": [{"name": "a", "domain": "x"}], "domains": 1}, "either"),
        ({"router": [{"name": "a"}], "domains": 2}, "only 1 routers"),
        ({"router": [{"name": "a", "domain": ""}]}, "printable"),
    ):
        with pytest.raises(BadInput, match=cause):
            load_scenario(saved(tmp_path, tables))
