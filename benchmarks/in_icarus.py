"""One run in Icarus, for simulation.py. It reads the job from standard input, as JSON.

A link's delay stands for its cost. Only the run is timed: the requests are made beforehand.
"""

import json
import sys
import time

import fnss
from icarus.execution import exec_experiment
from icarus.scenarios import IcnTopology

job, topology = json.load(sys.stdin), IcnTopology()
for link in job["link"]:
    topology.add_edge(*link["ends"], delay=link["cost"], weight=link["cost"], type="internal")
for router in job["router"]:
    name = router["name"]
    if "cache" in router:
        topology.add_edge(name, f"{name} users", delay=0, weight=1, type="internal")
        fnss.add_stack(topology, f"{name} users", "receiver")
        fnss.add_stack(topology, name, "router", {"cache_size": router["cache"] // job["size"]})
    else:
        served = {at for at, content in enumerate(job["content"]) if name in content["servers"]}
        fnss.add_stack(topology, name, "source", {"contents": served})
topology.graph["delay_unit"] = "ms"
users = [f"{router['name']} users" for router in job["router"]]
events = [
    (at, {"receiver": users[router], "content": content, "log": at >= job["warm_up"]})
    for at, (router, content) in enumerate(job["requests"])
]
started, collectors = time.process_time(), {"LATENCY": {}, "CACHE_HIT_RATIO": {}}
results = exec_experiment(topology, events, {}, job["strategy"], {"name": job["policy"]}, collectors)
cost = results["LATENCY"]["MEAN"] / 2 * job["size"] / 1e6
json.dump({"cost": cost, "seconds": time.process_time() - started}, sys.stdout)
