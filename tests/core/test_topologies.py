"""Topology files, generated catalogues, and demand."""

from collections import Counter
from functools import partial
from pathlib import Path

import pytest
import topohub

from ndnweave import BadInput, plan

from rig.loading import costs, load_with
from rig.memory import MemoryNetwork

TOPOHUB = Path(topohub.__file__).parent / "data"
REAL = sorted(f"{s}/{p.stem}" for s in ("sndlib", "topozoo") for p in (TOPOHUB / s).glob("*.json"))
WORKLOAD = """
cache = 8000
catalogue = { count = 3, size = 16000 }
demand = { zipf = 0.8, per_router = 1 }
"""


@pytest.fixture
def load(tmp_path):
    return partial(load_with, tmp_path)


@pytest.mark.exhaustive
def test_every_real_topohub_network_loads_and_plans(load):
    assert len(REAL) >= 229
    for key in REAL:
        scenario = load(f'topology = "{key}"\ncost = "distance"{WORKLOAD}')
        assert len({r.name for r in scenario.routers}) == len(topohub.get(key)["nodes"]), key
        result = plan(scenario, objective="independent")
        assert result.lower_bound <= result.cost <= 1.05 * result.lower_bound, key


def test_awkward_topohub_networks_run(load):
    """The smallest with each of: MQTT's characters in a name, a name twice, no length."""
    networks = sorted(((topohub.get(key), key) for key in REAL), key=lambda n: len(n[0]["nodes"]))
    for awkward in (
        lambda n: any(set(node["name"]) & set("/+#") for node in n["nodes"]),
        lambda n: len({node["name"] for node in n["nodes"]}) < len(n["nodes"]),
        lambda n: any(edge["dist"] == 0 for edge in n["edges"]),
    ):
        key = next(key for network, key in networks if awkward(network))
        network = MemoryNetwork(load(f'topology = "{key}"\ncost = "distance"{WORKLOAD}'))
        network.round()
        assert network.round() == pytest.approx(network.placement.cost)


GRAPHML = """<?xml version="1.0" encoding="{}"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="l" for="node" attr.name="label" attr.type="string"/>
<key id="x" for="node" attr.name="Longitude" attr.type="double"/>
<key id="y" for="node" attr.name="Latitude" attr.type="double"/>
<key id="w" for="edge" attr.name="Price" attr.type="double"><default>9</default></key>
<graph edgedefault="undirected">
<node id="0"><data key="l">Zürich</data><data key="x">0</data><data key="y">0</data></node>
<node id="1"><data key="l">Zürich</data><data key="x">1</data><data key="y">0</data></node>
<edge source="0" target="1"/><edge source="0" target="1"><data key="w">2.5</data></edge>
<edge source="1" target="1"/>
</graph></graphml>"""
GML = """graph [
  node [ id 0 label "Zürich" Longitude 0.0 Latitude 0.0 ]
  node [ id 1 label "Zürich" Longitude 1.0 Latitude 0.0 ]
  edge [ source 0 target 1 Price 9 ]
  edge [ source 0 target 1 Price 2.5 ]
]"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(("suffix", "text"), [("graphml", GRAPHML), ("gml", GML)])
def test_graph_files_and_the_measures_of_cost(load, suffix, text, encoding):
    file = {f"t_{suffix}": text.format("UTF-8").encode(encoding)}
    for cost, expected in {"hops": 1, "price": 2.5, "distance": 111.195, "delay": 0.556}.items():
        scenario = load(f'topology = "t.{suffix}"\ncost = "{cost}"', **file)
        assert costs(scenario) == {"Zürich-Zürich (2)": pytest.approx(expected, rel=1e-3)}
    with pytest.raises(BadInput, match="no attribute 'weight'"):
        load(f'topology = "t.{suffix}"\ncost = "weight"')


def test_mini_ndn_with_comments_and_switches(load):
    text = """# two hosts
