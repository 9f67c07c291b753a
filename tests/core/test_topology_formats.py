"""What each format of topology gives, and what is said of the rest."""

import json
import tomllib

import pytest

from ndnweave import BadInput, load_scenario

from rig.loading import costs, load_with
from rig.processes import ndnweave


@pytest.fixture
def read(tmp_path):
    def read(text, suffix="txt", keys="", **others):
        files = {f"t_{suffix}": text} | others
        return load_with(tmp_path, f'topology = "t.{suffix}"\n{keys}', **files)

    return read


def conditions(link):
    return pytest.approx((link.delay, link.loss, link.bandwidth))


def graphml(body, declared="UTF-8", direction="undirected", **keys):
    """`keys` says what each attribute is for."""
    head = "".join(
        f'<key id="{key}" for="{of}" attr.name="{key}" attr.type="string"/>'
        for key, of in keys.items()
    )
    return (
        f'<?xml version="1.0" encoding="{declared}"?>\n'
        f'<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{head}'
        f'<graph edgedefault="{direction}">{body}</graph></graphml>'
    )


def gml_link(attributes):
    return f"graph [ node [ id 0 ] node [ id 1 ] edge [ source 0 target 1 {attributes} ] ]"


@pytest.mark.parametrize("header", ["weight", "Cost (km)", "IGP metric", "cost_km", "Link cost"])
def test_a_cost_by_any_of_its_names(read, header):
    scenario = read(f"source,target,{header}\na,b,100\nb,c,1.5\n")
    assert (costs(scenario), scenario.warnings) == ({"a-b": 100, "b-c": 1.5}, ())


@pytest.mark.parametrize(
    ("header", "cell", "expected"),
    [
        ("latency", "20", (0.02, 0, 0)),
        ("Delay (ms)", "20", (0.02, 0, 0)),
        ("delay_us", "20", (20e-6, 0, 0)),
        ("Latency [s]", "20ms", (0.02, 0, 0)),
        ("delay", "n/a", (0, 0, 0)),
        ("bandwidth", "10", (0, 0, 10e6)),
        ("bw", "10Mbps", (0, 0, 10e6)),
        ("bw", "2,5 Gb/s", (0, 0, 2.5e9)),
        ("Bandwidth (MB/s)", "10", (0, 0, 80e6)),
        ("Bandwidth (Mb/s)", "10", (0, 0, 10e6)),
        ("capacity_kbps", "64", (0, 0, 64e3)),
        ("Packet loss %", "2", (0, 0.02, 0)),
        ("loss", "2 %", (0, 0.02, 0)),
    ],
)
def test_conditions_with_their_units(read, header, cell, expected):
    scenario = read(f"source;target;{header}\na;b;{cell}\n")
    assert (conditions(scenario.links[0]), scenario.warnings) == (expected, ())


def test_the_scenario_chooses_the_cost_and_may_lift_bandwidths(read):
    text = "source,target,weight,Length (m),Price (EUR),bw\na,b,2,1500,7,10\n"
    for cost, expected in {"distance": 1.5, "price (eur)": 7, "hops": 1}.items():
        assert costs(read(text, keys=f'cost = "{cost}"')) == {"a-b": expected}
    assert not any(
        k.bandwidth for k in read(text, keys='emulate = { bandwidth = "unlimited" }').links
    )


@pytest.mark.parametrize(
    "text",
    [
        "source target cost\na b 2\n",
        "Links from the lab to the hall\n  From  To \t Cost (km)\n# one link\n  a   b \t 2 \n",
        "# source target weight\na b 2\n",
        "a b 2\n",
        "a,b,2\n",
        "a b {'weight': 2}\n",
    ],
)
def test_edge_lists_in_plain_text(read, text):
    assert costs(read(text)) == {"a-b": 2}


def test_an_unknown_header_is_not_taken_for_a_link(read):
    assert costs(read("a b\nb c\n")) == {"a-b": 1, "b-c": 1}
    with pytest.raises(BadInput, match="no header row"):
        read("left right\na b\nb c\n")


