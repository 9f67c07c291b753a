"""Several controllers beside one, in memory: the joint plan's cost, and the busiest one's work.

usage: domains.py [cost | scale]
"""

import gc
import sys
import tempfile
import time
from pathlib import Path

from ndnweave import load_scenario
from ndnweave.scenario.model import Scenario
from ndnweave.terminal.tables import print_table

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from rig.cases import saved
from rig.memory import MemoryNetwork
from rig.wires import MemoryBroker

MemoryBroker.timer = time.process_time


def generated(topology: object, domains: int | None, count: int, per_router: int) -> Scenario:
    """Contents are tiny, which changes no plan, so that their bytes take no time."""
    tables = {
        "topology": topology,
        "cache": "1%",
        "catalogue": {"count": count, "size": 160, "chunks": 16},
        "demand": {"zipf": 0.8, "per_router": per_router},
        "domains": domains,
        "seed": 1,
    }
    with tempfile.TemporaryDirectory() as folder:
        return load_scenario(saved(Path(folder), tables))


def cost() -> None:
    rows = []
    for name, domains in (("geant", 3), ("germany50", 5)):
        for objective, per_router in (("independent", 200), ("shared", 10)):
            scenarios = (generated(f"sndlib/{name}", d, 200, per_router) for d in (None, domains))
            one, joint = (MemoryNetwork(s, objective=objective).placement.cost for s in scenarios)
            rows.append([name, domains, objective, f"{joint / one - 1:+.1%}"])
            print(*rows[-1], file=sys.stderr)
    print_table(["network", ">domains", "objective", ">over one controller's cost"], rows)


def scale() -> None:
    rows = []
    gc.disable()  # one pass over 500 routers' objects would be charged to a single controller
    for domains in (None, 10):
        scenario = generated({"waxman": 500, "alpha": 0.1, "beta": 0.15}, domains, 200, 5)
        network = MemoryNetwork(scenario, objective="independent")
        broker, controllers = network.broker, network.controllers
        seconds, messages = (
            max(n[c] for c in controllers) for n in (broker.seconds, broker.messages)
        )
        rows.append([domains or 1, f"{seconds:.1f}", messages, f"{network.placement.cost:.4g}"])
        print(*rows[-1], file=sys.stderr)
        del network, broker, controllers
        gc.collect()
    print_table([">controllers", ">busiest: CPU seconds", ">messages", ">plan's cost"], rows)


if __name__ == "__main__":
    for part in (cost, scale):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