[nodes]
A: _ radius=0.5
b: _   ; and a comment
[switches]
s1: _
[links]
a:s1 delay=10ms bw=100 loss=1.5
B:s1 delay=0.5s  # far
"""
    scenario = load(f'topology = "t.conf"\ncost = "delay"{WORKLOAD}', t_conf=text)
    assert costs(scenario) == {"A-s1": 10, "b-s1": 500}
    first = scenario.links[0]
    assert (first.delay, first.loss, first.bandwidth) == (0.01, 0.015, 100e6)
    assert {router.name: router.cache for router in scenario.routers} == {
        "A": 8000,
        "b": 8000,
        "s1": 0,
    }
    assert {demand.router for demand in scenario.demands} == {"A", "b"}
    with pytest.raises(BadInput, match="line 8: unknown node 's2'"):
        load('topology = "t.conf"', t_conf=text.replace("a:s1", "a:s2"))


EDGES = "source,target,cost\na,b,0.5\nb,c,2\n"
DEMAND = "router,content,rate\na,/f,1.5\nb,/f,2\n"
FROM_FILES = """
topology = "t.csv"
demand = "d.csv"
content = [{ name = "/f", size = 9, servers = ["c"] }]
"""
SAVED_AS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "UTF-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "letter case": lambda text: text[: text.index("\n")].upper() + text[text.index("\n") :],
    "blank rows and a title": lambda text: "My data\n\n" + text.replace("\n", "\n,,\n\n"),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_csv_reads_the_same_however_it_was_saved(load, form):
    scenario = load(FROM_FILES, t_csv=SAVED_AS[form](EDGES), d_csv=SAVED_AS[form](DEMAND))
    assert costs(scenario) == {"a-b": 0.5, "b-c": 2}
    assert [(demand.router, demand.rate) for demand in scenario.demands] == [("a", 1.5), ("b", 2)]


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("0.5", "0,5", "t.csv: line 2: there are more cells"),
        ("0.5", '"1,500"', "t.csv: line 2: the cost '1,500' could be thousands or a fraction"),
        ("0.5", "-1", "t.csv: line 2: the cost must not be negative"),
        ("0.5", "", "t.csv: line 2: the cost is missing"),
        ("source", "left", "t.csv: no header row has the columns source, target"),
        ("1.5", "often", "d.csv: line 2: the rate 'often' is not a number"),
        ("b,/f", "z,/f", "d.csv: line 3: unknown router 'z'"),
        ("b,/f", "b,/g", "d.csv: line 3: unknown content /g"),
        ("rate", "weight", "unknown column 'weight'"),
    ],
)
def test_a_mistake_in_csv_is_named_with_its_line(load, right, wrong, message):
    with pytest.raises(BadInput) as caught:
        load(FROM_FILES, t_csv=EDGES.replace(right, wrong), d_csv=DEMAND.replace(right, wrong))
    assert message in str(caught.value)


def test_a_seed_fixes_a_generated_scenario(load):
    text = """topology = { waxman = 30 }
cache = "1%"
router = [{ name = "r0", cache = 5 }]
catalogue = { count = 50, size = "2MB", servers = 2 }
demand = { zipf = 1, per_router = 5 }
"""
    scenario = load(text)
    assert scenario == load(text)
    assert scenario.demands != load(f"{text}seed = 1").demands
    assert [router.cache for router in scenario.routers[:2]] == [5, 1_000_000]
    assert {len(content.servers) for content in scenario.contents} == {2}
    wanted = Counter(demand.content for demand in scenario.demands)
    assert (wanted.total(), wanted.most_common(1)[0][0]) == (150, "/c/f0")
    rates = {demand.content: demand.rate for demand in scenario.demands}
    assert rates["/c/f0"] == pytest.approx(2 * rates["/c/f1"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('topology = "sndlib/atlantis"', "TopoHub has no sndlib/atlantis"),
        ('topology = "sndlib/../../x"', "no such file"),
        ("topology = { waxman = 5000 }", "topology, waxman: should be less than or equal to 2000"),
        ('topology = "sndlib/geant"\ndemand = { zpif = 1 }', "demand: unknown key 'zpif'"),
        (
            'topology = "gabriel/500/0"\ncatalogue = {count=60000, size=1}\ndemand = {zipf=1}',
            "past the limit of 25000000",
        ),
    ],
)
def test_mistakes_in_generated_scenarios(load, text, message):
    with pytest.raises(BadInput) as caught:
        load(text)
    assert message in str(caught.value)
