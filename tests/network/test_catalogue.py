"""Many files, and servers that share a prefix or disagree, in memory."""

from dataclasses import replace
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ndnweave.control.legacy import Catalogue, Offer
from ndnweave.control.messages import Changes, ControllerPresence, Presence, Report, Routing
from ndnweave.controller.state.cover import MOST_EXCEPTIONS, Cover, NameTree
from ndnweave.server.node import Server
from ndnweave.wire import names

from rig.memory import MemoryFile, MemoryNetwork
from rig.scenarios import line

SMALL = MemoryFile(b"small")


def many(count, first=0):
    return {f"/d/{index // 100}/{index}": SMALL for index in range(first, first + count)}


def serving(files):
    network = MemoryNetwork(line("edge", "middle", "origin", demand=False))
    network.files |= files
    network.offer("origin", network.files)
    network.clock.run(5)
    return network


def mqtt_bytes(network, action):
    network.broker.log.clear()
    action()
    return sum(len(message.model_dump_json()) for message in network.broker.log)


def test_no_message_or_table_grows_with_the_files():
    def costs(count):
        network = serving(many(count))

        def add_one():
            network.files["/d/new"] = SMALL
            network.offer("origin", network.files)
            network.fetch("edge", "/d/new")
            network.clock.run(1)

        def fetch_some():
            network.finish([network.begin("edge", name) for name in many(500)])
            network.clock.run(10)

        idle = mqtt_bytes(network, lambda: network.clock.run(60))
        assert (
            len(network.routers["origin"].tables.fib.prefixes_of(network.server_face("origin")))
            == 1
        )
        assert list(network.retained(Routing, "edge").folders) == ["/"]
        return idle, mqtt_bytes(network, add_one), mqtt_bytes(network, fetch_some)

    few, lots = costs(2_000), costs(60_000)
    assert lots == pytest.approx(few, rel=0.05)
    idle, one_more, fetches = lots
    assert idle < 30_000
    assert one_more < 3_000
    assert fetches < 20_000


def test_old_files_stay_fetchable_while_many_come():
    network = serving(many(100))
    network.files |= many(20_000, 100)
    network.offer("origin", network.files)
    for name in many(20):
        assert network.fetch("edge", name).outcome.seconds < 0.05
        network.clock.run(0.1)
    assert network.retained(ControllerPresence).servers["at-origin"].files == 20_101


@pytest.mark.parametrize(("count", "listed"), [(1_500, 1_501), (17_000, 16_000)])
def test_offer_and_catalogue_are_whole_or_say_that_they_are_not(count, listed):
    network = serving(many(count))
    for message in (network.retained(Offer, "at-origin"), network.retained(Catalogue)):
        assert (len(message.contents), message.partial) == (listed, listed < count)


def test_a_lost_change_is_noticed_and_made_good():
    network = serving(many(3_000))
    announcer = network.servers["origin"].announcer
    announcer.publish = lambda message: None
    del network.files["/d/0/0"], network.files["/d/0/1"]
    network.offer("origin", network.files)
    network.clock.run(0.2)
    del announcer.publish
    assert network.retained(ControllerPresence).servers["at-origin"].files == 3_001
    network.broker.log.clear()
    network.clock.run(7)
    assert network.retained(ControllerPresence).servers["at-origin"].files == 2_999
    pages = [len(m.contents) for m in network.broker.log if isinstance(m, Changes) and m.contents]
    assert pages == [1_000, 1_000, 1_000, 1]  # with the two tombstones


def test_under_the_acl_of_release_01_the_offer_serves_and_the_cause_is_logged(caplog):
    network = serving(many(2_000))
    network.kill_server("origin")
    inject = network.broker.inject
    network.broker.inject = lambda topic, *rest: topic.endswith("/changes") or inject(topic, *rest)
    network.start_server("origin")
    network.offer("origin", network.files)
    for seconds in (15, 100):
        network.clock.run(seconds)
        network.fetch("edge", f"/d/0/{seconds - 1}")
    assert caplog.text.count("allow that topic in the broker's ACL") == 1
    del network.broker.inject
    network.clock.run(10)
    assert network.retained(Routing, "edge").servers["at-origin"].prefixes == ["/"]


def test_a_restarted_controller_asks_for_the_list_and_no_fetch_notices():
    network = serving(many(20_000))
    network.kill_controller()
    network.start_controller()
    for name in many(30):
        assert network.fetch("edge", name).outcome.seconds < 0.05
        network.clock.run(0.1)
    assert network.retained(ControllerPresence).servers["at-origin"].files == 20_001


def test_a_slow_acknowledgement_still_counts():
    network = serving({})
    agent, late = network.routers["edge"].agent, []
    agent.receive = lambda *message: late.append(message)
    network.kill_server("origin")
    network.clock.run(7)
    revisions = {m.revision for m in network.broker.log[-60:] if m.topic == "routers/edge/routing"}
    assert len(late) > 2
    assert Routing.model_validate_json(late[0][1]).revision == max(revisions)


def test_reports_are_bounded():
    network = serving({})
    network.routers["edge"].tables.requests.update(map(names.parse, [*many(5_000), "/d/49/4999"]))
    network.clock.run(10)
    (report,) = (m for m in network.broker.log if isinstance(m, Report) and m.requests)
    assert len(report.requests) == 1_000
    assert report.requests["/d/49/4999"] == 2


@pytest.fixture
def two_servers():
    """west ── edge ── middle ── east, with a server at each end."""
    scenario = line("west", "edge", "middle", "east", demand=False)
    content = replace(scenario.contents[0], servers=("west", "east"))
    return MemoryNetwork(replace(scenario, contents=(content,)), routes_only=True)