def test_graphml_conditions_and_units(read):
    data = '<data key="delay">100</data><data key="bw">10</data><data key="loss">1</data>'
    body = f'<node id="a"/><node id="b"/><edge source="a" target="b">{data}</edge>'
    keys = {"delay": "edge", "bw": "edge", "loss": "edge", "capacity_unit": "graph"}
    assert conditions(read(graphml(body, **keys)).links[0]) == (0.1, 0.01, 10e6)
    in_gigabits = graphml(f'<data key="capacity_unit">Gbps</data>{body}', **keys)
    assert read(in_gigabits).links[0].bandwidth == 10e9


@pytest.mark.parametrize(
    ("attributes", "bandwidth"),
    [
        ('LinkSpeed "2.5" LinkSpeedUnits "G" LinkSpeedRaw 2500000000.0', 2.5e9),
        ('LinkSpeed "34" LinkSpeedUnits "M"', 34e6),
        ('LinkLabel "45 Mbps DS-3"', 45e6),
        ('LinkLabel "OC12/STM4"', 622.08e6),
        ('LinkLabel "10-34 Mb/s"', 0),
        ('LinkLabel "STM-4x2"', 0),
        ('LinkLabel "less than 100 Mbps"', 0),
    ],
)
def test_topology_zoo_speeds(read, attributes, bandwidth):
    assert read(gml_link(attributes), "gml").links[0].bandwidth == pytest.approx(bandwidth)


def test_a_link_with_no_coordinates_gets_the_median(read):
    nodes = "".join(f"node [ id {at} x {x} y 0 ]\n" for at, x in enumerate((0, 1, 4, 14)))
    edges = "".join(f"edge [ source {at} target {at + 1} ]\n" for at in range(4))
    scenario = read(f'graph [ {nodes} node [ id 4 label "far" ] {edges} ]', keys='cost="distance"')
    assert list(costs(scenario).values()) == [1, 3, 10, 3]
    assert scenario.warnings == (
        "1 of 4 links have no distance, and cost 3, the median of the rest; "
        "routers with no coordinates (1): far",
    )
    assert costs(read("a b\n", keys='cost = "delay"')) == {"a-b": 1}


NDNSIM = """A line of three, before the first section.
router
# name comment y x
a NA 1 2
b NA 3 4
c
link
a b 10Mbps 7 10ms 20 ns3::RateErrorModel,ErrorUnit=ERROR_UNIT_PACKET,ErrorRate=0.05
b c 1MB/s  2 500us 20 ns3::RateErrorModel,ErrorRate=0.05
"""


def test_ndnsim(read):
    scenario = read(NDNSIM)
    assert costs(scenario) == {"a-b": 7, "b-c": 2}
    assert list(map(conditions, scenario.links)) == [(0.01, 0.05, 10e6), (0.0005, 0, 8e6)]
    assert [router.position for router in scenario.routers] == [(2, 1), (4, 3), None]
    assert scenario.warnings == ("attributes that are not used (2): link queue; link error model",)


def test_rocketfuel_weights_and_latencies(tmp_path):
    files = {"weights_intra": "a,+X1 b2 2.5\nb2 a,+X1 2.5\n"}
    files["latencies_intra"] = files["weights_intra"].replace("2.5", "7")
    for name, cost in {"weights": 2.5, "latencies": 1}.items():
        scenario = load_with(tmp_path, f'topology = "{name}.intra"', **files)
        assert (costs(scenario), scenario.warnings) == ({"a,+X1-b2": cost}, ())
        assert scenario.links[0].delay == 0.007


def test_rocketfuel_map(read):
    scenario = read(
        "-9   =192.0.2.9 r1\n"
        "1 @Old+Town,+XY + bb\t(2) &1 -> <2> <3> {-9}  =one.example r0\n"
        "2 @?  \t(1) -> <1>  =192.0.2.2! r0\n"
        "3 @Port  \t(1) -> <1> \t=three.example r1\n"
    )
    assert costs(scenario) == {"1-2": 1, "1-3": 1}
    assert scenario.warnings[0].endswith("are left out, with the links to them (1): -9")


