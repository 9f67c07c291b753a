"""Cooperative strategies, parameters, and outages in the simulator."""

import random
import runpy
from functools import partial
from pathlib import Path

import pytest

from ndnweave import BadInput, CachingStrategy, CooperativeStrategy, EvictionPolicy
from ndnweave.testbed.comparison import strategies
from ndnweave.testbed.simulation.run import simulate

from rig.cases import case_of, opened_case, saved, simulated

PUBLISHED = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/hash_routing.py"))
FORK = {  # a ── hub ── origin, with b on the hub too
    "router": [{"name": n, "cache": 1000 * (n != "origin")} for n in ("a", "b", "hub", "origin")],
    "link": [
        {"ends": ["a", "hub"], "delay": "1ms"},
        {"ends": ["b", "hub"], "delay": "2ms", "cost": 2},
        {"ends": ["hub", "origin"], "delay": "10ms", "cost": 10, "bandwidth": "1Gbps"},
    ],
    "content": [{"name": "/f", "size": 1000, "servers": ["origin"]}],
}


def replayed(folder, strategy, askers, tables=FORK):
    """A request each second. Returns the run, and the cost of each request that was served."""
    (folder / "t.csv").write_text(
        "time,router,content\n" + "".join(f"{t},{r},/f\n" for t, r in enumerate(askers))
    )
    with opened_case(saved(folder, tables), "--trace", folder / "t.csv", "--warm-up=0") as case:
        (run,) = simulate(case, *strategies.parse([strategy]), [1])
    return run, [round(point["cost_per_request"] * 1000, 6) for point in run["series"]]


def holders(run):
    return {router for router, size in run["cached_bytes"].items() if size}


def acting(act):
    return type("Own", (CooperativeStrategy,), {"serve": lambda self, *given: act(*given)})


@pytest.mark.parametrize(
    ("strategy", "costs", "held", "seconds"),
    [
        ("nrr", [12, 1], {"a", "b", "hub"}, 0.024),
        ("nrr+lcd+s3fifo", [12, 1], {"a", "hub"}, 0.024),
        ("nrr+edge", [12, 3], {"a", "b"}, 0.024),
        ("nrr+none", [12, 11], set(), 0.024),
        ("hash", [14, 0], {"a"}, 0.028),
        ("hash+lce", [14, 0], {"a", "b", "hub"}, 0.028),
        (PUBLISHED["Asymmetric"], [12, 11], {"a"}, 0.026),
        (PUBLISHED["Multicast"], [13, 0], {"a"}, 0.026),
        (acting(lambda request, _: None), [12, 11], set(), 0.024),
        (acting(lambda request, _: request.reply("a")), [14, 11], set(), 0.026),
        (acting(lambda r, _: r.forward("hub") or r.store("hub")), [12, 1], {"hub"}, 0.024),
        (
            acting(lambda r, _: (r.store("origin"), r.store("a"), r.store("a"))),
            [13, 11],
            {"a"},
            0.024,
        ),
    ],
)
def test_two_requests_by_hand(tmp_path, strategy, costs, held, seconds):
    run, found = replayed(tmp_path, strategy, "ba")
    assert (found, holders(run)) == (costs, held)
    assert run["seconds_p99"] == pytest.approx(seconds, rel=0.002)


def test_a_strategy_sees_the_request_and_the_network(tmp_path):
    seen = []

    def look(request, network):
        given = request.router, request.content, request.size, request.servers, request.time
        seen.append(
            (*given, network.holders(0), network.path("a", "b"), network.distance("a", "b"))
        )
        assert network.graph.nodes["hub"]["cache"] == network.graph["hub"]["origin"]["cost"] * 100
        request.store("hub")

    replayed(tmp_path, acting(look), "ab")
    assert seen == [
        ("a", 0, 1000, ("origin",), 0, [], ("a", "hub", "b"), 3),
        ("b", 0, 1000, ("origin",), 1, ["hub"], ("a", "hub", "b"), 3),
    ]


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda request, _: request.ask("c"), "Own names an unknown router: 'c'"),
        (lambda request, _: request.store(3), "Own names an unknown router: 3"),
        (lambda request, _: request.reply("c"), "Own names an unknown router: 'c'"),
        (lambda request, _: request.forward() and request.ask("a"), "has found its content"),
    ],
)
def test_a_wrong_action_is_named(tmp_path, act, message):
    with pytest.raises(ValueError, match=message):
        replayed(tmp_path, acting(act), "a")


@pytest.mark.parametrize("parts", ["lce", "probcache+lfu", "lcd+s3fifo"])
def test_forwarding_alone_is_the_baseline(parts):
    case, onward = case_of("geant", "--requests=2000"), acting(lambda request, _: request.forward())
    (own,), usual = (
        simulate(case, *strategies.parse([(onward, parts)]), [1]),
        simulated(case, parts),
    )
    assert own | {"series": None} == usual | {"series": None}


