"""The router as an ordinary NDN forwarder. test_rules.py has what is also tried on NFD."""

from hashlib import sha256

import pytest
from ndn import encoding as ndn
from ndn.app_support import nfd_mgmt

from ndnweave.wire import names
from ndnweave.wire.packets import Reason, make_nack, on_link
from ndnweave.wire.tlv import element, header

from rig.bench import Bench, data, reasons, uris
from rig.wires import Probe


@pytest.fixture
def bench():
    return Bench()


def test_the_longest_prefix_wins_then_the_lowest_cost(bench):
    short, dear, cheap = bench.face("/a"), bench.face("/a/b", cost=9), bench.face("/a/b", cost=1)
    consumer = bench.face()
    for name in ("/a/bc", "/a/b", "/a/b/c/d", "/z"):
        bench.ask(consumer, name)
    assert (uris(short), uris(cheap), uris(dear)) == (["/a/bc"], ["/a/b", "/a/b/c/d"], [])
    assert [nack.reason for nack in consumer.take()] == [Reason.NO_ROUTE]


def test_a_retransmission_tries_the_next_hop_and_either_may_answer(bench):
    first, second, consumer = bench.face("/a/b"), bench.face("/a"), bench.face()
    for _ in range(2):
        bench.ask(consumer, "/a/b/1")
        bench.wait(0.2)
    bench.send(first, data("/a/b/1"))
    assert uris(first) == uris(second) == uris(consumer) == ["/a/b/1"]


def test_routes_go_when_unregistered_expired_or_their_face_closes(bench):
    faces = bench.face("/a"), bench.face("/b", expiration_period=1000), bench.face("/c")
    assert bench.command(faces[0], "rib", "unregister", name="/a").status_code == 200
    bench.wait(1)
    bench.router.on_face_down(faces[2], bench.now)
    for name in ("/a/1", "/b/1", "/c/1"):
        bench.ask(consumer := bench.face(), name)
        assert [nack.reason for nack in consumer.take()] == [Reason.NO_ROUTE]


def test_an_interest_does_not_go_back_where_it_came_from(bench):
    bench.ask(both := bench.face("/a"), "/a/1")
    assert [nack.reason for nack in both.take()] == [Reason.NO_ROUTE]


def test_can_be_prefix_in_the_pit_and_in_the_store(bench):
    producer, loose, strict = bench.face("/a"), bench.face(), bench.face()
    bench.ask(loose, "/a", can_be_prefix=True)
    bench.ask(strict, "/a")
    bench.send(producer, data("/a/b/c"))
    assert (uris(loose), uris(strict)) == (["/a/b/c"], [])
    assert bench.is_stored("/a/b", can_be_prefix=True)
    assert not bench.is_stored("/a/b")
    assert not bench.is_stored("/a/bb", can_be_prefix=True)


def test_must_be_fresh(bench):
    producer = bench.face("/a")
    for name, freshness in (("/a/1", 1000), ("/a/2", None)):
        bench.ask(bench.face(), name)
        bench.send(producer, data(name, freshness))
    assert bench.is_stored("/a/1", must_be_fresh=True)
    assert not bench.is_stored("/a/2", must_be_fresh=True)
    bench.wait(1)
    assert bench.is_stored("/a/1")
    assert not bench.is_stored("/a/1", must_be_fresh=True)


def test_an_implicit_digest_matches_just_that_packet(bench):
    producer, consumer, wanted = bench.face("/a"), bench.face(), data("/a/1")
    name = f"/a/1/sha256digest={sha256(wanted).hexdigest()}"
    bench.ask(consumer, name)
    bench.send(producer, data("/a/1", content=b"another"))
    bench.send(producer, wanted)
    assert [packet.wire for packet in consumer.take()] == [wanted]
    assert bench.is_stored(name)
    assert not bench.is_stored(f"/a/1/sha256digest={'0' * 64}")


def test_the_store_drops_the_least_recently_used_and_obeys_no_cache(bench):
    bench.router.tables.store.capacity, producer = 18_000, bench.face("/a")
    for name in ("/a/1", "/a/2", "/a/1", "/a/3", "/a/4"):
        bench.ask(bench.face(), name)
        bench.send(producer, on_link(data(name, content=bytes(8000)), no_cache=name == "/a/4"))
    assert [bench.is_stored(f"/a/{n}") for n in (1, 2, 3, 4)] == [True, False, True, False]


def test_hop_limit(bench):
    near, far, consumer = bench.face("/near"), bench.face("/far", local=False), bench.face()
    for prefix in ("/near", "/far"):
        for limit in (0, 1, 2):
            bench.ask(consumer, f"{prefix}/{limit}", hop_limit=limit)
    left = [[ndn.parse_interest(p.wire)[1].hop_limit for p in face.take()] for face in (near, far)]
    assert left == [[0, 1], [1]]


def test_a_loop_is_found_after_its_entry_is_gone_too(bench):
    producer, consumer, other = bench.face("/a"), bench.face(), bench.face()
    bench.ask(consumer, "/a/1", nonce=7, lifetime=100)
    bench.wait(1)
    bench.ask(other, "/a/1", nonce=7)
    assert [nack.reason for nack in other.take()] == [Reason.DUPLICATE]
    assert len(producer.take()) == 1