def share_out(network, count):
    shares = {"west": {}, "east": {}}
    for index, name in enumerate(f"/mixed/{index}" for index in range(count)):
        network.files[name] = shares["east" if index % 2 else "west"][name] = SMALL
    for router, files in shares.items():
        network.offer(router, files)
    network.clock.run(2)


@pytest.mark.parametrize("count", [10, 4_000])
@pytest.mark.parametrize("is_alone", [False, True])
def test_servers_that_share_a_folder(two_servers, count, is_alone):
    network = two_servers
    share_out(network, count)
    assert len(network.retained(Routing, "edge").folders) <= 10
    if is_alone:
        network.kill_controller()
        network.broker.crash()
    for router in network.routers:
        network.finish([network.begin(router, f"/mixed/{index}") for index in range(10)])


def test_with_no_controller_a_new_file_is_found_at_either_server(two_servers):
    network = two_servers
    network.kill_controller()
    network.broker.crash()
    for home in ("west", "east"):
        network.files[f"/{home}"] = MemoryFile(Random(home).randbytes(500_000))
        network.offer(home, {f"/{home}": network.files[f"/{home}"]})
    for router in network.routers:
        network.finish([network.begin(router, name) for name in ("/west", "/east")])
        client = network.begin(router, "/nowhere")
        network.clock.until(lambda client=client: client.outcome, 3)
        assert "unknown name" in str(client.outcome)
    assert (
        sum(status.faces[0].counters["out_nacks"] for status in network.statuses().values()) < 400
    )


def test_a_lost_server_is_shown_until_another_takes_its_place_or_time_passes(two_servers):
    def lost():
        network.clock.run(1)
        return [n for n, s in network.retained(ControllerPresence).servers.items() if not s.router]

    network = two_servers
    network.kill_controller()
    network.settings = replace(network.settings, keep=30.0)
    network.start_controller()
    network.clock.run(3)
    for router in ("west", "east"):
        network.kill_server(router)
    assert lost() == ["at-west", "at-east"]
    network.servers["east"] = Server("another", [b""], network.rng)
    assert lost() == ["at-west", "at-east"]  # its disk may not be mounted
    network.offer("east", {"/any": SMALL})
    assert lost() == ["at-west"]
    network.clock.run(40)
    assert lost() == []


def test_a_route_that_was_asked_for_is_given_up_again(two_servers):
    network = two_servers
    share_out(network, 4_000)
    network.fetch("edge", "/mixed/1")
    assert network.retained(Routing, "edge").routes["/mixed/1"].via == ["middle"]
    network.clock.run(70)
    assert network.retained(Presence, "edge").wants == []
    assert network.retained(Routing, "edge").routes == {}


def test_a_disagreement_and_a_step_back_are_told(two_servers, caplog):
    network = two_servers
    old, new = network.files["/file"], MemoryFile(Random(1).randbytes(1000), modified=1)
    network.files["/file"] = new
    network.offer("east", network.files)
    network.clock.run(1)
    network.fetch("west", "/file")
    (conflict,) = network.retained(ControllerPresence).conflicts
    assert (conflict.content, conflict.latest, conflict.older) == (
        "/file",
        ["at-east"],
        ["at-west"],
    )
    assert "servers disagree about /file" in caplog.text
    assert "gone back" not in caplog.text

    network.kill_server("east")
    network.clock.run(1)
    network.files["/file"] = old
    network.fetch("east", "/file")
    told = network.retained(ControllerPresence)
    assert told.conflicts == []
    assert [(step.version, step.replaces) for step in told.steps_back] == [
        (old.manifest.version, new.manifest.version)
    ]
    assert "/file has gone back to an older version" in caplog.text


PATHS = st.lists(st.sampled_from("abc"), min_size=1, max_size=4).map(lambda p: "/" + "/".join(p))
HOLDERS = st.sampled_from([(), ("x",), ("y",), ("x", "y")])


@given(st.lists(st.tuples(PATHS, HOLDERS), max_size=40))
def test_the_longest_prefix_leads_to_each_contents_servers(changes):
    tree = NameTree()
    for name, holders in changes:
        tree.set(name, holders)
    table = tree.cover({"": ("x", "y")}, ())
    for name, holders in dict(changes).items():
        cover = table[
            max((p for p in table if f"{name}/".startswith(f"{p.rstrip('/')}/")), key=len)
        ]
        assert set(holders) <= set(cover.holders) if cover.ask else holders in ((), cover.holders)


def test_the_fewest_prefixes():
    tree = NameTree()
    for name in many(1_000):
        tree.set(name, ("y",) if name.startswith("/d/3/") or name == "/d/0/7" else ("x",))
    x, y = Cover(("x",)), Cover(("y",))
    assert tree.cover({"/d": ("x", "y")}, ()) == {"/d": x, "/d/3": y, "/d/0/7": y}
    for index in range(1_000):
        tree.set(f"/d/3/more{index}", ("xy"[index % 2],))
    for routers, is_asked in ((22, False), (500, True)):
        assert any(c.ask for c in tree.cover({"/d": ("x", "y")}, (), routers).values()) == is_asked
    for index in range(4 * MOST_EXCEPTIONS):
        tree.set(f"/d/3/more{index}", ("xy"[index % 2],))
    assert tree.cover({"/d": ("x", "y")}, ())["/d/3"] == Cover(("x", "y"), ask=True)
