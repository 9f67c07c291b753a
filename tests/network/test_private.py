"""Private prefixes and rotated keys, in memory. tests/deploy has them with real sites."""

from dataclasses import replace

import pytest

from ndnweave.control.messages import SignedPolicy
from ndnweave.control.orders import Order
from ndnweave.deploy import authority
from ndnweave.faces.face import Admits
from ndnweave.retrieval.download import Fetched
from ndnweave.scenario.model import Content
from ndnweave.trust import keys
from ndnweave.trust.anchor import load_anchor
from ndnweave.trust.policy import Policy, Token
from ndnweave.wire import local, names
from ndnweave.wire.packets import Data, Nack, Reason, make_data, make_interest, signer_of

from rig.bench import NetworkBench, data
from rig.memory import MemoryNetwork
from rig.scenarios import line

KEY = authority.new_key()
SECRET = names.parse("/d/secret")


def policy(serial=1, key=KEY, **claims):
    claims.setdefault("private", {"/d": 1})
    return Policy(serial=serial, key=authority.public_part(KEY), **claims).signed(key)


def token(prefix="/d", exp=10**6, jti="t"):
    return Token(jti=jti, prefix=prefix, exp=exp).signed(KEY)


def network_of(follow=("edge", "origin"), size=30_000, cache=10**7, **options):
    scenario = line("edge", "origin", caches={"edge": cache}, demand=False)
    contents = tuple(Content(name, ("origin",), size, 1) for name in ("/d/secret", "/dd/open"))
    network = MemoryNetwork(replace(scenario, contents=contents), **options)
    network.server_face("origin").admits = Admits.TRUSTED
    for name in follow:
        network.routers[name].agent.follow(policy(), network.clock.now)
    network.clock.run(2)
    return network


def reader(network, given=None, router="edge"):
    face = (bench := NetworkBench(network, router)).face()
    face.transport.carries_frames, frames = True, face.sent.append
    face.transport.send_frame = lambda parts: not frames(local.unframed(b"".join(parts)))

    def ask(name, **options):
        face.sent.clear()
        bench.send(face, make_interest(name, network.rng.randbytes(4), **options))
        bench.wait(0.3)
        return [p.reason if isinstance(p, Nack) else type(p) for p in face.sent]

    if given:
        assert ask(names.TOKEN + names.generic(given.encode())) == [Data]
    return ask


def test_every_form_of_a_private_name_is_refused_though_it_is_cached():
    network = network_of()
    versioned = names.versioned(SECRET, network.files["/d/secret"].manifest.version)
    first = names.segment(0)
    forms = [
        *(names.coded(versioned, 0) + first, versioned + first, versioned + names.MANIFEST + first),
        *(names.of_row(versioned, b"\1") + first, versioned + names.HOLDERS + first),
        *(local.CURRENT + SECRET, local.SIGNED + versioned, local.run_name(versioned, 0, 1)),
        *(local.run_name(versioned, 0, 1, local.PLACES), names.SERVERS + SECRET),
    ]
    discoveries = (
        SECRET,
        SECRET + names.METADATA,
        names.parse("/d") + names.LISTING + names.METADATA,
    )
    for given, answer in ((token(), Data), (None, Reason.NO_TOKEN), (token("/dd"), 205)):
        ask = reader(network, given)
        assert [ask(name, discover=True) for name in discoveries] == [[answer]] * 3
        assert [ask(name) for name in forms] == [[answer]] * len(forms)
        assert ask(names.parse("/dd/open") + names.METADATA, discover=True) == [Data]
    assert network.status("edge").cached_bytes
    assert ask(names.CORRUPT + versioned + first) == [205]


def test_no_shorter_name_route_or_dataset_gives_a_private_name_away():
    network = network_of()
    bench = NetworkBench(network, "edge")
    producer, spy = bench.face(), bench.face("/")
    producer.clearance = None
    bench.register(producer, "/d/app")
    bench.ask(holder := bench.face(), names.uri(names.TOKEN + names.generic(token().encode())))
    for name in ("/d/app/x", "/d/nobody"):
        bench.ask(holder, name)
    bench.send(producer, data("/d/app/x"))
    assert [packet.name for packet in holder.take()][1:] == [names.parse("/d/app/x")]
    assert spy.take() == []
    bench.send(spy, make_interest(b"", b"1234", discover=True))
    bench.ask(spy, "/", can_be_prefix=True)
    assert not any(isinstance(packet, Data) for packet in spy.take())
    for dataset in ("fib/list", "rib/list"):
        assert b"app" not in bench.dataset(dataset)
    for module, verb in (("rib", "register"), ("cs", "erase")):
        assert bench.command(spy, module, verb, name="/d/app").status_code == 403