NATIVE = """?SNDlib native format; type: network; version: 1.0
META (
  unit = GBITPERSEC
)
NODES (
  a ( 0.00 0.00 )  # on the equator
  b (1 0)
)
LINKS (
  L1 ( a b ) 2.00 0.00 3.00 0.00 ( 40.00 5.00 80.00 9.00 )
)
DEMANDS (
  D1 ( b a ) 1 7.00 UNLIMITED
)
ADMISSIBLE_PATHS (
  D1 (
    P1 ( L1 )
  )
)
"""
XML = """<?xml version="1.0" encoding="ISO-8859-1"?>
<network xmlns="http://sndlib.zib.de/network" version="1.0">
<meta><unit>GBITPERSEC</unit></meta>
<networkStructure><nodes coordinatesType="geographical">
<node id="a"><coordinates><x>0</x><y>0</y></coordinates></node>
<node id="b"><coordinates><x>1</x><y>0</y></coordinates></node>
</nodes><links><link id="L1"><source>a</source><target>b</target><routingCost>3</routingCost>
<preInstalledModule><capacity>2</capacity><cost>0</cost></preInstalledModule>
<additionalModules><addModule><capacity>40</capacity><cost>5</cost></addModule></additionalModules>
</link></links></networkStructure>
<demands><demand id="D1"><source>b</source><target>a</target><demandValue>7</demandValue>
<admissiblePaths><admissiblePath id="P1"><linkId>L1</linkId></admissiblePath></admissiblePaths>
</demand></demands></network>
"""


@pytest.mark.parametrize("text", [NATIVE, XML], ids=["native", "xml"])
def test_sndlib(read, text):
    scenario = read(text, keys="catalogue = { count = 1, size = 1 }\ndemand = { zipf = 1 }")
    assert (costs(scenario), scenario.links[0].bandwidth) == ({"a-b": 3}, 2e9)
    assert (scenario.contents[0].servers, [d.router for d in scenario.demands]) == (("b",), ["a"])
    assert scenario.warnings == (
        "routing constraints that are not used (1): admissible paths",
        "attributes that are not used (2): link module_capacity; link module_cost",
    )
    for cost, expected in {"distance": 111.195, "module_cost": 5}.items():
        assert read(text, keys=f'cost = "{cost}"').links[0].cost == pytest.approx(expected, 1e-4)


def test_sndlib_coordinates_beyond_the_globe_are_pixels(read):
    assert costs(read(NATIVE.replace("(1 0)", "(300 400)"), keys='cost="distance"')) == {"a-b": 500}


TWO_NODES = '<node id="a"/><node id="b"/>'


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("from,to\na,Mid\nmid,b\n", "are different routers (1): 'Mid' and 'mid'"),
        ("from,to\nNew York,NewYork\n", "(1): 'New York' and 'NewYork'"),
        ("from,to\n\u00e9,e\u0301\n", r"(1): '\xe9' and 'e\u0301'"),
        ("from,to\na,a\na,b\n", "to itself are left out (1): a"),
        ("from,to\na,b\na,b\n", "only the cheapest stays (1): a to b"),
        ("from,to,cost\na,b,1\nb,a,2\n", "differ by direction take the cheaper one (1): a to b"),
        ("from,to,cost,weight,Owner\na,b,1,2,x\n", "not used (2): link weight; link Owner"),
        ("from,to,delay (slots),speed\na,b,1,high\n", "(2): link delay (slots); link speed"),
        ("from,to,capacity\na,b,1\n", "taken as Mbit/s (1): capacity"),
        ("a b 2\n", "the third column is taken as cost (1): t.txt"),
        ("[nodes]\na: _ cache=5\n", "not used (1): node cache"),
        ("[nodes]\na: _\n[faces]\na:a cost=1\n", "sections that are not used (1): [faces]"),
        ("router\na\nb\nlink\na b 5000\n", "in bit/s and s (1): bandwidth"),
        ('graph [ node [ id 0 label "a" ] node [ id 1 label "a" ] ]', "numbered (1): a (2)"),
        (graphml(TWO_NODES + '<node id="a"/>'), "are left out (1): 1 of 3 <node>"),
        (
            graphml(TWO_NODES + '<edge source="a" target="b"/>', direction="directed"),
            "one direction work in both (1): a to b",
        ),
    ],
)
def test_what_is_left_out_or_guessed_is_one_warning(read, text, warning):
    (found,) = read(text).warnings
    assert found.endswith(warning)


