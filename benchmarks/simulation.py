"""The simulator beside Icarus, beside packets, and on a large trace.

usage: simulation.py [icarus [STRATEGIES] | packets [STRATEGIES] | earlier [STRATEGIES] | trace]

`icarus` needs ICARUS_PYTHON: an interpreter that can import Icarus. `earlier` needs EARLIER: a
PYTHONPATH with the package and the `tests` folder of an earlier release.
"""

import gc
import gzip
import json
import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from measure import scratch, timed

from ndnweave import load_scenario
from ndnweave.terminal.tables import print_table

from rig.cases import case_of, saved, simulated
from rig.processes import NDNWEAVE

PUBLISHED = Path(__file__).with_name("hash_routing.py")
IN_ICARUS = {
    "none": ({"name": "NO_CACHE"}, "LRU"),
    "lce": ({"name": "LCE"}, "LRU"),
    "lcd": ({"name": "LCD"}, "LRU"),
    "probcache": ({"name": "PROB_CACHE"}, "LRU"),
    "cl4m": ({"name": "CL4M"}, "LRU"),
    "hash": ({"name": "HR_SYMM"}, "LRU"),
    "nrr": ({"name": "NRR", "metacaching": "LCE"}, "LRU"),
    "edge": ({"name": "EDGE"}, "LRU"),
    "fifo": ({"name": "LCE"}, "FIFO"),
    "lfu": ({"name": "LCE"}, "PERFECT_LFU"),
    "nrr+lfu": ({"name": "NRR", "metacaching": "LCE"}, "PERFECT_LFU"),
    "nrr+lcd": ({"name": "NRR", "metacaching": "LCD"}, "LRU"),
    f"{PUBLISHED}:Asymmetric": ({"name": "HR_ASYMM"}, "LRU"),
    f"{PUBLISHED}:Multicast": ({"name": "HR_MULTICAST"}, "LRU"),
}
ON_PACKETS = "none,lce,lcd,edge,probcache,cl4m,fifo,lfu,s3fifo,whole,shared,independent"
BASELINES = "none,lce,lcd,edge,probcache,cl4m,hash,nrr,fifo,lfu,s3fifo,nrr+lfu"
TIMED = """
import gc, sys, time
from rig.cases import case_of, simulated
gc.set_threshold(50_000)
case = case_of(*sys.argv[1:])
for name in sys.stdin:
    started, cost = time.process_time(), simulated(case, name.strip())["cost_per_request"]
    print([time.process_time() - started, cost])
"""
REQUESTS, SIZE = 100_000, 8_000


def with_stubs(topology: str, count: int, slots: int) -> dict:
    """In Icarus a source is a node of its own, so each server gets a router with no cache."""
    tables = {"topology": topology, "catalogue": {"count": count, "size": SIZE}}
    with scratch() as daemons:
        tables = load_scenario(saved(daemons.folder, tables)).to_json()
    names = [router["name"] for router in tables["router"]]
    tables["router"] = [{"name": n, "cache": slots * SIZE} for n in names]
    tables["router"] += [{"name": f"{n} origin"} for n in names]
    tables["link"] += [{"ends": [n, f"{n} origin"], "cost": 1} for n in names]
    for content in tables["content"]:
        content["servers"] = [f"{content['servers'][0]} origin"]
    return tables | {"demand": {"zipf": 0.8, "routers": names}}


def icarus(chosen: str = "") -> None:
    if not (python := os.environ.get("ICARUS_PYTHON")):
        print("ICARUS_PYTHON is not set, so Icarus is left out.")
        return
    gc.set_threshold(50_000)  # as the command does
    cases = ("sndlib/geant", 200, 2), ("sndlib/geant", 200, 10), ("sndlib/germany50", 10_000, 50)
    short = {name: name.rpartition(":")[2] for name in IN_ICARUS}
    rows = {name: [word] for name, word in short.items() if word in chosen.split(",") or not chosen}
    speeds: dict[str, list[tuple[float, float]]] = {name: [] for name in rows}
    for topology, count, slots in cases:
        with scratch() as daemons:
            tables = with_stubs(topology, count, slots)
            case = case_of(saved(daemons.folder, tables), "--requests", REQUESTS)
        (batch,) = case.workload.batches(1, [2 * REQUESTS])
        job = tables | {"size": SIZE, "requests": np.c_[batch.routers, batch.contents].tolist()}
        for name in rows:
            strategy, policy = IN_ICARUS[name]
            started = time.process_time()
            cost, seconds = simulated(case, name)["cost_per_request"], time.process_time() - started
            asked = json.dumps(job | {"strategy": strategy, "policy": policy, "warm_up": REQUESTS})
            side = [python, Path(__file__).with_name("in_icarus.py")]
            theirs = json.loads(subprocess.check_output(side, input=asked, text=True))
            rows[name].append(f"{cost / theirs['cost'] - 1:+.1%}")
            speeds[name].append((seconds, theirs["seconds"]))
    for name, found in speeds.items():
        ours, others = map(sum, zip(*found, strict=True))
        ratios = [other / own for own, other in found]
        rows[name].append(f"{2 * REQUESTS * len(found) / ours:,.0f}")
        rows[name].append(f"{others / ours:.1f} ({min(ratios):.1f} to {max(ratios):.1f})")
    titles = (f">{topology.split('/')[1]}, {slots} of {count}" for topology, count, slots in cases)
    print_table(
        ["cost beside Icarus", *titles, ">a CPU second", ">times as fast"], list(rows.values())
    )


