"""Comparisons that would mislead say so."""

import re

import networkx as nx
import pytest

from ndnweave import BadInput, CachingStrategy, CooperativeStrategy, load_scenario, plan, simulate

WORK = {"catalogue": {"count": 10, "size": "16kB", "servers": ["o"]}, "demand": {"zipf": 0.9}}
LINK = {"delay": "5ms", "bandwidth": "10Mbps", "cost": 2}
LINE = WORK | {
    "router": [{"name": "a", "cache": "32kB"}, {"name": "o"}],
    "link": [{"ends": ["a", "o"]} | LINK],
    "demand": {"zipf": 0.9, "routers": ["a"]},
}


class Below(CachingStrategy):
    def __init__(self, threshold=0.0, returned=None):
        self.threshold, self.returned = threshold, returned

    def chances(self, path, holder):
        return self.returned or [self.threshold < 0.5] * len(path)


class Yielding(CooperativeStrategy):
    def serve(self, request, network):
        yield request.router


def compared(strategies, rate=20, **arguments):
    return simulate(LINE, strategies, requests=200, rate=rate, **arguments)


def test_a_scenarios_graph_loads_as_the_same_network():
    lossy = LINE | {"link": [{"ends": ["a", "o"], "loss": "2%"} | LINK]}
    first = load_scenario(lossy)
    again = load_scenario(WORK | {"topology": first.graph()})
    assert (again.routers, again.links, list(again.warnings)) == (first.routers, first.links, [])


def test_a_dict_adds_to_the_keys_of_its_graph():
    graph = nx.Graph([("a", "o")], cache="50%", seed=3)
    found = load_scenario(WORK | {"topology": graph})
    assert [router.cache for router in found.routers] == [80_000] * 2
    assert load_scenario(WORK | {"topology": graph, "cache": 7}).routers[0].cache == 7


def test_a_parameter_that_a_flag_hides_is_noted(caplog):
    compared([Below], sweep={"threshold": [0.1, 0.9]})
    assert "the parameter of Below is Below.threshold" in caplog.text
    assert "the sweep of threshold changes no result" in caplog.text
    caplog.clear()
    kept, passed = compared([Below], sweep={"Below.threshold": [0.1, 0.9]}).rows()
    assert (kept["hit_ratio"] > 0 == passed["hit_ratio"], caplog.text) == (True, "")


def test_the_scenarios_seed_and_the_runs_have_a_column_each(tmp_path):
    rows = compared(["lce"], sweep={"seed": [5, 6]}, out=tmp_path).rows()
    assert [(row["swept_seed"], row["seed"]) for row in rows] == [(5, 1), (6, 1)]
    assert (tmp_path / "sweep.csv").read_text().splitlines()[2].startswith("6,lce,1,")


def test_failing_makes_no_baseline_the_strongest(caplog, tmp_path):
    down = {"outage": [{"router": "o", "at": "0s"}]}
    found = compared(["none", "lfu"], set=down, out=tmp_path).to_json()
    assert (found["strongest_baseline"], found["strategies"]["none"]["failed"]) == ("lfu", 200)
    assert "fail unequally often" in caplog.text


def test_links_past_their_limits_are_noted(caplog):
    compared(["none", "shared"], rate=1000, set={"max_utilisation": 0.5})
    assert re.search(r"none: a link carries 1,\d\d\d% of its bandwidth", caplog.text)
    assert "shared does not heed max_utilisation" in caplog.text


@pytest.mark.parametrize(
    ("strategy", "arguments", "message"),
    [
        ("probcache:window=1", {"sweep": {"window": [2, 3]}}, "has a value for window"),
        ("lce", {"period": "5s"}, "the period must be a number"),
        (Yielding, {}, "yield nothing"),
        (Below(returned=[float("nan")]), {}, "a chance that is not a number"),
        (Below(returned={0: 1}), {}, "must return a list"),
    ],
)
def test_mistakes_are_named(strategy, arguments, message):
    with pytest.raises((BadInput, ValueError), match=message):
        compared([strategy], **arguments)


def test_a_solvers_file_imports_its_neighbours_and_cannot_end_the_program(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path / "restored afterwards")
    (tmp_path / "beside_a_solver.py").write_text("from sys import exit\n")
    (tmp_path / "s.py").write_text("from beside_a_solver import exit\ndef solve(s): exit(0)\n")
    with pytest.raises(BadInput, match="line 2: SystemExit"):
        plan(LINE, solver=str(tmp_path / "s.py"))