def test_a_strategy_that_draws_is_asked_for_each_request_and_repeats(tmp_path):
    draws = []

    class Seldom(CachingStrategy):
        def chances(self, path, holder):
            draws.append(random.random())
            return [len(draws) == 3] * len(path)

    assert replayed(tmp_path, Seldom, "aaaa")[1] == [11, 11, 11, 0]
    replayed(tmp_path, Seldom, "aaa")
    assert draws[:3] == draws[3:] != draws[:1] * 3


def test_a_policy_knows_its_router_and_the_cost_of_a_miss(tmp_path):
    seen = {}

    class Curious(EvictionPolicy):
        def __init__(self, capacity, scale):
            self.name, self.scale = self.router.name, scale

        def on_insert(self, key, size):
            seen[self.name] = self.scale * self.miss_cost(key)

        def evict(self):
            raise AssertionError

    replayed(tmp_path, partial(Curious, scale=2), "b")
    assert seen == {"b": 24, "hub": 20}


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ("nrr+hash", "more than one CooperativeStrategy"),
        ("independent+lfu", "is a plan, and takes no EvictionPolicy"),
        ("probcache:size=3", "probcache has no parameter 'size'"),
        ("lce:chance=2", "the chance must be from 0 to 1, not 2"),
        ("s3fifo:small=much", "s3fifo:small=much: "),
        ([CooperativeStrategy], "has no method serve"),
        ([3], "is no name, function, or subclass"),
        ([acting(print), acting(print)], "two strategies are named 'Own'"),
        ([], "no strategy"),
    ],
)
def test_a_wrong_strategy_is_refused(choice, message):
    with pytest.raises(BadInput, match=message):
        strategies.parse(choice)


def out(**where):
    demand = [{"router": router, "content": "/f"} for router in "ab"]
    return FORK | {"outage": [{"at": "1.5s", "until": "3.5s"} | where], "demand": demand}


@pytest.mark.parametrize(
    ("strategy", "where", "costs", "failed"),
    [
        ("none", {"link": ["hub", "origin"]}, [11, 11, 11, 12], 2),
        ("edge", {"link": ["hub", "origin"]}, [11, 0, 0, 0, 12], 1),
        ("nrr+edge", {"router": "origin"}, [11, 0, 0, 3, 0, 0], 0),
        ("hash", {"router": "a"}, [11, 0, 12, 11, 3], 1),
        ("edge", {"router": "a"}, [11, 0, 12, 11, 0], 1),
        ("independent", {"router": "origin"}, [11, 0, 0, 3, 0, 12], 0),
        ("independent", {"router": "a"}, [11, 0, 12, 11, 0], 1),
        ("adaptive", {"router": "origin"}, [11, 0, 0, 2, 0, 2], 0),
        ("adaptive", {"router": "hub"}, [11, 0, 0, 0, 12], 1),
    ],
)
def test_outages_by_hand(tmp_path, strategy, where, costs, failed):
    run, found = replayed(tmp_path, strategy, "aaabab", out(**where))
    assert (found, run["failed"]) == (pytest.approx(costs, abs=0.9), failed)
    assert run["failed_ratio"] == failed / 6


def test_protected_rows_outlive_the_origin_though_nobody_has_drawn_them(tmp_path):
    tables = out(router="origin", at=0)
    assert replayed(tmp_path, "independent", "aaaaa", tables)[0]["failed"] == 4
    assert replayed(tmp_path, "independent", "aaaaa", tables | {"protect": 1})[0]["failed"] == 0


@pytest.mark.parametrize("strategy", ["lce", "hash", "nrr", "independent", "shared", "adaptive"])
def test_traffic_goes_round_a_link_that_is_down(strategy):
    ends = ["ATLAng", "HSTNng"]
    flags = "geant", "--set=topology=sndlib/abilene", "--set=count=20", "--set=cache=5%"
    outage = f"--set=outage=[{{link = {ends}, at = 0}}]"
    usual, cut = (
        simulated(case_of(*flags, "--requests=600", *o), strategy) for o in ([], [outage])
    )
    loads = [
        sum(k["payload_bytes"] for k in r["links"] if [k["from"], k["to"]] == ends)
        for r in (usual, cut)
    ]
    assert (loads[0] > 0, loads[1], cut["failed"]) == (True, 0, 0)
    assert cut["cost_per_request"] > usual["cost_per_request"]


def test_utilisation_is_payload_over_time_and_bandwidth(tmp_path):
    run = replayed(tmp_path, "none", "aaaaa")[0]
    assert run["utilisation"] == pytest.approx(5 * 8000 / 4 / 1e9)
    assert sum("utilisation" in link for link in run["links"]) == 2
