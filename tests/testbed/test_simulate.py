"""`ndnweave simulate`. tests/network/test_baselines.py holds it against packets."""

import csv
import json
import re
from pathlib import Path

import pytest
from playwright.sync_api import expect

from ndnweave import BadInput, plan
from ndnweave.testbed.comparison import strategies
from ndnweave.testbed.simulation.workers import SimulationTask, on_cluster, on_cores

from rig.browser import opened
from rig.cases import case_of, opened_case, saved, simulated
from rig.processes import ndnweave

FORK = {  # a ── hub ── origin, with b on the hub too
    "router": [
        {"name": "a", "cache": 1000},
        {"name": "b", "cache": 1000},
        {"name": "hub"},
        {"name": "origin"},
    ],
    "link": [
        {"ends": ["a", "hub"], "delay": "1ms", "bandwidth": "1Mbps"},
        {"ends": ["b", "hub"], "delay": "1ms"},
        {"ends": ["hub", "origin"], "delay": "10ms", "cost": 10},
    ],
    "content": [{"name": "/f", "size": 1000, "servers": ["origin"]}],
}


@pytest.mark.parametrize(
    ("name", "costs", "hops", "hits"),
    [
        ("none", [11, 11, 11], 6, {}),
        ("lce", [11, 11, 0], 4, {"b": 1000}),
        ("nrr", [11, 2, 0], 4, {"a": 1000, "b": 1000}),
        ("hash", [11, 2, 2], 6, {"a": 2000}),
    ],
)
def test_three_requests_by_hand(tmp_path, name, costs, hops, hits):
    (tmp_path / "t.csv").write_text("time,router,content\n0,a,/f\n1,b,/f\n2,b,/f\n")
    with opened_case(saved(tmp_path, FORK), "--trace", tmp_path / "t.csv", "--warm-up=0") as case:
        run = simulated(case, name)
    assert [point["cost_per_request"] * 1000 for point in run["series"]] == pytest.approx(costs)
    assert {router: size for router, size in run["hit_bytes"].items() if size} == hits
    assert (run["hops"], run["hit_ratio"]) == pytest.approx((hops / 3, sum(hits.values()) / 3000))
    assert run["seconds_p99"] == pytest.approx(0.022 + 0.008, rel=0.002)
    if name == "none":
        assert (run["busiest_link"], run["busiest_link_bytes"]) == (["origin", "hub"], 3000)


@pytest.mark.exhaustive
def test_a_told_plan_costs_what_the_planner_says_and_learning_comes_close():
    flags = "geant", "--set=catalogue.count=30", "--set=cache=5%", "--requests=40000"
    case = case_of(*flags)
    told = simulated(case, "independent")
    each = plan(case.scenario, objective="independent").cost / len(case.scenario.routers)
    assert told["cost_per_request"] == pytest.approx(each, rel=0.01)
    assert told["fill_cost"] == told["warm_up"]["accounts"]["fill"]["cost"] > 0
    learned = simulated(case_of(*flags, "--cold"), "independent")
    assert learned["cost_per_request"] == pytest.approx(each, rel=0.03)
    assert all(learned["cached_bytes"][r.name] <= r.cache for r in case.scenario.routers)

    shifted = [
        simulated(case_of(*flags, "--workload=shift", *cold), "independent")
        for cold in ([], ["--cold"])
    ]
    stuck, followed = (run["series"][-1]["cost_per_request"] for run in shifted)
    assert followed < 0.9 * stuck


