"""Other people's applications on a network with a controller."""

from dataclasses import replace

import networkx as nx
import pytest

from ndnweave.scenario.model import Link, Router, Scenario
from ndnweave.wire import names
from ndnweave.wire.packets import Data, Reason, make_data, on_link
from ndnweave.wire.published import POINTER

from rig.bench import NetworkBench, data, reasons, uris
from rig.memory import MemoryNetwork
from rig.scenarios import line, random_scenario


def benches(network):
    return {name: NetworkBench(network, name) for name in network.routers}


@pytest.fixture
def network():
    return MemoryNetwork(line("edge", "middle", "origin", size=300_000, demand=False))


@pytest.fixture
def edge(network):
    return NetworkBench(network, "edge")


@pytest.fixture
def origin(network):
    return NetworkBench(network, "origin")


def grid():
    """Every two routers that share no row or column have several shortest paths."""
    graph = nx.relabel_nodes(nx.grid_2d_graph(3, 3), lambda place: "{}{}".format(*place))
    return Scenario("grid", tuple(map(Router, graph)), tuple(map(Link, graph.edges)), (), ())


def test_a_prefix_is_reachable_from_all_routers(network, edge, origin):
    producer, consumer = origin.face("/app/32=x"), edge.face()
    edge.wait(0.3)
    edge.ask(consumer, "/app/32=x/1")
    edge.wait(0.1)
    assert uris(producer) == ["/app/32=x/1"]
    origin.send(producer, data("/app/32=x/1"))
    network.fetch("edge", "/file")
    assert uris(consumer) == ["/app/32=x/1"]
    origin.router.on_face_down(producer, origin.now)
    edge.wait(0.3)
    assert edge.router.tables.fib.remote == {}


def test_an_interest_that_outruns_its_route_waits_for_it(edge, origin):
    producer, consumer = origin.face("/app"), edge.face()
    for name in ("/app/1", "/nobody"):
        edge.ask(consumer, name)
    edge.wait(0.5)
    assert (uris(producer), reasons(consumer)) == (["/app/1"], [Reason.NO_ROUTE])


def test_a_router_keeps_its_route_to_others_that_serve_a_prefix_too():
    routers = benches(MemoryNetwork(grid()))
    for index, (one, other) in enumerate((a, b) for a in routers for b in routers if a != b):
        here, there = routers[one].face(f"/{index}"), routers[other].face(f"/{index}")
        routers[one].wait(0.2)
        routers[one].ask(here, f"/{index}/1")
        routers[one].wait(0.1)
        assert (uris(there), here.take()) == ([f"/{index}/1"], []), (one, other)


@pytest.mark.parametrize(
    "scenario", [grid(), *map(random_scenario, range(6))], ids=lambda s: s.name
)
def test_multicast_chosen_at_one_router_reaches_each_member_once(scenario):
    network = MemoryNetwork(replace(scenario, demands=()))
    network.weather.jitter = 0.02
    routers = list(benches(network).values())
    members = [(bench, bench.face("/sync")) for bench in (*routers[::2], routers[0])]
    routers[-1].choose("/sync")
    network.clock.run(0.5)
    for index, (bench, sender) in enumerate(members):
        bench.ask(sender, name := f"/sync/{index}")
        got = {face: [] for _, face in members}
        for _ in range(300):  # each answers at once, with Data that no router may keep
            network.clock.run(0.001)
            for home, face in members:
                for packet in face.take():
                    got[face].append(type(packet).__name__)
                    if face is not sender:
                        home.send(face, on_link(data(name), no_cache=True))
        assert got.pop(sender) == ["Data"]
        assert list(got.values()) == [["Interest"]] * len(got)


def test_a_choice_is_withdrawn_everywhere(network, edge, origin):
    edge.choose("/sync")
    edge.choose("/localhop/sync")
    edge.wait(0.3)
    assert origin.router.tables.choices.effective == {names.parse("/sync"): "multicast"}
    edge.command(edge.face(), "strategy-choice", "unset", name="/sync")
    edge.wait(0.3)
    assert origin.router.tables.choices.effective == {}
    assert edge.router.tables.choices.lookup(names.parse("/sync")) == "best-route"


def test_a_forwarding_hint_leads_to_a_region_and_ends_there(edge, origin):
    origin.router.tables.fib.regions = [names.parse("/site/lab")]
    producer, consumer = origin.face("/private"), edge.face()
    decoy = edge.face("/private")
    edge.wait(0.3)
    edge.ask(consumer, "/private/1", forwarding_hint=["/site/lab"], hop_limit=9)
    edge.wait(0.1)
    (interest,) = producer.take()
    assert (interest.hints, interest.wire[interest.hop_limit_at], decoy.take()) == ((), 6, [])


@pytest.mark.parametrize("home", ["edge", "middle", "origin"])
@pytest.mark.parametrize(
    ("prefix", "name"),
    [
        ("/file/notes", "/file/notes"),
        ("/file/notes", "/file/notes/seg=0"),
        ("/file/32=notes", "/file/32=notes/1"),
        ("/file/v=1", "/file/v=1/seg=0"),
        ("/file/seg=3", "/file/seg=3"),
    ],
)
def test_a_prefix_below_a_published_name_reaches_its_producer(network, edge, home, prefix, name):
    producer = NetworkBench(network, home).face(prefix)
    edge.wait(0.3)
    edge.ask(edge.face(), name)
    edge.wait(0.1)
    assert uris(producer) == [name]
    network.fetch("edge", "/file")
    assert producer.take() == []


def test_stock_consumers_that_ask_together_each_get_what_they_expect(network, edge):
    file, content = network.files["/file"], names.parse("/file")
    base = names.versioned(content, file.manifest.version)
    first = names.segment(0)
    asked = [
        (content, {"must_be_fresh": True}, base + first),
        (base, {}, base + first),
        (content, {}, base + POINTER),
    ]
    metadata = names.versioned(content + names.METADATA, file.manifest.version) + first
    others = [
        (content + names.METADATA, {"must_be_fresh": True}, metadata),
        *(
            (name, {}, name)
            for name in (
                base + names.MANIFEST + first,
                names.coded(base, 0) + first,
                base + names.segment(5),
            )
        ),
    ]
    for _ in range(2):  # the second time, routers have stored what they may
        faces = [edge.face() for _ in others + asked]
        for face, (name, flags, _) in zip(faces, others + asked, strict=True):
            edge.ask(face, names.exact_uri(name), can_be_prefix=True, **flags)
        edge.wait(0.5)
        got = [face.take() for face in faces]
        assert [[p.name for p in ps] for ps in got] == [[name] for _, _, name in others + asked]
        assert got[-3][0].content == got[-2][0].content == file.data[:8000]


def test_only_the_face_that_was_asked_can_answer_for_a_content(network, edge):
    version = network.files["/file"].manifest.version
    name = names.versioned(names.parse("/file"), version) + names.segment(0)
    edge.ask(consumer := edge.face(), names.exact_uri(name))
    edge.send(edge.face(), make_data(name, b"forged", 10))
    edge.wait(0.5)
    (packet,) = consumer.take()
    assert isinstance(packet, Data)
    assert packet.content == network.files["/file"].data[:8000]
