"""One router, with the test playing its neighbours and clients."""

from itertools import count
from random import Random

import pytest

from ndnweave.coding.codec import recode
from ndnweave.control.flow import Flow, Made
from ndnweave.control.messages import Route, RouterPlan, Routing
from ndnweave.router.node import Router
from ndnweave.router.store import share
from ndnweave.wire import names
from ndnweave.wire.packets import Reason, make_coded, make_interest, make_nack

from rig.wires import Probe, feed

BASE = names.versioned(names.parse("/f"), 1)
ROW, OTHER_ROW = b"\1\2" + bytes(range(100)) * 80, b"\3\4" + b"x" * 8000


def symbol(name, generation=0):
    prefix = BASE + names.SYMBOL + names.generic(b"00000000") + names.generic(name.encode())
    return prefix + names.segment(generation)


def request(sequence, generation=0):
    return names.coded(BASE, sequence) + names.segment(generation)


def flow(**parts):
    described = {"content": "/f", "version": 1, "size": 160_000, "chunks": 2}
    return Flow(id="00000000", **{"coding": "deterministic"} | described | parts)


class Bench:
    def __init__(self, **parts):
        self.router, self.now, self._nonces = Router("r", Random(0)), 0.0, count(1)
        routing = Routing(
            router="r",
            revision=1,
            period=10.0,
            idle=60.0,
            neighbours=dict.fromkeys(["up", "side", "left", "right"]),
            routes={"/f": Route(version=1, chunks=2, via=["up"])},
        )
        self.router.agent.on_message(routing, 0)
        plan = RouterPlan(
            router="r", revision=1, plan="p", phase="active", capacity=10**6, flows=[flow(**parts)]
        )
        self.router.agent.on_message(plan, 0)
        for name in routing.neighbours:
            setattr(self, name, face := self.client())
            self.ask(face, names.HELLO + names.generic(name.encode()) + names.generic(b""))
            face.take()

    def client(self):
        self.router.on_face_up(face := Probe(), self.now)
        return face

    def ask(self, face, name, nonce=None):
        wire = make_interest(name, nonce or next(self._nonces).to_bytes(4))
        feed(self.router, face, wire, self.now)

    def answer(self, face, row=ROW):
        asked = face.take()
        for interest in asked:
            feed(self.router, face, make_coded(interest.name, row, 2), self.now)
        return [interest.name for interest in asked]

    def wait(self, seconds):
        self.now += seconds
        self.router.tick(self.now)

    def status(self):
        store = self.router.tables.cache
        return self.router.agent.status("", store.call(lambda c: c.inventory.whole_rows()).value)

    def quotas(self):
        return {q.face: (q.allowed, q.pending, q.obtained) for q in self.status().flows["/f"]}


@pytest.fixture
def relay():
    return Bench(get={"up": ["s:0"]}, give={"left": ["s:0"], "right": ["s:0"]})


@pytest.fixture
def edge():
    return Bench(get={"up": ["s:0"], "side": ["t:0"]}, deliver=["s:0", "t:0"])


def test_a_relay_aggregates_and_passes_the_packet_untouched(relay):
    relay.ask(relay.left, symbol("s:0"))
    relay.ask(relay.right, symbol("s:0"))
    assert relay.answer(relay.up) == [symbol("s:0")]
    for face in (relay.left, relay.right):
        assert [data.wire for data in face.take()] == [make_coded(symbol("s:0"), ROW, 2)]
        assert face.counters.out_payload == {"planned": 8000}
    assert (relay.status().pending_interests, relay.status().shared_packets) == (0, 0)


def test_coded_requesters_share_one_transfer_while_it_can_still_come(relay):
    feed(relay.router, relay.left, make_interest(symbol("s:0"), b"left", 0.5), 0)
    relay.wait(0.3)
    relay.ask(relay.right, symbol("s:0"), b"rite")
    relay.wait(0.1)
    assert [interest.nonce for interest in relay.up.take()] == [b"left"]
    relay.wait(0.1)  # the first has expired upstream too
    assert relay.answer(relay.up) == [symbol("s:0")]
    assert (len(relay.left.take()), len(relay.right.take())) == (0, 1)


def test_a_late_taker_shares_the_packet_once_and_a_repeat_goes_upstream(relay):
    relay.ask(relay.left, symbol("s:0"))
    relay.answer(relay.up)
    relay.ask(relay.right, symbol("s:0"))
    assert (len(relay.right.take()), relay.up.take()) == (1, [])
    relay.ask(relay.right, symbol("s:0"))
    assert (relay.right.take(), len(relay.up.take())) == ([], 1)


def test_the_share_buffer_is_bounded_in_bytes_and_time(monkeypatch):
    monkeypatch.setattr(share, "MAX_BYTES", 30_000)
    relay = Bench(get={"up": ["s:0"]}, give={"left": ["s:0"], "right": ["s:0"]})
    for generation in range(10):
        relay.ask(relay.left, symbol("s:0", generation))
        relay.answer(relay.up)
    assert relay.status().shared_packets == 3
    relay.wait(share.MAX_SECONDS)
    assert relay.status().shared_packets == 0


def test_a_nonce_seen_before_is_a_loop(relay):
    relay.ask(relay.left, symbol("s:0"), b"same")
    relay.ask(relay.right, symbol("s:0"), b"same")
    assert [nack.reason for nack in relay.right.take()] == [Reason.DUPLICATE]
    assert len(relay.up.take()) == 1


def test_an_entry_expires_and_late_data_is_dropped(relay):
    relay.ask(relay.left, symbol("s:0"))
    relay.wait(4)
    assert relay.quotas() == {"up": (1, 0, 0)}
    relay.answer(relay.up)
    assert relay.left.take() == []


