"""An operator's orders to a cache: pin, unpin, prefetch, purge and cached."""

from dataclasses import replace
from itertools import count

import pytest

from ndnweave.control.orders import Order, Progress
from ndnweave.errors import Failure
from ndnweave.retrieval.download import Fetched
from ndnweave.scenario.model import Content, Demand

from rig.faults.disks import rot
from rig.memory import MemoryFile, MemoryNetwork
from rig.scenarios import line
from rig.survival import until_protected

PINNED = {"/keep/a": 300_000, "/keep/sub/b": 90_000, "/keep/sub/c": 10, "/keep/empty": 0}
OTHERS = {f"/scan/{n}": 100_000 for n in range(30)} | {"/keeper": 1000}
_TOKENS = count()


def site(disks=None, demands=(), protected=(), **settings):
    contents = tuple(
        Content(name, ("origin",), size, protect=0 if name in protected else None)
        for name, size in (PINNED | OTHERS).items()
    )
    scenario = line("edge", "origin", caches={"edge": 1_000_000}, demand=False)
    network = MemoryNetwork(
        replace(scenario, contents=contents, demands=demands), disks=disks, **settings
    )
    network.clock.run(1)
    return network


@pytest.fixture(params=["memory", "disk"])
def network(request, tmp_path):
    return site(tmp_path if request.param == "disk" else None, keep=60)


def order(network, action, name, router="edge"):
    given = Order(token=str(next(_TOKENS)), action=action, name=name, router=router)
    for _ in range(60):
        network.broker.publish(given)
        network.clock.run(0.5)
        answers = (m for m in reversed(network.broker.log) if isinstance(m, Progress))
        answers = (answer for answer in answers if answer.router == "edge")
        if (last := next(answers)).token == given.token and last.is_over:
            return last
    raise AssertionError(last)


def from_origin(network, wanted):
    before = network.tallies().total()
    for name in wanted:
        network.fetch("edge", name)
    return network.tallies().total() - before


def scan(network):
    from_origin(network, [name for name in OTHERS for _ in range(3)])


def test_pinned_files_outlast_a_scan_and_their_origin(network):
    done = order(network, "pin", "/keep")
    assert (done.cause, done.contents, done.bytes, done.done_bytes) == ("", 4, 390_010, 390_010)
    scan(network)
    assert network.status("edge").cached_bytes <= 1_000_000
    network.cut_link("edge", "origin")
    network.clock.run(2)
    assert from_origin(network, PINNED) == 0


def test_a_pin_outlasts_the_time_for_which_orphans_are_kept(network):
    order(network, "pin", "/keep")
    network.fetch("edge", "/keeper")
    network.kill_server("origin")
    network.clock.run(70)
    assert "/keeper" not in network.cached()["edge"]
    network.kill_controller()
    network.start_controller()
    network.clock.run(70)
    assert from_origin(network, PINNED) == 0


def test_a_pin_survives_a_restart_with_or_without_a_disk(network):
    order(network, "pin", "/keep")
    before = network.tallies().total()
    network.kill_router("edge")
    network.start_router("edge")
    network.clock.run(8)
    assert (network.tallies().total() == before) == bool(network.disks)
    scan(network)
    assert from_origin(network, PINNED) == 0


def test_pins_are_served_by_a_router_that_restarts_with_no_control_plane(tmp_path):
    def outcome(name):
        client = network.begin("edge", name, timeout=1)
        network.clock.until(lambda: client.outcome)
        return client.outcome

    order(network := site(tmp_path), "pin", "/keep")
    network.fetch("edge", "/keeper")
    network.kill_router("edge")
    network.broker.crash()
    network.start_router("edge")
    network.routers["edge"].directory.on_start(network.clock.now, has_broker=True)
    assert type(outcome("/keep/a")) is Failure
    network.clock.run(5)
    assert all(network.fetch("edge", name).outcome.last_known for name in PINNED)
    assert [type(outcome(name)) for name in ("/keep/new", "/keeper")] == [Failure] * 2
    network.broker.up = True
    network.clock.run(5)
    assert not any(network.fetch("edge", name).outcome.last_known for name in (*PINNED, "/keeper"))


def test_tiny_files_take_little_room_in_a_cache_of_large_ones(tmp_path):
    sizes = {f"/large/{n}": 128_000 for n in range(50)} | {f"/tiny/{n}": 10 for n in range(300)}
    contents = tuple(Content(name, ("origin",), size) for name, size in sizes.items())
    scenario = line("edge", "origin", caches={"edge": 7_000_000}, demand=False)
    network = MemoryNetwork(replace(scenario, contents=contents), disks=tmp_path)
    network.clock.run(1)
    assert order(network, "pin", "/large").cause == order(network, "pin", "/tiny").cause == ""
    assert order(network, "cached", "/tiny").pins["/tiny"].bytes < 300 * 1000


def test_a_pin_follows_new_versions_new_files_and_deletions(network):
    order(network, "pin", "/keep")
    fresh = {
        name: MemoryFile(network.rng.randbytes(80_000), None, 1)
        for name in ("/keep/a", "/keep/new/d")
    }
    network.files |= fresh
    del network.files["/keep/sub/b"]
    network.offer("origin", network.files)
    network.clock.run(1)
    held = order(network, "cached", "/keep")
    assert (held.contents, held.whole, held.pinned, held.bytes) == (3, 3, 3, 160_010)
    scan(network)
    assert from_origin(network, fresh) == 0