def test_a_token_ends_on_a_face_that_is_open():
    network, name = network_of(), SECRET + names.METADATA
    brief = reader(network, token(exp=int(network.clock.now) + 5, jti="brief"))
    revoked, kept = reader(network, token(jti="lost")), reader(network, token())
    readers = brief, revoked, kept
    assert [ask(name, discover=True) for ask in readers] == [[Data]] * 3
    for said in (policy(2, revoked_tokens=["lost"]), policy(3, authority.new_key()), policy()):
        network.broker.publish(SignedPolicy(jwt=said.text))
    network.clock.run(6)
    assert [ask(name, discover=True) for ask in readers] == [[203], [204], [Data]]
    assert network.retained(SignedPolicy).jwt == network.routers["edge"].tables.guard.policy.text
    assert reader(network, policy().text)(name, discover=True) == [Reason.WRONG_TOKEN]


def test_a_revocation_outlives_the_broker_and_a_restart(tmp_path):
    network = network_of(disks=tmp_path)
    network.broker.publish(SignedPolicy(jwt=policy(2, revoked_tokens=["t"]).text))
    network.clock.run(1)
    network.broker.crash()
    network.kill_router("edge")
    network.start_router("edge")
    network.routers["edge"].agent.follow(policy(), network.clock.now)
    assert reader(network, token())(SECRET + names.METADATA, discover=True) == [204]


def test_a_router_that_would_not_keep_it_private_gets_nothing():
    network = network_of(follow=["origin"])
    client = network.begin("edge", "/d/secret", timeout=3)
    network.clock.until(lambda: client.outcome)
    assert client.output.getvalue() == b""
    assert "unknown name" not in str(client.outcome)
    network.fetch("edge", "/dd/open")
    network.routers["edge"].agent.follow(policy(), network.clock.now)
    network.clock.run(0.1)
    assert reader(network, token())(SECRET + names.METADATA, discover=True) == [Data]


def test_a_router_with_no_address_dials_whatever_its_name():
    network = MemoryNetwork(line("a", "z"), start=False)
    network.start_controller()
    for name in "az":
        network.start_router(name)
    network.routers["z"].agent.uri = None
    network.start_server("z")
    network.until_ready()
    assert [
        bool(r.tables.links.neighbours[p])
        for r, p in zip(network.routers.values(), "za", strict=True)
    ] == [False, True]
    network.fetch("a", "/file")


@pytest.fixture(scope="module")
def signers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    for name in ("old", "new"):
        keys.generate("/site", folder / f"{name}.key")
    return {
        n: (keys.Key.load(folder / f"{n}.key").sign, folder / f"{n}.cert") for n in ("old", "new")
    }


def read(network, *certificates):
    client = network.begin("edge", "/dd/open", is_trusted=load_anchor(*certificates), may_hit=True)
    network.clock.until(lambda: client.outcome)
    return isinstance(client.outcome, Fetched)


@pytest.mark.parametrize(("size", "cache"), [(30_000, 10**7), (2_000_000, 10**7), (2_000_000, 0)])
def test_caches_take_a_newer_signature(signers, size, cache):
    """The larger file's manifest has segments, which content stores keep too."""
    (old, old_certificate), (new, new_certificate) = signers.values()
    network = network_of((), size, cache, sign=old)
    assert (read(network, old_certificate), read(network, new_certificate)) == (True, False)
    network.servers["origin"].responder.sign_with(new)
    assert read(network, old_certificate, new_certificate)
    assert read(network, new_certificate)
    if cache:
        network.kill_server("origin")
        network.clock.run(3)
        assert read(network, new_certificate)


def test_a_pin_gets_the_new_signature_unasked(signers):
    (old, _), (new, certificate) = signers.values()
    network = network_of(sign=old)
    network.broker.publish(Order(token="t", action="pin", name="/dd", router="edge"))
    network.clock.run(3)
    former = [signer_of(old(make_data(b"", b""))).hex()]
    network.broker.publish(SignedPolicy(jwt=policy(2, former_signers=former).text))
    network.clock.run(3)  # the server's site gets its folder later
    network.servers["origin"].responder.sign_with(new)
    network.clock.run(10)
    network.kill_server("origin")
    network.clock.run(3)
    assert read(network, certificate)