def test_data_from_a_face_that_was_not_asked_is_dropped(relay):
    relay.ask(relay.left, symbol("s:0"))
    feed(relay.router, relay.client(), make_coded(symbol("s:0"), OTHER_ROW, 2), 0)
    relay.answer(relay.up)
    assert [data.content for data in relay.left.take()] == [ROW]


def test_a_nack_goes_to_every_downstream_with_its_own_nonce(relay):
    relay.ask(relay.left, symbol("s:0"), b"left")
    relay.ask(relay.right, symbol("s:0"), b"rite")
    feed(relay.router, relay.up, make_nack(relay.up.take()[0].wire, Reason.CONGESTION), 0)
    nacks = relay.left.take() + relay.right.take()
    assert [(nack.interest.nonce, nack.reason) for nack in nacks] == [(b"left", 50), (b"rite", 50)]


def test_a_lost_or_congested_face_is_a_nack_at_once(edge):
    edge.side.congested = True
    edge.ask(client := edge.client(), request(1))
    edge.ask(client, request(0))
    edge.router.on_face_down(edge.up, 0)
    assert [nack.reason for nack in client.take()] == [Reason.CONGESTION, Reason.NO_ROUTE]
    assert edge.status().pending_interests == 0


def test_retransmissions_and_other_clients_do_not_eat_the_quota(edge):
    clients = [edge.client() for _ in range(3)]
    for client in clients * 2:
        edge.ask(client, request(0))
        edge.ask(client, request(1))
    assert edge.quotas() == {"up": (1, 1, 0), "side": (1, 1, 0)}
    assert edge.answer(edge.up) == [symbol("s:0")]
    edge.wait(1)
    edge.ask(clients[0], request(1))
    assert edge.answer(edge.side, OTHER_ROW) == [symbol("t:0")] * 2
    assert edge.quotas() == {"up": (1, 0, 1), "side": (1, 0, 1)}
    for client in clients:
        received = [(data.name, data.content) for data in client.take()]
        assert received == [(request(0), ROW), (request(1), OTHER_ROW)]


def test_repair_goes_to_the_server_under_its_own_name(edge):
    edge.ask(client := edge.client(), request(2))
    assert edge.answer(edge.up) == [request(2)]
    assert client.counters.out_payload == {"repair": 8000}


def test_a_mix_waits_for_just_its_inputs():
    mix = Made(symbol="r:0", source="mix", inputs=["s:0", "t:0"], coefficients="0507")
    bench = Bench(get={"up": ["s:0", "s:1"], "side": ["t:0"]}, make=[mix], give={"left": ["r:0"]})
    bench.ask(bench.left, symbol("r:0"))
    assert bench.answer(bench.up) == [symbol("s:0")]
    assert bench.left.take() == []
    bench.answer(bench.side, OTHER_ROW)
    assert [data.content for data in bench.left.take()] == [recode(b"\5\7", [ROW, OTHER_ROW])]


def test_a_miss_fills_the_cache_and_a_hit_stays_here():
    made = Made(symbol="r:0", source="cache", gev="0102")
    bench = Bench(cached=1, gevs=["0102"], make=[made], give={"left": ["r:0"]})
    for generation in range(10):
        assert bench.status().cached == {}
        bench.ask(bench.left, symbol("r:0", generation))
        fill = BASE + names.GEV + names.generic(b"\1\2") + names.segment(generation)
        assert bench.answer(bench.up) == [fill]
    bench.ask(bench.left, symbol("r:0", 3))
    assert (bench.up.take(), [data.content for data in bench.left.take()]) == ([], [ROW] * 11)
    assert (bench.status().cached, bench.status().cached_bytes) == ({"/f": 1}, 80_000)


def test_the_cache_takes_nothing_beyond_its_plan():
    made = Made(symbol="r:0", source="cache", gev="0102")
    bench = Bench(cached=1, gevs=["0102"], make=[made], give={"left": ["r:0"]})
    bench.ask(bench.left, symbol("r:0"))
    bench.answer(bench.up, ROW + b"too long")
    bench.ask(bench.left, symbol("r:0", 10))
    assert [nack.reason for nack in bench.left.take()] == [Reason.NONE, Reason.NO_ROUTE]
    assert bench.status().cached_bytes == 0
    too_much = flow(cached=2, gevs=["0102", "0304"])
    with pytest.raises(ValueError, match="larger than the cache"):
        RouterPlan(
            router="r", revision=2, plan="", phase="active", capacity=10**5, flows=[too_much]
        )


def test_under_random_coding_each_hit_is_a_fresh_combination():
    made = Made(symbol="r:0", source="cache")
    bench = Bench(coding="random", cached=2, make=[made], give={"left": ["r:0"]})
    bench.ask(bench.left, symbol("r:0"))
    for interest, row in zip(bench.up.take(), (ROW, OTHER_ROW), strict=True):
        feed(bench.router, bench.up, make_coded(interest.name, row, 2), 0)
    bench.ask(bench.left, symbol("r:0"))
    assert len({bytes(data.content) for data in bench.left.take()} - {ROW, OTHER_ROW}) == 2
    assert bench.up.take() == []


def test_a_malformed_packet_is_counted_and_goes_no_further(relay):
    feed(relay.router, relay.left, b"\x05\x04\x07\x09\x08\x00", 0)
    relay.ask(relay.left, symbol("s:0"))
    assert (relay.left.counters.malformed, relay.answer(relay.up)) == (1, [symbol("s:0")])