def test_a_pin_catches_up_with_what_changed_while_the_controller_was_down(network):
    order(network, "pin", "/keep")
    network.kill_controller()
    network.files["/keep/a"] = MemoryFile(network.rng.randbytes(80_000), None, 1)
    network.offer("origin", network.files)
    network.start_controller()
    network.clock.run(6)
    assert network.cache("edge").database.totals.pinned == 80_000 + 90_000 + 10
    assert order(network, "cached", "/keep").bytes == 80_000 + 90_000 + 10
    assert from_origin(network, ["/keep/a"]) == 0


def test_a_damaged_pinned_file_is_fetched_again_unasked(tmp_path):
    order(network := site(tmp_path), "pin", "/keep/a")
    network.clock.run(3)
    rot(tmp_path / "edge")
    network.clock.run(40)
    assert (network.status("edge").damaged_symbols, from_origin(network, ["/keep/a"])) == (16, 0)


def test_what_cannot_fit_is_refused_with_the_figures(network):
    order(network, "pin", "/keep")
    for action in ("pin", "prefetch"):
        refused = order(network, action, "/scan")
        assert not refused.is_accepted
        assert "it needs 3,000,000 bytes, and 609,990 are free" in refused.cause
    assert order(network, "pin", "/nothing").cause == "nothing is published there"
    assert order(network, "pin", "/keep/sub").cause == order(network, "pin", "/keep").cause == ""
    assert order(network, "cached", "/").contents == 3


def test_a_pin_that_outgrows_the_cache_keeps_what_fits_and_says_so(network):
    order(network, "pin", "/keep")
    network.files["/keep/huge"] = MemoryFile(network.rng.randbytes(700_000))
    network.offer("origin", network.files)
    network.clock.run(3)
    (state,) = order(network, "cached", "/keep").pins.values()
    assert (state.is_whole, state.cause) == (False, "/keep/huge no longer fits in the cache")
    assert from_origin(network, PINNED) == 0


def test_plans_work_around_a_pin_and_get_the_room_back():
    network = site(demands=tuple(Demand("edge", f"/scan/{n}") for n in range(12)))

    def planned():
        network.clock.run(2)
        network.round()
        assert network.round() == pytest.approx(network.placement.cost)
        contents = network.placement.contents.values()
        return sum(c.placement.get("edge", 0) * -(-c.size // c.chunks) for c in contents)

    assert planned() > 990_000
    order(network, "pin", "/keep")
    assert 595_000 < planned() <= 1_000_000 - 390_010
    assert (network.status("edge").excess_bytes, from_origin(network, PINNED)) == (0, 0)
    order(network, "unpin", "/keep")
    assert planned() > 990_000


def test_a_pin_cannot_take_the_room_of_protected_rows():
    network = until_protected(
        site(protected=[f"/scan/{n}" for n in range(7)], objective="independent")
    )
    assert "pins and protected rows take 700,063" in order(network, "pin", "/keep").cause


def test_what_is_unpinned_stays_until_its_room_is_needed(network):
    order(network, "pin", "/keep")
    assert "as a part of /keep" in order(network, "unpin", "/keep/sub").cause
    order(network, "pin", "/keep/sub")
    assert order(network, "unpin", "/keep/sub").contents == 0
    assert order(network, "unpin", "/keep").contents == 3
    assert order(network, "cached", "/keep").whole == 3
    scan(network)
    assert from_origin(network, ["/keep/a"]) > 0


def test_a_kill_during_an_unpin_leaves_nothing_pinned(tmp_path):
    order(network := site(tmp_path), "pin", "/keep")
    network.routers["edge"].agent.desk.pinning.unpin(b"")
    network.kill_router("edge")
    network.start_router("edge")
    assert network.cache("edge").database.totals.pinned > 0
    network.clock.run(1)
    assert network.cache("edge").database.totals.pinned == 0


def test_a_prefetch_enters_a_full_cache_and_is_no_pin(network):
    from_origin(network, OTHERS)
    assert order(network, "prefetch", "/keep").cause == ""
    held = order(network, "cached", "/keep")
    assert (held.whole, held.pinned, held.pins, from_origin(network, PINNED)) == (3, 0, {}, 0)


def test_a_purge_drops_copies_and_leaves_pins_and_neighbouring_names(network):
    order(network, "pin", "/keep/sub")
    from_origin(network, ["/keep/a", "/keeper"])
    done = order(network, "purge", "/keep", None)
    assert (done.contents, done.bytes, done.pinned) == (1, 300_000, 2)
    assert network.cache("edge").database.totals.stored == 90_000 + 10 + 1000
    assert from_origin(network, [*PINNED, "/keeper"]) == 300_000


def test_a_purge_leaves_protected_rows():
    network = until_protected(site(protected=["/keep/a"], objective="independent"))
    assert order(network, "purge", "/").protected == 1
    network.kill_server("origin")
    assert isinstance(network.fetch("edge", "/keep/a").outcome, Fetched)


def test_an_order_that_cannot_reach_the_origin_says_so(network):
    network.cut_link("edge", "origin")
    network.clock.run(2)
    assert "cannot be reached" in order(network, "pin", "/keep").cause
    assert order(network, "cached", "/").pins == {}
