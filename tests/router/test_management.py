"""NFD's management protocol."""

import pytest
from ndn import encoding as ndn
from ndn.app_support import nfd_mgmt

from ndnweave.faces.face import Persistency
from ndnweave.faces.uri import FaceUri
from ndnweave.wire import names
from ndnweave.wire.packets import Reason
from ndnweave.wire.tlv import elements, fields, read_number

from rig.bench import MULTICAST, Bench, data, reasons, response, uris
from rig.wires import Probe, feed

PEER = "tcp4://127.0.0.1:1"
EVENTS = "/localhost/nfd/faces/events"


@pytest.fixture
def bench():
    bench = Bench()
    bench.dialled = []
    bench.router.dial = bench.dialled.append
    return bench


def connect(bench, face):
    """Returns the other end."""
    connection = Probe()
    connection.transport.uri, connection.transport.local = str(face.address), False
    face.attach(connection.link)
    face.on_up(bench.now)
    return connection


def disconnect(face):
    face.transport.close()
    face.on_down(0)


def create(bench, **parameters):
    bench.send(
        operator := bench.face(), bench.command_interest("faces", "create", uri=PEER, **parameters)
    )
    assert operator.take() == []
    connection = connect(bench, bench.dialled[-1])
    done = response(operator.take()[0])
    assert (done.status_code, done.body.uri) == (200, PEER)
    return bench.dialled[-1], connection


def events(face):
    described = [fields(fields(bytes(packet.content))[192]) for packet in face.take()]
    return [(read_number(event[193]), read_number(event[105])) for event in described]


@pytest.mark.parametrize(
    ("module", "verb", "parameters", "code"),
    [
        ("fib", "add-nexthop", {"name": "/a"}, 501),
        ("rib", "register", {"cost": 1}, 400),
        ("rib", "register", {"name": "/a", "face_id": 9999}, 410),
        ("rib", "register", {"name": [b"\0\1a"]}, 400),
        ("rib", "register", {"name": "/a" * 33}, 414),
        ("rib", "unregister", {"name": "/a", "face_id": 9999}, 200),
        ("strategy-choice", "set", {"name": "/a"}, 400),
        ("strategy-choice", "set", {"name": "/a", "strategy": "/multicast"}, 404),
        ("strategy-choice", "set", {"name": "/a", "strategy": f"{MULTICAST}/v=6"}, 404),
        ("strategy-choice", "set", {"name": "/a", "strategy": f"{MULTICAST}/v=5"}, 200),
        ("strategy-choice", "set", {"name": "/a", "strategy": f"{MULTICAST}/v=5/a~1"}, 409),
        ("cs", "erase", {"name": "/a", "count": 0}, 400),
        ("faces", "create", {"uri": "tcp://localhost:1"}, 400),
        ("faces", "create", {"uri": "nonsense"}, 400),
        ("faces", "create", {"uri": "unix:///run/a"}, 406),
        ("faces", "create", {"uri": "tcp4://127.0.0.1:0"}, 406),
        ("faces", "create", {"uri": PEER, "face_persistency": 1}, 406),
        ("faces", "create", {"uri": PEER, "flags": 2, "mask": 2}, 406),
        ("faces", "create", {"uri": "udp4://127.0.0.1:1", "mtu": 9}, 406),
        ("faces", "update", {"face_id": 9999}, 404),
        ("faces", "update", {"face_persistency": 2}, 409),
        ("faces", "destroy", {}, 400),
        ("faces", "destroy", {"face_id": 9999}, 200),
    ],
)
def test_status_codes(bench, module, verb, parameters, code):
    assert bench.command(bench.face(), module, verb, **parameters).status_code == code
    assert bench.dialled == []


def test_a_created_face_takes_routes_until_it_is_destroyed(bench):
    face, connection = create(bench)
    operator, consumer = bench.face(), bench.face()
    again = bench.command(operator, "faces", "create", uri=PEER)
    assert (again.status_code, again.body.face_id) == (409, face.id)
    bench.register(operator, "/a", face_id=face.id)
    for name in ("/a/1", "/a/2"):
        bench.ask(consumer, name)
    feed(bench.router, face, data("/a/1"), 0)
    assert (uris(connection), uris(consumer)) == (["/a/1", "/a/2"], ["/a/1"])
    assert bench.command(operator, "faces", "destroy", face_id=face.id).status_code == 200
    assert not face.up
    face.on_down(0)
    assert (reasons(consumer), bench.router.tables.fib.rib) == ([Reason.NO_ROUTE], {})


