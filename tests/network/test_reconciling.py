"""The controller compares what is with what should be, so failures need no special case."""

import itertools
from dataclasses import replace

import pytest

from ndnweave import Failure
from ndnweave.control.messages import RouterPlan, Withdrawn
from ndnweave.controller.domains.bids import Bidder
from ndnweave.controller.placement.job import Job
from ndnweave.controller.reconcile import Retries

from rig.memory import MemoryNetwork
from rig.scenarios import shrunk
from rig.survival import mesh, protected, until_protected


def failing(monkeypatch, kind, method, network, error):
    """Returns the times of the calls."""
    times = []

    def fail(*arguments):
        times.append(network.clock.now)
        raise error

    monkeypatch.setattr(kind, method, fail)
    return times


@pytest.mark.parametrize(
    ("error", "shown"), [(Failure("no room"), "no room"), (MemoryError("x"), "MemoryError: x")]
)
def test_a_failed_solve_is_shown_and_retried_with_backoff(monkeypatch, error, shown):
    network = MemoryNetwork(shrunk("three-caches"))
    network.round()
    plan, tries = network.placement.plan, failing(monkeypatch, Job, "run", network, error)
    network.follow(replace(network.scenario, demands=network.scenario.demands[:1]))
    network.clock.run(20)
    assert (network.state.ready, network.state.errors) == (False, {"planning": shown})
    assert [round(b - a) for a, b in itertools.pairwise(tries)] == [1, 2, 4, 8]
    assert network.placement.plan == plan
    network.fetch("v1", "/demo/f1")
    monkeypatch.undo()
    network.clock.run(20)
    assert (network.state.ready, network.state.errors) == (True, {})
    assert network.placement.contents["/demo/f1"].requesters == ["v1"]


def test_a_new_controller_whose_solves_fail_leaves_the_routers_their_plan(monkeypatch):
    network = protected(mesh())
    network.kill_controller()
    start, cached = len(network.broker.log), network.cached()
    failing(monkeypatch, Job, "run", network, Failure("no"))
    network.start_controller()
    network.clock.run(10)
    assert network.state.errors == {"planning": "no"}
    assert not any(isinstance(message, RouterPlan) for message in network.broker.log[start:])
    monkeypatch.undo()
    assert until_protected(network).cached() == cached


def test_a_failed_bid_holds_up_no_domain_for_good(monkeypatch):
    scenario = mesh(3, None)
    routers = tuple(replace(r, domain=f"d{at % 2}") for at, r in enumerate(scenario.routers))
    network = MemoryNetwork(replace(scenario, routers=routers))
    failing(monkeypatch, Bidder, "__init__", network, Failure("no"))
    network.kill_router("r3")
    network.clock.run(5)
    assert network.state.errors == {"leasing in d0": "no", "leasing in d1": "no"}
    monkeypatch.undo()
    network.start_router("r3")
    network.clock.run(15)
    assert (network.state.ready, network.state.errors) == (True, {})


def test_a_lost_withdrawal_is_said_again():
    network = protected(mesh(files=2))
    inject = network.broker.inject
    network.broker.inject = lambda topic, *rest: topic == Withdrawn.TOPIC or inject(topic, *rest)
    network.offer("r0", {"/d/f0": network.files["/d/f0"]})
    network.clock.run(2)
    assert any("/d/f1" in cached for cached in network.cached().values())
    del network.broker.inject
    network.clock.run(5)
    assert not any("/d/f1" in cached for cached in network.cached().values())


def test_one_reconciler_that_fails_stops_no_other():
    retries, calls = Retries(), []
    reconcilers = {"bad": lambda now: 1 / 0, "good": lambda now: not calls.append(now)}
    assert [retries.run(reconcilers, now) for now in (0, 0.5)] == [False, False]
    assert (calls, list(retries.errors)) == ([0, 0.5], ["bad"])