def test_an_interest_without_a_nonce_gets_one(bench):
    producer = bench.face("/a")
    bench.ask(bench.face(), "/a/1", nonce=None, hop_limit=5)
    parameters = ndn.parse_interest(producer.take()[0].wire)[1]
    assert (parameters.nonce is not None, parameters.hop_limit) == (True, 4)


def test_scopes(bench):
    near, far = bench.face("/localhost/app", "/localhop/app"), bench.face("/", local=False)
    here, elsewhere = bench.face(), bench.face(local=False)
    for label, face in (("here", here), ("elsewhere", elsewhere)):
        for prefix in ("/localhost/app", "/localhost/other", "/localhop/app", "/localhop/other"):
            bench.ask(face, f"{prefix}/{label}")
    assert uris(near) == ["/localhost/app/here", "/localhop/app/here", "/localhop/app/elsewhere"]
    assert uris(far) == ["/localhop/other/here"]
    elsewhere.take()
    bench.ask(elsewhere, nfd_mgmt.make_command_v2("rib", "register", name="/stolen"))
    assert (elsewhere.take(), names.parse("/stolen") in bench.router.tables.fib.rib) == (
        [],
        False,
    )


class RawProbe(Probe):
    def parse(self, wire):
        return ndn.parse_lp_packet_v2(wire)


def test_pit_tokens_come_back_and_congestion_marks_pass(bench):
    producer = bench.face("/a")
    bench.router.on_face_up(consumer := RawProbe(), 0)
    for name in ("/a/1", "/a/2"):
        bench.send(consumer, on_link(bench.interest(name), token=name.encode()))
    one, two = producer.take()
    assert one.token == b""
    bench.send(producer, on_link(data("/a/1"), marked=True))
    bench.send(producer, make_nack(two.wire, Reason.CONGESTION))
    bench.send(consumer, on_link(bench.interest("/a/1"), token=b"again"))
    seen = [
        (p.pit_token, p.congestion_mark, p.nack and p.nack.nack_reason) for p in consumer.take()
    ]
    assert seen == [(b"/a/1", 1, None), (b"/a/2", None, 50), (b"again", None, None)]


def test_unknown_elements_pass_unless_they_are_critical(bench):
    def extended(wire, kind):
        return element(wire[0], wire[header(wire, 0)[1] :] + element(kind, b"new"))

    producer, consumer = bench.face("/a"), bench.face()
    interest, answer = extended(bench.interest("/a/1"), 200), extended(data("/a/1"), 1000)
    bench.send(consumer, interest)
    bench.send(consumer, extended(bench.interest("/a/2"), 201))
    bench.send(producer, answer)
    assert [packet.wire for packet in producer.take() + consumer.take()] == [interest, answer]
    assert consumer.counters.malformed == 1


def test_suppression_starts_at_10_ms_and_doubles_up_to_250(bench):
    producer, consumer, sent = bench.face("/a"), bench.face(), []
    for step in range(340):
        bench.ask(consumer, "/a/1")
        sent += [3 * step] * len(producer.take())
        bench.wait(0.003)
    assert sent == [0, 12, 33, 75, 156, 318, 570, 822]


def test_multicast_suppresses_for_each_upstream(bench):
    bench.choose("/a")
    members = [bench.face("/a") for _ in range(3)]
    reached = []
    for sender, pause in ((0, 0.005), (1, 0.007), (2, 0.018), (2, 0.003), (0, 0)):
        bench.ask(members[sender], "/a/1")
        reached.append([index for index, member in enumerate(members) if member.take()])
        bench.wait(pause)
    assert reached == [[1, 2], [0], [1], [0], [1, 2]]


def test_a_pending_interest_follows_a_new_strategy_choice(bench):
    members = [bench.face("/a") for _ in range(3)]
    bench.ask(members[0], "/a/1")
    bench.choose("/a")
    bench.wait(0.1)
    assert list(map(uris, members)) == [[], ["/a/1"], ["/a/1"]]


def test_an_upstream_that_goes_down_counts_as_one_nack(bench):
    one, other, consumer = bench.face("/a"), bench.face("/a"), bench.face()
    for _ in range(2):
        bench.ask(consumer, "/a/1")
        bench.wait(0.1)
    bench.router.on_face_down(one, bench.now)
    assert consumer.take() == []
    bench.router.on_face_down(other, bench.now)
    assert (reasons(consumer), bench.router.forwarder.pit.load) == ([Reason.NO_ROUTE], 0)


def test_another_host_cannot_answer_what_it_was_not_asked(bench):
    bench.face("/a")
    bench.ask(consumer := bench.face(), "/a/1")
    bench.send(bench.face(local=False), data("/a/1"))
    assert (consumer.take(), len(bench.router.tables.store.entries)) == ([], 0)


@pytest.mark.parametrize("count", [3, 40])
def test_data_finds_each_prefix_that_is_pending(bench, count):
    producer, consumers = bench.face("/a"), [bench.face() for _ in range(count)]
    for depth, consumer in enumerate(consumers, 1):
        bench.ask(consumer, "/a" * depth, can_be_prefix=True, must_be_fresh=depth % 2 == 1)
    bench.send(producer, data("/a" * (count - 1)))
    assert [len(consumer.take()) for consumer in consumers] == [1] * (count - 1) + [0]
