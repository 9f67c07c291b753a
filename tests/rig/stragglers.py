"""A reader among ten holders, of which some can be slowed."""

from random import Random

from ndnweave.control.messages import Emulation
from ndnweave.scenario.model import Content, Demand, Link, Router, Scenario
from ndnweave.testbed.experiments.traffic import Traffic
from ndnweave.testbed.processes.network import conditions_at

from rig.survival import protected

HOLDERS, DELAY = [f"h{n}" for n in range(10)], 0.005


def star(chunks, files=10, size=64_000, bandwidth=0):
    """Each file survives two losses, in the least room: 10 rows of 8, or 3 copies."""
    contents = [Content(f"/d/f{n}", ("origin",), size, chunks, protect=2) for n in range(files)]
    room = files * size * (3 if chunks == 1 else 10 / 8) / len(HOLDERS)
    links = [Link(("edge", holder), 1, delay=DELAY, bandwidth=bandwidth) for holder in HOLDERS]
    return Scenario(
        "stragglers",
        (Router("edge"), Router("origin"), *(Router(name, int(room)) for name in HOLDERS)),
        (*links, Link(("edge", "origin"), 10, delay=DELAY)),
        tuple(contents),
        tuple(Demand("edge", content.name) for content in contents),
    )


def warmed(scenario, far=(), **settings):
    """The `far` holders are slow from the start."""
    network = protected(scenario, **settings).emulate()
    slow_down(network, far)
    for content in scenario.contents:
        network.fetch("edge", content.name)
    return network


def slow_down(network, holders, times=10):
    """The round trips of just these take so many times as long. Their answers are what is late."""
    for name in HOLDERS:
        agent, links = network.routers[name].agent, conditions_at(network.scenario, name)
        delay = DELAY * (2 * times - 1 if name in holders else 1)
        links["edge"] = links["edge"].model_copy(update={"delay": delay})
        told = {"revision": agent.revisions[Emulation] + 1, "seed": 0, "cut": [], "caching": None}
        agent.on_message(Emulation(router=name, links=links, **told), network.clock.now)


def measure(network, fetches, before_each=lambda number: None):
    """Ten fetches a second. Returns their seconds in order of length, and the links' traffic."""
    before, rng, clients = network.statuses(), Random(1), []
    for number in range(fetches):
        before_each(number)
        clients.append(network.begin("edge", rng.choice(network.scenario.contents).name))
        network.clock.run(0.1)
    network.finish(clients)
    network.clock.run(1)
    assert not any(client.outcome.repairs for client in clients)
    return sorted(client.outcome.seconds for client in clients), Traffic(before, network.statuses())