def test_a_face_that_cannot_connect_is_reported_to_all_who_asked(bench):
    operators, stopped = [bench.face(), bench.face()], []
    for operator in operators:
        bench.send(operator, bench.command_interest("faces", "create", uri=PEER))
    (face,) = bench.dialled
    face.stop_dialling = lambda: stopped.append(True)
    face.on_failure(OSError("Connection refused"))
    for operator in operators:
        done = response(operator.take()[0])
        assert (done.status_code, done.status_text.endswith("Connection refused")) == (504, True)
    assert stopped
    create(bench)


def test_a_permanent_face_keeps_its_id_and_routes_across_connections(bench):
    face, connection = create(bench)
    operator, fib = bench.face(), bench.router.tables.fib
    done = bench.command(operator, "faces", "update", face_id=face.id, face_persistency=2)
    assert (done.status_code, face.persistency) == (200, Persistency.PERMANENT)
    bench.register(operator, "/a", face_id=face.id)
    bench.ask(monitor := bench.face(), EVENTS, can_be_prefix=True)
    disconnect(face)
    bench.ask(operator, "/a/1")
    assert (reasons(operator), fib.advertised, events(monitor)) == ([150], [], [(4, face.id)])
    connection = connect(bench, face)
    bench.ask(operator, "/a/1")
    assert (uris(connection), fib.advertised) == (["/a/1"], [names.parse("/a")])


def test_a_static_route_is_a_permanent_face(bench):
    bench.router.add_static_routes(FaceUri.parse(PEER), [names.parse("/a")])
    (face,) = bench.dialled
    connect(bench, face)
    disconnect(face)
    connection = connect(bench, face)
    bench.ask(bench.face(), "/a/1")
    assert uris(connection) == ["/a/1"]


def test_a_monitor_waits_and_misses_no_event(bench):
    bench.ask(monitor := bench.face(), EVENTS, can_be_prefix=True, must_be_fresh=True)
    bench.wait(1)
    assert monitor.take() == []
    one, other = bench.face(), bench.face()
    bench.router.on_face_down(one, bench.now)
    assert events(monitor) == [(1, one.id)]
    for sequence in (2, 3, 4):
        bench.ask(monitor, f"{EVENTS}/seq={sequence}", lifetime=1000)
    assert events(monitor) == [(1, other.id), (2, one.id)]
    bench.wait(2)
    late = bench.face()
    assert monitor.take() == []
    for _ in range(2):
        bench.ask(monitor, EVENTS, can_be_prefix=True, must_be_fresh=True)
    assert events(monitor) == [(1, late.id)]


def test_many_long_datasets_can_be_fetched_side_by_side(bench):
    for _ in range(500):
        bench.face()
    readers = [bench.face() for _ in range(10)]
    for reader in readers:
        for request in ("faces/list", "status/general", "cs/info"):
            bench.ask(reader, f"/localhost/nfd/{request}", can_be_prefix=True)
    for reader in readers:
        first = reader.take()[0]
        base = names.exact_uri(first.name.removesuffix(names.segment(0)))
        for index in range(1, first.final[-1] + 2):
            bench.ask(reader, f"{base}/seg={index}")
        *rest, past_the_end = reader.take()
        whole = b"".join(packet.content for packet in (first, *rest))
        assert (len(list(elements(whole))), past_the_end.reason) == (510, Reason.NO_ROUTE)


def test_strategy_choices_are_listed(bench):
    bench.choose("/sync")
    listed = nfd_mgmt.StrategyChoiceMsg.parse(bench.dataset("strategy-choice/list"))
    assert {
        ndn.Name.to_str(choice.name): ndn.Name.to_str(choice.strategy.name)
        for choice in listed.strategy_choices
    } == {"/": "/localhost/nfd/strategy/best-route/v=5", "/sync": f"{MULTICAST}/v=5"}
