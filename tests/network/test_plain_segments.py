"""Stock consumers get a planned content from the coded caches, in memory."""

import pytest

from ndnweave.testbed.experiments.traffic import Traffic
from ndnweave.wire import names
from ndnweave.wire.decoding import decode
from ndnweave.wire.packets import Data, coded_data

from rig.memory import MemoryNetwork
from rig.scenarios import line, shrunk
from rig.stock import Consumer, consume
from rig.survival import kill_servers, mesh, protected


@pytest.mark.parametrize("scenario", ["three-caches", "butterfly"])
def test_they_cost_the_links_what_the_plan_says(scenario):
    network = MemoryNetwork(shrunk(scenario))
    planned, before = [network.round(), network.round()][1], network.statuses()
    for content in network.scenario.contents:
        routers = [d.router for d in network.scenario.demands if d.content == content.name]
        assert max(consume(network, content.name, routers).by_kind["manifests"].values()) < 2_000
    assert network.cost_since(before) == pytest.approx(planned)
    assert planned == pytest.approx(network.placement.cost)


@pytest.fixture
def network():
    network = MemoryNetwork(
        line("edge", "cache", "origin", size=100_001, chunks=4, caches={"cache": 200_000})
    )
    network.round()
    return network


def test_in_any_order_twice_and_beside_another_consumer(network):
    before = network.statuses()
    one, other = Consumer(network, "edge", "/file"), Consumer(network, "edge", "/file")
    for consumer, segments in ((one, [12, 5, 0]), (other, [5, 6]), (one, [5, 4]), (other, [12])):
        consumer.got.clear()
        consumer.ask(*segments)
        network.clock.until(lambda c=consumer, s=segments: c.has(*s), 0.1)
    assert Traffic(before, network.statuses()).origin_bytes == 0


def spoil_last_link(network, is_spoilt):
    def spoil(face, wire):
        data = decode(wire)
        if not (isinstance(data, Data) and data.chunks and face.neighbour == "edge"):
            return wire
        content = bytes(data.content[:-1]) + bytes([data.content[-1] ^ is_spoilt(data.name)])
        return coded_data(data.name, content, data.chunks).wire

    network.weather.tamper = spoil


def test_a_wrong_symbol_reaches_no_consumer_and_is_reported(network):
    spoil_last_link(network, lambda name: names.SYMBOL in name)
    assert consume(network, "/file", ["edge"]).by_kind["repair"]["origin", "cache"] > 100_000
    network.clock.run(1)
    assert any(message.topic == "routers/cache/drop" for message in network.broker.log)


def test_when_even_repair_is_wrong_the_segments_come_from_the_server(network):
    spoil_last_link(network, lambda name: True)
    assert consume(network, "/file", ["edge"]).by_kind["manifests"]["origin", "cache"] > 100_000


@pytest.mark.parametrize("has_server", [True, False])
def test_a_lost_symbol_is_repaired_as_for_fetch_with_no_controller(has_server):
    network = protected(mesh(cache=50_000))
    lost = network.placement.contents["/d/f0"].flows["r1"][0].sender
    network.kill_controller()
    network.kill_router(lost)
    if not has_server:
        kill_servers(network)
    traffic = consume(network, "/d/f0", ["r1"])
    assert (traffic.origin_bytes, traffic.by_kind["repair"].total()) == (0, 48_000)


def test_a_retransmission_makes_good_a_lost_symbol(network):
    consumer, network.weather.loss = Consumer(network, "edge", "/file"), 0.2
    for _ in range(30):
        consumer.ask(*(index for index in range(consumer.count) if not consumer.has(index)))
        network.clock.run(0.2)
    assert consumer.has(*range(consumer.count))
