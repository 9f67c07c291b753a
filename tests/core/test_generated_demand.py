"""Zipf demand: its law, classes of content, split networks and demand matrices."""

from collections import Counter

import pytest

from ndnweave import BadInput, load_scenario
from ndnweave.scenario.reader import load_changed

from rig.loading import load_with


@pytest.fixture
def load(tmp_path):
    def load(text, topology="from,to\na,b\n", **files):
        return load_with(tmp_path, f'topology = "t.txt"\n{text}', t_txt=topology, **files)

    return load


def rates(scenario, router="a"):
    return pytest.approx({d.content: d.rate for d in scenario.demands if d.router == router})


def test_zipf_mandelbrot(load):
    scenario = load("catalogue = { count = 2, size = 1 }\ndemand = { zipf = 2, q = 2 }")
    assert rates(scenario) == {"/c/f0": 16 / 25, "/c/f1": 9 / 25}


CLASSES = """catalogue = [
  { count = 2, size = 1, prefix = "/v" },
  { count = 2, size = 9, prefix = "/video" },
]
"""


def test_each_class_has_its_own_demand(load, tmp_path):
    scenario = load(CLASSES + 'demand = [{ zipf = 0 }, { zipf = 1, rate = 3, routers = ["a"] }]')
    assert [content.size for content in scenario.contents] == [1, 1, 9, 9]
    assert rates(scenario) == {"/v/f0": 0.5, "/v/f1": 0.5, "/video/f0": 2, "/video/f1": 1}
    assert rates(scenario, "b") == {"/v/f0": 0.5, "/v/f1": 0.5}
    flat = load_changed(tmp_path / "s.toml", {"demand.zipf": 0})
    assert [demand.rate for demand in flat.demands][-2:] == [1.5, 1.5]


def test_a_prefix_chooses_contents_and_overlapping_classes_add(load):
    scenario = load(CLASSES + 'demand = [{zipf = 0, prefix = "/v"}, {zipf = 0, prefix = "/v/f1"}]')
    assert (rates(scenario), len(scenario.demands)) == ({"/v/f0": 0.5, "/v/f1": 1.5}, 4)
    assert scenario.warnings[0].endswith("never requested (2): /video/f0; /video/f1")


SPLIT = "from,to\na,b\nlost,alone\n"
AT_B = 'catalogue = { count = 4, size = 1, servers = ["b"] }\n'


def test_demand_that_reaches_no_server_is_counted_and_named(load):
    assert load(AT_B + "demand = { zipf = 1 }", SPLIT).warnings == (
        "8 of 16 demands are left out, at routers that cannot reach their servers (2): "
        "lost loses all; alone loses all",
    )
    one_more = 'content = [{ name = "/f", size = 1, servers = ["lost"] }]\n'
    (warning,) = load(AT_B + one_more + "demand = { zipf = 1 }", SPLIT).warnings
    assert warning.startswith("10 of 20 demands")
    assert warning.endswith("lost loses 4; alone loses 4; a loses 1; b loses 1")


def network(*demands):
    """a - b - c, in SNDlib's format."""
    listed = "".join(f"D ( {pair} ) 1 {amount} UNLIMITED\n" for pair, amount in demands)
    links = "L1 ( a b ) 0 0 0 0 ( )\nL2 ( b c ) 0 0 0 0 ( )"
    return f"NODES (\na\nb\nc\n)\nLINKS (\n{links}\n)\nDEMANDS (\n{listed})\n"


MATRIX = network(("a b", 6), ("a c", 2), ("b a", 2))
ONE_AT = 'demand = {{ zipf = 1 }}\ncatalogue = {{ count = 1, size = 1, servers = ["{}"] }}\n'


def by_router(scenario):
    return pytest.approx({demand.router: demand.rate for demand in scenario.demands})


def test_requests_are_split_as_the_servers_traffic_is(load):
    assert by_router(load(ONE_AT.format("a"), MATRIX)) == {"b": 2.25, "c": 0.75}
    assert by_router(load(ONE_AT.format("a") + "matrix = false", MATRIX)) == dict.fromkeys("abc", 1)
    silent = load(ONE_AT.format("c"), MATRIX)
    assert by_router(silent) == {"a": 0.6, "b": 1.8, "c": 0.6}
    assert silent.warnings[0].endswith("all that each receives (1): c")


def test_drawn_servers_reproduce_the_matrix(load):
    scenario = load("catalogue = { count = 2000, size = 1 }\ndemand = { zipf = 0 }", MATRIX)
    server = {content.name: content.servers[0] for content in scenario.contents}
    traffic = Counter()
    for demand in scenario.demands:
        traffic[server[demand.content] + demand.router] += demand.rate / 3
    assert traffic == pytest.approx({"ab": 0.6, "ac": 0.2, "ba": 0.2}, abs=0.03)


def test_an_undirected_matrix_holds_both_ways(load):
    scenario = load(ONE_AT.format("b"), network(("a b", 2), ("b c", 1)))
    assert by_router(scenario) == {"a": 2, "c": 1}
    assert "each holds for both (2)" in scenario.warnings[0]


def test_a_matrix_from_another_file(load):
    scenario = load(ONE_AT.format("a") + 'matrix = "m.txt"', MATRIX, m_txt=network(("a c", 5)))
    assert by_router(scenario) == {"c": 3}


def test_a_matrix_that_shapes_nothing_is_reported(load):
    assert load("", MATRIX).warnings[0].endswith("are not used (1): t.txt")


def test_topohub_gives_its_matrix_only_when_asked():
    plain = load_scenario("geant")
    assert (len(plain.demands), plain.warnings) == (22 * 200, ())
    assert not any(link.loss or link.bandwidth for link in plain.links)
    assert len({demand.rate for demand in plain.demands}) == 200
    shaped = load_changed("geant", {"matrix": True}).indexed_demands()
    assert (shaped.rates.sum(), len(shaped)) == (pytest.approx(22), 21 * 200)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (AT_B + 'demand = {zipf=1, routers=["lost"]}', "no server is reachable from 'lost'"),
        (AT_B + "demand = { zipf = 1, q = -1 }", "demand, q: must not be negative"),
        (CLASSES + "demand = [{ zipf = 1 }]", "demand 1: give it a 'prefix', or give one demand"),
        (CLASSES + "demand = [{ zipf = 1 }, { zpif = 1 }]", "demand 2: unknown key 'zpif'"),
        (CLASSES + 'demand = { zipf = 1, prefix = "/vid" }', "no content has the prefix /vid"),
        (CLASSES.replace("/video", "/v"), "catalogue 2: the prefix /v is taken"),
        ("matrix = true", "matrix: the topology has no demand matrix"),
        ('matrix = "sndlib/polska"', "matrix: sndlib/polska: unknown router"),
        ('encoding = "klingon"', "encoding: unknown encoding 'klingon'"),
    ],
)
def test_mistakes(load, text, message):
    with pytest.raises(BadInput) as caught:
        load(text, SPLIT)
    assert message in str(caught.value)
