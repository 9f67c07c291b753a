"""The rules of forwarding, each tried on our router and, where it is on PATH, on NFD."""

import shutil

import pytest
from ndn import encoding as ndn

from ndnweave.wire import names
from ndnweave.wire.packets import Reason, make_coded, make_data, make_nack
from ndnweave.wire.tlv import element

from rig import peers
from rig.bench import Bench, SocketBench, data, reasons, uris
from rig.processes import wait_for

LONG = 60_000
"""A lifetime that no pause of the machine outlasts."""


@pytest.fixture(params=["ndnweave", "nfd"])
def bench(request, daemons, socket_path):
    if request.param == "ndnweave":
        yield Bench()
        return
    if not shutil.which("nfd"):
        pytest.skip("NFD is not on PATH")
    peers.start_nfd(daemons, socket_path)
    bench = SocketBench(socket_path)
    wait_for(lambda: b"rib" in bench.dataset("fib/list"))  # NFD's RIB starts later
    yield bench
    bench.close()


@pytest.fixture
def both_asked(bench):
    #            ┌── cheap
    # consumer ──┤
    #            └── dear
    cheap, dear, consumer = bench.face("/a", cost=1), bench.face("/a", cost=2), bench.face()
    for _ in range(2):
        bench.ask(consumer, "/a/1", lifetime=LONG)
        bench.wait(0.05)
    return cheap, dear, consumer


def test_after_one_nack_it_waits_for_the_other_upstream(bench, both_asked):
    cheap, dear, consumer = both_asked
    bench.refuse(dear, Reason.NO_ROUTE)
    assert consumer.take() == []
    bench.send(cheap, data("/a/1"))
    assert uris(consumer) == ["/a/1"]


@pytest.mark.parametrize("given", [(150, 50), (50, 150), (0, 50)])
def test_when_all_upstreams_refuse_the_mildest_reason_goes_down(bench, both_asked, given):
    cheap, dear, consumer = both_asked
    bench.refuse(cheap, given[0])
    bench.refuse(dear, given[1])
    assert reasons(consumer) == [Reason.CONGESTION]


def test_a_nack_for_an_earlier_nonce_is_ignored(bench):
    producer, consumer = bench.face("/a"), bench.face()
    for _ in range(2):
        bench.ask(consumer, "/a/1", lifetime=LONG)
        bench.wait(0.05)
    earlier, latest = producer.take()
    bench.send(producer, make_nack(earlier.wire, Reason.NO_ROUTE))
    assert consumer.take() == []
    bench.send(producer, make_nack(latest.wire, Reason.NO_ROUTE))
    assert reasons(consumer) == [Reason.NO_ROUTE]


def test_two_that_wait_for_each_other_are_told(bench):
    # peer ── forwarder ── producer      The peer is an upstream and a downstream.
    peer, producer, consumer = bench.face("/a", cost=1), bench.face("/a", cost=2), bench.face()
    bench.ask(consumer, "/a/1", lifetime=LONG)
    bench.wait(0.05)
    bench.ask(peer, "/a/1", lifetime=LONG)
    assert uris(peer) == ["/a/1"]
    bench.refuse(producer, Reason.CONGESTION)
    assert (reasons(peer), consumer.take()) == ([Reason.CONGESTION], [])


def test_retransmissions_rotate_between_a_producer_and_a_default_route(bench):
    default, producer, consumer = bench.face("/", cost=1), bench.face("/a"), bench.face()
    turns = []
    for _ in range(5):
        bench.ask(consumer, "/a/1", lifetime=LONG)
        turns.append((len(producer.take()), len(default.take())))
        bench.wait(0.3)
    assert turns == [(1, 0), (0, 1), (1, 0), (0, 1), (1, 0)]


def test_a_retransmission_with_nowhere_to_go_leaves_the_entry(bench):
    producer, consumer = bench.face("/a"), bench.face()
    bench.ask(consumer, "/a/1", lifetime=LONG)
    bench.wait(0.05)
    bench.ask(producer, "/a/1", lifetime=LONG)
    bench.send(producer, data("/a/1"))
    assert uris(consumer) == uris(producer) == ["/a/1"]


def test_must_be_fresh_is_not_aggregated_behind_a_plain_interest(bench):
    producer = bench.face("/a")
    bench.ask(bench.face(), "/a/1", lifetime=LONG)
    bench.ask(bench.face(), "/a/1", must_be_fresh=True)
    assert [interest.must_be_fresh for interest in producer.take()] == [False, True]


def test_a_pending_must_be_fresh_does_not_block_a_cache_hit(bench):
    producer = bench.face("/a")
    bench.ask(bench.face(), "/a/1", lifetime=LONG)
    bench.send(producer, data("/a/1"))
    bench.wait(0.05)
    assert not bench.is_stored("/a/1", must_be_fresh=True, lifetime=LONG)
    assert bench.is_stored("/a/1")


def test_a_second_consumer_is_forwarded_and_outlives_the_first(bench):
    producer, first, second = bench.face("/a"), bench.face(), bench.face()
    bench.ask(first, "/a/1", lifetime=500)
    bench.wait(0.3)
    bench.ask(second, "/a/1", lifetime=LONG)
    assert uris(producer) == ["/a/1"] * 2
    bench.wait(0.3)
    bench.send(producer, data("/a/1"))
    assert (uris(first), uris(second)) == ([], ["/a/1"])


