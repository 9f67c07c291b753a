"""One run in Icarus, for simulation.py. It reads the job from standard input, as JSON.

A link's delay stands for its cost. The cost comes from the job's own requests. The time is that of
as many from Icarus's generator, with the collectors for the figures that `simulate` gives too.
"""

import json
import sys
import time

import fnss
from icarus.execution import DataCollector, exec_experiment
from icarus.registry import register_data_collector
from icarus.scenarios import IcnTopology, StationaryWorkload


@register_data_collector("COST")
class Cost(DataCollector):
    """Of all the links that contents cross, for each request."""

    def __init__(self, view):
        self.view, self.requests, self.cost = view, 0, 0

    def start_session(self, timestamp, receiver, content):
        self.requests += 1

    def content_hop(self, u, v, main_path=True):
        self.cost += self.view.link_delay(u, v)

    def results(self):
        return {"MEAN": self.cost / self.requests}


job, topology = json.load(sys.stdin), IcnTopology()
topology.add_nodes_from(router["name"] for router in job["router"])  # so that hashes agree
for link in job["link"]:
    topology.add_edge(*link["ends"], delay=link["cost"], weight=link["cost"], type="internal")
for router in job["router"]:
    name = router["name"]
    if "cache" in router:
        topology.add_edge(name, f"{name} users", delay=0, weight=1, type="internal")
        fnss.add_stack(topology, f"{name} users", "receiver")
        fnss.add_stack(topology, name, "router", {"cache_size": router["cache"] // job["size"]})
    else:
        listed = enumerate([*job["content"], job["content"][0]])  # its generator counts from 1
        served = {at for at, content in listed if name in content["servers"]}
        fnss.add_stack(topology, name, "source", {"contents": served})
topology.graph["delay_unit"] = "ms"
users = [f"{router['name']} users" for router in job["router"]]
events = [
    (at, {"receiver": users[router], "content": content, "log": at >= job["warm_up"]})
    for at, (router, content) in enumerate(job["requests"])
]
setting = {}, job["strategy"], {"name": job["policy"]}
cost = exec_experiment(topology, events, *setting, {"COST": {}})["COST"]["MEAN"]
counts = {"n_warmup": job["warm_up"], "n_measured": len(events) - job["warm_up"]}
collectors = {name: {} for name in ("CACHE_HIT_RATIO", "LATENCY", "LINK_LOAD", "PATH_STRETCH")}
started = time.process_time()
workload = StationaryWorkload(topology, len(job["content"]), job["demand"]["zipf"], **counts)
exec_experiment(topology, workload, *setting, collectors)
json.dump({"cost": cost * job["size"] / 1e6, "seconds": time.process_time() - started}, sys.stdout)