def packets(strategies: str = ON_PACKETS) -> None:
    """The same requests in both engines."""
    topologies = "sndlib/abilene", "sndlib/polska", "sndlib/atlanta"
    rows = {name: [name] for name in strategies.split(",")}
    for topology in topologies:
        with scratch() as daemons:
            changes = (
                f"topology={topology}",
                "catalogue.size=24kB",
                "catalogue.count=100",
                "cache=4%",
            )
            flags = ["geant", *(f"--set={change}" for change in changes), "--requests=1000"]
            flags += "--warm-up=300", "--strategies", strategies, "--out", str(daemons.folder)
            found = []
            for command in (["simulate"], ["testbed", "compare"]):
                timed([*NDNWEAVE, *command, *flags])
                found.append(
                    json.loads((daemons.folder / "compare.json").read_text())["strategies"]
                )
        for name, row in rows.items():
            model, real = (side[name]["cost_per_request"] for side in found)
            row.append(f"{model / real - 1:+.1%}")
    print_table(["cost beside packets", *(f">{t}" for t in topologies)], list(rows.values()))


def earlier(strategies: str = BASELINES) -> None:
    """Both sides take turns, and each counts with its best of five runs."""
    if not (tests := os.environ.get("EARLIER")):
        print("EARLIER is not set, so the earlier release is left out.")
        return
    pipes: dict = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    paths = tests, str(Path(__file__).parents[1] / "tests")
    larger = "--set=topology=sndlib/germany50", "--set=count=10000", "--set=cache=0.5%"
    rows = {name: [name] for name in strategies.split(",")}
    for flags in ((), larger):
        command = [sys.executable, "-uc", TIMED, "geant", "--requests=50000", *flags]
        sides = [
            subprocess.Popen(command, env=os.environ | {"PYTHONPATH": p}, **pipes) for p in paths
        ]
        for name, row in rows.items():
            found: list[list] = [[], []]
            for at in (0, 1) * 5:
                print(name, file=sides[at].stdin, flush=True)
                found[at].append(json.loads(sides[at].stdout.readline()))
            (before, cost), (now, same) = map(min, found)
            row += f"{before / now:.2f}", f"{same / cost - 1:+.1%}"
        for side in sides:
            side.communicate()
    titles = ">times as fast", ">cost"
    print_table(["GÉANT, and Germany50", *titles * 2], list(rows.values()))


def trace() -> None:
    """Ten million requests with Zipf 0.8 over five million contents, as `time id size`."""
    with scratch() as daemons:
        rng, cumulative = np.random.default_rng(0), (np.arange(1, 5_000_001) ** -0.8).cumsum()
        with gzip.open(path := daemons.folder / "trace.gz", "wt", 1) as file:
            for second in range(10_000):
                ids = cumulative.searchsorted(rng.random(1000) * cumulative[-1]).tolist()
                file.write("".join(f"{second} {at} {1000 + at * 7919 % 100_000}\n" for at in ids))
        flags = "--set=cache=0.1%", "--strategies=lce,lfu", "--trace", path, "--out", daemons.folder
        started, process, most = time.monotonic(), daemons.start("simulate", "geant", *flags), 0
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [parent := psutil.Process(process.pid), *parent.children()]
                most = max(most, sum(member.memory_full_info().pss for member in family))
            time.sleep(0.2)
        print(process.log.read_text())
    print(
        f"That took {time.monotonic() - started:.0f} s, and {most / 1e6:.0f} MB in all processes."
    )


if __name__ == "__main__":
    parts = {"icarus": icarus, "packets": packets, "earlier": earlier, "trace": trace}
    for part in sys.argv[1:2] or parts:
        parts[part](*sys.argv[2:])
        print()