@pytest.mark.exhaustive
def test_the_tutorial(tmp_path):
    """Its files and commands, with a trace of the same format, and fewer requests on packets."""
    text = (Path(__file__).parents[2] / "docs/experiments.md").read_text().split("\n## ")[1]
    for name, kind in (("lab.toml", "toml"), ("central.py", "python")):
        (tmp_path / name).write_text(re.search(f"```{kind}\n(.*?)```", text, re.S)[1])
    lines = (f"{at} {(key := at * at % 97 % (1 + at % 13))} {100 + key}\n" for at in range(1500))
    (tmp_path / "test.tr").write_text("".join(lines))
    sweep, *points = (
        c.split() for c in re.findall(r"^ndnweave (.*)", text.replace("\\\n", ""), re.M)
    )
    smaller = "--set=topology=sndlib/abilene", "--strategies=lce,central.py,independent"
    done = ndnweave(*sweep, *smaller, "--sweep=cost=hops", "--repeats=2", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    out = tmp_path / sweep[sweep.index("--out") + 1]
    with (out / "sweep.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert (
        len({(row["cache"], row["strategy"], row["seed"]) for row in rows})
        == len(rows)
        == 4 * 3 * 2
    )
    with opened((out / "report.html").as_uri()) as page:
        expect(page.locator("svg").first).to_contain_text("central.py")
        expect(page.locator("#legend")).to_contain_text("Leave copy everywhere")
        expect(page.locator("body")).to_contain_text("They vary which router each request comes to")
        expect(page.locator("code")).to_contain_text("--trace test.tr")

    runs = []
    for point in points:
        fewer = (
            "--strategies=central.py",
            "--warm-up=0",
            "--requests=60",
            "--rate=30",
            "--set=cache=50%",
        )
        done = ndnweave(*point, smaller[0], *fewer, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        summary = json.loads(
            (tmp_path / point[point.index("--out") + 1] / "compare.json").read_text()
        )
        runs += summary["strategies"]["central.py"]["runs"]
    model, real = runs
    assert model.keys() == real.keys() - {"machine_load"}
    assert real["shortest_path_cost_per_request"] == pytest.approx(
        model["shortest_path_cost_per_request"]
    )
    assert min(model["hit_ratio"], real["hit_ratio"]) > 0
    assert "will take about" in done.stderr


def test_a_trace_with_routers_gives_no_interval_and_says_why(tmp_path):
    (tmp_path / "t.csv").write_text("router,content\n" + "a,/f\nb,/f\n" * 3)
    flags = "--trace=t.csv", "--repeats=3", "--strategies=none,lce"
    done = ndnweave("simulate", saved(tmp_path, FORK), *flags, cwd=tmp_path)
    assert (done.returncode, "±" in done.stdout) == (0, False), done.stderr
    assert json.loads((tmp_path / "out/compare.json").read_text())["strongest_baseline"] == "lce"
    assert "Every seed replays the same requests" in (tmp_path / "out/report.html").read_text()


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("x = (", "SyntaxError"),
        ("x = 1", "defines no subclass"),
        ("class A(CachingStrategy): pass", "A has no method chances"),
        (
            "class A(CachingStrategy):\n def chances(self, p, h): return [1]",
            "gave 1 chances for a path of 3",
        ),
        ("class A(CachingStrategy):\n def chances(self, p, h): 1 / 0", "line 3: ZeroDivisionError"),
        (
            "class A(EvictionPolicy):\n def on_insert(s, k, n): pass\n def evict(s): return 'x'",
            "A evicted 'x', which is not held",
        ),
    ],
)
def test_a_mistake_in_a_users_file_is_named(tmp_path, body, message):
    (tmp_path / "own.py").write_text(
        f"from ndnweave import CachingStrategy, EvictionPolicy\n{body}"
    )
    with pytest.raises(BadInput, match=f"own.py.*{message}"):
        strategies.parse(str(tmp_path / "own.py"))


def test_the_eviction_policy_of_the_docs(tmp_path):
    text = (Path(__file__).parents[2] / "docs/strategies.md").read_text()
    (tmp_path / "own.py").write_text(re.findall("```python\n(.*?)```", text, re.S)[-1])
    case = case_of("geant", "--set=cache=5%")
    own, lru, none = (
        simulated(case, n)["cost_per_request"] for n in (f"lcd+{tmp_path}/own.py", "lcd", "none")
    )
    assert lru != own < none


def test_dask_gives_what_the_cores_give():
    from distributed import LocalCluster

    cases = [case_of("geant", "--requests=200")]
    tasks = [
        SimulationTask(0, strategy, [1, 2]) for strategy in strategies.parse("probcache,nrr+lfu")
    ]
    options = {
        "processes": False,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    local = sorted(on_cores(cases, tasks, lambda _: None), key=lambda found: found[0].strategy.name)
    with LocalCluster(n_workers=1, **options) as cluster:
        found = list(on_cluster(cases, tasks, lambda _: None, cluster.scheduler_address))
    assert sorted(found, key=lambda each: each[0].strategy.name) == local
