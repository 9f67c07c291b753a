"""The router as an ordinary NDN forwarder. python-ndn makes the packets."""

from hashlib import sha256
from itertools import count
from random import Random

import pytest
from ndn import encoding as ndn
from ndn.app_support import nfd_mgmt
from ndn.security import DigestSha256Signer

from ndnweave.router.node import Router
from ndnweave.wire import names
from ndnweave.wire.packets import Reason, make_nack, on_link
from ndnweave.wire.tlv import element, header

from rig.memory import MemoryNetwork
from rig.scenarios import line
from rig.wires import Probe, feed


def data(name, freshness=None, content=b"x"):
    meta = ndn.MetaInfo(freshness_period=freshness)
    return bytes(ndn.make_data(name, meta, content, DigestSha256Signer()))


class Bench:
    def __init__(self, router=None):
        self.router, self.now, self._nonces = router or Router("r", Random(0)), 0.0, count(1)

    def face(self, *prefixes, local=True, **parameters):
        self.router.on_face_up(face := Probe(), self.now)
        for prefix in prefixes:
            assert (
                self.command(face, "rib", "register", name=prefix, **parameters).status_code == 200
            )
        face.local = local
        return face

    def command(self, face, module, verb, **parameters):
        self.ask(face, nfd_mgmt.make_command_v2(module, verb, **parameters))
        return nfd_mgmt.ControlResponse.parse(ndn.parse_and_check_tl(face.take()[0].content, 101))

    def interest(self, name, **parameters):
        parameters.setdefault("nonce", next(self._nonces))
        return bytes(ndn.make_interest(name, ndn.InterestParam(**parameters)))

    def ask(self, face, name, **parameters):
        self.send(face, self.interest(name, **parameters))

    def send(self, face, wire):
        feed(self.router, face, wire, self.now)

    def wait(self, seconds):
        self.now += seconds
        self.router.tick(self.now)

    def is_stored(self, name, **parameters):
        self.ask(face := self.face(), name, **parameters)
        return [packet.wire[0] for packet in face.take() if hasattr(packet, "wire")] == [6]


@pytest.fixture
def bench():
    return Bench()


def uris(face):
    return [names.uri(packet.name) for packet in face.take()]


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
    bench.router.forwarder.store.capacity, producer = 18_000, bench.face("/a")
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
    assert (elsewhere.take(), names.parse("/stolen") in bench.router.forwarder.fib.rib) == (
        [],
        False,
    )


class RawProbe(Probe):
    def send(self, wire):
        self._sent.append(ndn.parse_lp_packet_v2(wire))
        return True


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


def test_other_commands_are_not_supported(bench):
    face = bench.face()
    assert bench.command(face, "faces", "create", uri="tcp4://127.0.0.1:1").status_code == 501
    assert bench.command(face, "rib", "register", cost=1).status_code == 400
    assert bench.command(face, "rib", "register", name="/a", face_id=9999).status_code == 410
    assert bench.command(face, "rib", "register", name=[b"\0\1a"]).status_code == 400


def test_with_a_controller_a_prefix_is_reachable_from_all_routers():
    network = MemoryNetwork(line("edge", "middle", "origin"))
    near, far = Bench(network.routers["edge"]), Bench(network.routers["origin"])
    near.now = far.now = network.clock.now
    producer, consumer = far.face("/app/32=x"), near.face()
    network.clock.run(0.3)
    near.ask(consumer, "/app/32=x/1")
    network.clock.run(0.1)
    assert uris(producer) == ["/app/32=x/1"]
    far.send(producer, data("/app/32=x/1"))
    network.fetch("edge", "/file")
    assert uris(consumer) == ["/app/32=x/1"]
    far.router.on_face_down(producer, far.now)
    network.clock.run(0.3)
    assert near.router.forwarder.fib.remote == {}
