"""One run in Icarus, for simulation.py. It reads the job from standard input, as JSON.

A link's delay stands for its cost. The cost comes from the job's own requests. The time is that of
as many from Icarus's generator, with the collectors for the figures that `simulate` gives too.
"""

import json
import sys
import time

import fnss
from icarus.execution import exec_experiment
from icarus.scenarios import IcnTopology, StationaryWorkload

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
        served = {at for at, content in enumerate(job["content"], 1) if name in content["servers"]}
        fnss.add_stack(topology, name, "source", {"contents": served})
topology.graph["delay_unit"] = "ms"
users = [f"{router['name']} users" for router in job["router"]]
events = [
    (at, {"receiver": users[router], "content": content + 1, "log": at >= job["warm_up"]})
    for at, (router, content) in enumerate(job["requests"])
]
setting = {}, job["strategy"], {"name": job["policy"]}
cost = exec_experiment(topology, events, *setting, {"LATENCY": {}})["LATENCY"]["MEAN"] / 2
counts = {"n_warmup": job["warm_up"], "n_measured": len(events) - job["warm_up"]}
collectors = {name: {} for name in ("CACHE_HIT_RATIO", "LATENCY", "LINK_LOAD", "PATH_STRETCH")}
started = time.process_time()
workload = StationaryWorkload(topology, len(job["content"]), job["demand"]["zipf"], **counts)
exec_experiment(topology, workload, *setting, collectors)
json.dump({"cost": cost * job["size"] / 1e6, "seconds": time.process_time() - started}, sys.stdout)
