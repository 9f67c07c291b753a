"""`ndnweave.simulate`, and scenarios from a program."""

import json
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from matplotlib.colors import to_hex

from ndnweave import BadInput, load_scenario, simulate

from rig.cases import saved
from rig.processes import ndnweave

LAB = {
    "topology": "sndlib/abilene",
    "cache": "10%",
    "catalogue": {"count": 10, "size": "8kB"},
    "demand": {"zipf": 0.8},
}


@pytest.mark.exhaustive
def test_the_tutorial(tmp_path):
    text = (Path(__file__).parents[2] / "docs/python.md").read_text().split("\n## ")[1]
    first, solver, *rest = re.findall("```python\n(.*?)```", text, re.S)
    assert max(block.count("\n") for block in (solver, *rest)) < 30
    (tmp_path / "greedy.py").write_text(solver)
    script = "\n".join([first, *rest, "print(json.dumps([mine.cost, rows]))"])
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    planned, rows = json.loads(printed.splitlines()[-1])
    costs = {r["strategy"]: r["cost_per_request"] for r in rows if r["cache"] == "10%"}
    assert costs["independent"] < costs["greedy"] < costs["lce"]
    assert costs["Neighbours+lfu"] < costs["Neighbours"]
    assert costs["greedy"] == pytest.approx(planned / 12, rel=0.05)
    assert (tmp_path / "cost.pdf").read_bytes().startswith(b"%PDF")
    assert (tmp_path / "radius.png").read_bytes().startswith(b"\x89PNG")

    done = ndnweave(*re.search("^ndnweave (.*)", text, re.M)[1].split(), cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    report = json.loads((tmp_path / "out/greedy/report.json").read_text())
    assert all(link["payload_bytes"] == link["planned_bytes"] for link in report["links"])
    assert sum(report["cached_chunks"].values()) == 12 * 2 * 4


def test_it_gives_what_the_command_writes(tmp_path):
    flags = "--strategies=lce,probcache+lfu", "--sweep=window=1,10", "--requests=300", "--repeats=2"
    done = ndnweave("simulate", file := saved(tmp_path, LAB), *flags, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    sweep = {"window": np.array([1, 10])}
    results = simulate(file, ["lce", "probcache+lfu"], sweep=sweep, requests=300, repeats=2)
    found, written = results.to_json(), json.loads((tmp_path / "out/compare.json").read_text())
    for summary in (found, written, *found["sweep"], *written["sweep"]):
        assert summary.pop("command").startswith("ndnweave")
    assert found == written
    for suffix in ("svg", "png", "pdf"):
        assert (tmp_path / f"out/sweep-cost_per_request.{suffix}").stat().st_size
    costs = {(r["strategy"], r["window"], r["seed"]): r["cost_per_request"] for r in results.rows()}
    assert len(costs) == 8
    assert costs["lce", 1, 1] == costs["lce", 10, 1] != costs["lce", 1, 2]
    assert costs["probcache+lfu", 1, 1] != costs["probcache+lfu", 10, 1]


def test_flags_and_a_solvers_parameters_are_swept():
    def first(scenario, count=0):
        return {scenario.contents[0].name: {r.name: 1 for r in scenario.routers[:count]}}

    sweep = {"rate": [10, 20], "first.count": [0, 12]}
    lab = load_scenario(LAB | {"emulate": {"bandwidth": "1Mbps"}})
    rows = simulate(lab, {"mine": first}, sweep=sweep, requests=300, set={"zipf": 2}).rows()
    assert [(row["rate"], row["first.count"]) for row in rows] == [
        (10, 0),
        (20, 0),
        (10, 12),
        (20, 12),
    ]
    assert rows[1]["utilisation"] == pytest.approx(2 * rows[0]["utilisation"])
    assert rows[2]["cost_per_request"] < rows[0]["cost_per_request"] / 2
    assert {(row["strategy"], row["kind"]) for row in rows} == {("mine", "own")}


def test_a_strategy_has_one_colour_and_the_axis_says_what_is_swept():
    bars = simulate(LAB, "lce,nrr+lcd,nrr", requests=50).figure()
    lines = simulate(LAB, "nrr,nrr+lcd", requests=50, sweep={"cache": ["10%", "20%"]}).figure()
    colours = [to_hex(bar.get_facecolor()) for bar in bars.axes[0].patches]
    assert len(set(colours)) == 3
    assert [to_hex(line[0].get_color()) for line in lines.axes[0].containers] == colours[:0:-1]
    assert lines.axes[0].get_xlabel() == "cache size at each router (share of the catalogue)"
    assert lines._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sweep": {"windw": [1]}}, "unknown key 'windw'"),
        ({"sweep": {"cache": 5}}, "needs a list of values"),
        ({"sweep": {"rate": ["fast"]}}, "the rate must be a number"),
        ({"requests": 0.5}, "requests must be a whole number of at least 1"),
        ({"workload": "rush"}, "'rush' is not one of poisson"),
        ({"solver": "best"}, "unknown solver 'best'"),
    ],
)
def test_wrong_arguments_are_named(arguments, message):
    with pytest.raises(BadInput, match=message):
        simulate(LAB, ["lce"], **arguments)


def test_a_scenario_that_a_program_has_changed_is_not_swept_as_its_source():
    with pytest.raises(BadInput, match="cannot set cache"):
        simulate(replace(load_scenario(LAB), links=()), ["lce"], set={"cache": 0})


def test_a_dict_is_read_as_its_file_and_left_as_it_was(tmp_path):
    tables = {
        "router": ({"name": "a", "cache": np.int64(5)}, {"name": "b"}),
        "link": [{"ends": ("a", "b")}],
    }
    loaded = load_scenario(tables)
    assert (loaded.routers[0].cache, loaded.links[0].ends) == (5, ("a", "b"))
    assert isinstance(tables["router"], tuple)
    assert replace(load_scenario(saved(tmp_path, LAB)), name="scenario") == load_scenario(LAB)
    for wrong, message in (({"routers": []}, "unknown key 'routers'"), (3, "a dict or a networkx")):
        with pytest.raises(BadInput, match=message):
            load_scenario(wrong)


def test_a_networkx_graph_is_a_topology():
    graph = nx.path_graph(3)
    graph.add_edge(0, 1, weight=np.float64(2.5), delay=3, bandwidth="1Gbps")
    graph.nodes[2]["cache"] = "2kB"
    graph.graph |= {"cache": 100, "name": "a line"}
    alone, within = load_scenario(graph), load_scenario({"topology": graph, "cache": 100})
    assert alone == within
    assert {r.name: r.cache for r in alone.routers} == {"0": 100, "1": 100, "2": 2000}
    assert alone.graph().edges["0", "1"] == {
        "cost": 2.5,
        "delay": 0.003,
        "loss": 0,
        "bandwidth": 1e9,
    }


def test_a_cost_in_delay_is_the_links_delay():
    scenario = load_scenario(LAB | {"cost": "delay"})
    assert all(link.delay == pytest.approx(link.cost / 1000) for link in scenario.links)
    assert 0.01 < simulate(scenario, ["none"], requests=200).rows()[0]["seconds_p50"] < 0.06
