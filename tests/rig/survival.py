"""Networks whose contents are protected."""

from itertools import combinations

from ndnweave.scenario.model import Content, Demand, Link, Router, Scenario

from rig.memory import MemoryNetwork


def mesh(count=6, protect=2, cache=200_000, size=192_000, chunks=4, files=1, told=True):
    """All routers are neighbours. r0 has the server, and no cache."""
    names = [f"r{n}" for n in range(count + 1)]
    contents = [Content(f"/d/f{n}", ("r0",), size, chunks, protect=protect) for n in range(files)]
    return Scenario(
        "mesh",
        tuple(Router(name, cache * (name != "r0")) for name in names),
        tuple(Link(ends, 5 if "r0" in ends else 1) for ends in combinations(names, 2)),
        tuple(contents),
        tuple(Demand("r1", content.name) for content in contents if told),
        protect=protect,
    )


def until_protected(network, limit=30):
    network.clock.run(0.3)
    for _ in range(10 * limit):
        if network.state.protected:
            return network
        network.clock.run(0.1)
    raise AssertionError(f"not protected after {limit} s")


def protected(scenario, **settings):
    return until_protected(MemoryNetwork(scenario, **({"objective": "independent"} | settings)))


def kill_servers(network):
    for router in list(network.servers):
        network.kill_server(router)