def test_of_equally_cheap_links_the_fastest_stays(read):
    assert read("from,to,bw\na,b,2\na,b,100\n").links[0].bandwidth == 100e6


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[stations]\ns: _\n[links]\ns:s\n", "line 2: wireless topologies are not supported"),
        ("from,to,bw\na,b,10 parsecs\n", "line 2: the bw '10 parsecs' is not a number, nor"),
        ("from,to,latency\na,b,-1\n", "line 2: the latency must not be negative"),
        ("from to\na b c\n", "line 2: there are more cells"),
        (NDNSIM.replace("b c", "b z"), "line 9: unknown node 'z'"),
        (NDNSIM.replace("b NA", "a NA"), "line 5: the name 'a' is used twice"),
        ("1 @A (1) -> <2> =a r0\n2 oops\n", "line 2: a router is written like"),
        (NATIVE.replace("2.00 0.00 3.00", "2.00"), "line 10: an entry of LINKS is written like"),
        (NATIVE.replace("( b a )", "( b z )"), "line 13: unknown node 'z'"),
        (NATIVE[:-2], "the section ADMISSIBLE_PATHS has no closing bracket"),
        (NATIVE.replace("network", "model"), "this is an SNDlib model, not a network"),
        (XML.replace(">7<", ">lots<"), "demand D1: the demand 'lots' is not a number"),
        (XML[:-12], "unclosed token: line 13"),
    ],
)
def test_a_mistake_is_named_with_its_place(read, text, message):
    with pytest.raises(BadInput) as caught:
        read(text)
    assert f"t.txt: {message}" in str(caught.value)


def test_code_pages(read):
    western = read("from,to\nZürich,b\n".encode("cp1252"))
    assert costs(western) == {"Zürich-b": 1}
    assert western.warnings[0].endswith("(1): t.txt, which then has 'Zürich'")
    chinese = read("from,to\n北京,b\n".encode("gbk"), keys='encoding = "gbk"')
    assert (costs(chinese), chinese.warnings) == ({"北京-b": 1}, ())
    declared = read(graphml('<node id="北京"/>', "GBK").encode("gbk"))
    assert (declared.routers[0].name, declared.warnings) == ("北京", ())
    with pytest.raises(BadInput, match="line 3 is not UTF-8"):
        read("from,to\nZürich,b\n".encode() + b"b,\xe9\n")


@pytest.mark.parametrize(
    ("name", "text"),
    [("t.csv", "from,to\na,b\n"), ("t.graphml", graphml(TWO_NODES)), ("t.conf", "[nodes]\na: _")],
)
def test_a_topology_in_place_of_a_scenario_shows_one_that_works(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.raises(BadInput, match="this is a topology") as caught:
        load_scenario(tmp_path / name)
    shown = "\n".join(str(caught.value).split("`")[1::2])
    assert tomllib.loads(shown)["topology"] == str(tmp_path / name)
    assert load_with(tmp_path, shown).routers[0].name == "a"


def test_a_trace_is_not_called_a_topology(tmp_path):
    (tmp_path / "t.tr").write_text("1 17 4000\n2 18 4000\n")
    with pytest.raises(BadInput, match="at line 1"):
        load_scenario(tmp_path / "t.tr")


def test_warnings_go_to_standard_error_once(read, tmp_path, caplog):
    read("from,to,owner\na,b,x\n", keys="catalogue = { count = 1, size = 1 }\ndemand = {zipf = 1}")
    load_scenario(tmp_path / "s.toml")
    assert len(caplog.records) == 1
    done = ndnweave("plan", "s.toml", "--json", cwd=tmp_path)
    assert done.stderr == "s.toml: warning: attributes that are not used (1): link owner\n"
    assert "cost" in json.loads(done.stdout)