def test_data_goes_once_to_a_face_and_never_back(bench):
    producer, _, consumer = bench.face("/a"), bench.face("/a", cost=1), bench.face()
    for face in (consumer, producer):
        bench.ask(face, "/a", can_be_prefix=True, lifetime=LONG)
        bench.ask(face, "/a/1", lifetime=LONG)
    producer.take()
    bench.send(producer, data("/a/1"))
    assert (uris(consumer), uris(producer)) == (["/a/1"], [])


def test_an_application_may_answer_what_another_was_asked(bench):
    bench.face("/a")
    bench.ask(consumer := bench.face(), "/a/1", lifetime=LONG)
    bench.send(bench.face(), data("/a/1"))
    assert uris(consumer) == ["/a/1"]


@pytest.mark.parametrize("name", ["/a/1", "/a/v=1/seg=0", "/a/v=1/32=other/seg=0"])
@pytest.mark.parametrize("value", [0, 1, 16])
def test_data_with_an_element_128_of_its_own_is_plain(bench, name, value):
    encoded = names.parse_any(name)
    wire = make_coded(encoded, bytes(99), value) if value else make_data(encoded, b"x", ours=True)
    producer, consumer = bench.face("/a"), bench.face()
    bench.ask(consumer, "/a", can_be_prefix=True, lifetime=LONG)
    bench.send(producer, wire)
    assert [(packet.wire, packet.chunks) for packet in consumer.take()] == [(wire, 0)]
    assert bench.is_stored(name)
    assert bench.is_stored("/a", can_be_prefix=True)


def test_the_first_forwarding_hint_with_a_route_decides(bench):
    by_name, by_hint, consumer = bench.face("/a"), bench.face("/site"), bench.face()
    hints = ["/nowhere", "/site/1", "/a"]
    bench.ask(consumer, "/a/1", forwarding_hint=hints, lifetime=LONG)
    (interest,) = by_hint.take()
    assert list(map(ndn.Name.to_str, ndn.parse_interest(interest.wire)[1].forwarding_hint)) == hints
    bench.send(by_hint, data("/a/1"))
    assert (uris(by_name), uris(consumer)) == ([], ["/a/1"])
    bench.ask(consumer, "/a/2", forwarding_hint=["/nowhere"])
    assert reasons(consumer) == [Reason.NO_ROUTE]


def test_a_forwarding_hint_in_the_old_format(bench):
    site, name = bench.face("/site"), element(7, names.parse("/a/1"))
    delegation = element(31, element(30, b"\0") + element(7, names.parse("/site")))
    bench.send(bench.face(), element(5, name + element(30, delegation) + element(10, b"once")))
    assert uris(site) == ["/a/1"]


@pytest.fixture
def group(bench):
    bench.choose("/sync")
    return [bench.face("/sync") for _ in range(3)]


def test_multicast_reaches_every_other_member(bench, group):
    bench.ask(group[0], "/sync/1", lifetime=LONG)
    assert list(map(uris, group)) == [[], ["/sync/1"], ["/sync/1"]]
    for member in group[1:]:
        bench.send(member, data("/sync/1"))
    assert list(map(uris, group)) == [["/sync/1"], [], []]


def test_multicast_sends_no_nack(bench, group):
    bench.choose("/empty")
    bench.ask(group[0], "/empty/1")
    bench.ask(group[0], "/sync/1", nonce=4_000_000_000, lifetime=LONG)
    bench.ask(outsider := bench.face(), "/sync/1", nonce=4_000_000_000)
    for member in group[1:]:
        bench.refuse(member, Reason.NO_ROUTE)
    assert [face.take() for face in (*group, outsider)] == [[]] * 4


def test_a_pending_multicast_reaches_a_member_that_joins(bench):
    bench.choose("/sync")
    bench.ask(bench.face("/sync"), "/sync/1", lifetime=LONG)
    late = bench.connect()
    bench.send(late, bench.command_interest("rib", "register", name="/sync"))
    got = []
    for _ in range(300):
        got += uris(late)
        if "/sync/1" in got:
            break
        bench.wait(0.1)
    assert got.count("/sync/1") == 1


def test_unset_goes_back_to_the_shorter_prefix(bench, group):
    assert bench.command(bench.face(), "strategy-choice", "unset", name="/sync").status_code == 200
    bench.ask(group[0], "/sync/1")
    assert sorted(map(uris, group)) == [[], [], ["/sync/1"]]
    assert bench.command(bench.face(), "strategy-choice", "unset", name="/").status_code == 400
    unknown = {"name": "/sync", "strategy": "/localhost/nfd/strategy/unknown"}
    assert bench.command(bench.face(), "strategy-choice", "set", **unknown).status_code == 404


def test_erase_takes_a_prefix_and_a_count(bench):
    producer, stored = bench.face("/a"), ["/a/b/1", "/a/b/2", "/a/b/3", "/a/bc"]
    for name in stored:
        bench.ask(bench.face(), name, lifetime=LONG)
        bench.send(producer, data(name))
    assert bench.command(bench.face(), "cs", "erase", name="/a/b", count=1).body.count == 1
    assert bench.command(bench.face(), "cs", "erase", name="/a/b").body.count == 2
    assert list(map(bench.is_stored, stored)) == [False, False, False, True]
