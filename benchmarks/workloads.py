"""`adaptive` beside LRU and the best baseline of each workload and size.

usage: workloads.py [simulate | packets] [WORKLOADS]
       workloads.py drawn [FIRST_SEED [COUNT]]

TRACES names a folder with webcachesim's test.tr and libCacheSim's cloudPhysicsIO.txt.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from statistics import median

from measure import scratch

from ndnweave.terminal.tables import print_table

from rig.cases import saved
from rig.processes import NDNWEAVE
from rig.workloads import CASES, mixed, moving_users, short_lives

SIZES = "1%,2%,5%,10%"
BASELINES = "lce,lfu,s3fifo,lcd,hash,hash+lfu,nrr,nrr+lfu,nrr+s3fifo,nrr+lcd,nrr+lcd+s3fifo"


def workloads(folder: Path) -> dict[str, tuple[list, list]]:
    """The arguments of each, and those that make it short enough for packets."""
    bursty, short = CASES / "bursty.toml", ["--warm-up=3000", "--requests=2000", "--rate=100"]
    found = {
        "steady": (["geant", "--cold"], short),
        "shift": (["geant", "--cold", "--workload=shift"], short),
        "flash": (["geant", "--cold", "--workload=flash"], short),
        "bursty": ([bursty, "--trace", CASES / "bursty.csv"], []),
        "mix": ([bursty, "--trace", mixed(folder)], ["--speed=0.5"]),
        "all fits": ([CASES / "bigcache.toml", "--trace", CASES / "bigcache.csv"], ["--speed=2"]),
    }
    if traces := os.environ.get("TRACES"):
        network = saved(folder, {"topology": "sndlib/abilene", "cache": "2%"})
        replay = ["--warm-up=1000", "--requests=2000", "--rate=80", "--servers=NYCMng"]
        found["webcachesim"] = [network, "--trace", Path(traces, "test.tr")], replay
        found["libCacheSim"] = [network, "--trace", Path(traces, "cloudPhysicsIO.txt")], replay
    return found


def run(folder: Path, *arguments: object) -> dict:
    command = [*NDNWEAVE, *map(str, arguments), "--out", folder / "out"]
    subprocess.run(command, check=True, capture_output=True)
    return json.loads((folder / "out/compare.json").read_text())


def relative(strategies: dict, name: str) -> str:
    share = strategies[name]["relative_to_lce"]
    return "free" if share is None else f"{share:.3f}"


def main(engine: str = "simulate", chosen: str = "") -> None:
    rows = []
    with scratch() as daemons:
        for name, (arguments, shorter) in workloads(folder := daemons.folder).items():
            if chosen and name not in chosen.split(","):
                continue
            if engine == "packets":
                flags = *arguments, *shorter, "--strategies=lce,adaptive"
                found = run(folder, "testbed", "compare", *flags)["strategies"]
                rows.append([name, relative(found, "adaptive"), found["adaptive"]["failed"]])
            else:
                sizes = "100%" if name == "all fits" else SIZES
                flags = f"--sweep=cache={sizes}", f"--strategies={BASELINES},adaptive"
                points = run(folder, "simulate", *arguments, *flags, "--repeats=2")["sweep"]
                rows.append(
                    [name, "adaptive", *(relative(p["strategies"], "adaptive") for p in points)]
                )
                best = ((p["strategies"], p["strongest_baseline"]) for p in points)
                rows.append([name, "best", *(f"{n} {relative(found, n)}" for found, n in best)])
            print(*rows[-2 if engine == "simulate" else -1 :], file=sys.stderr)
    if engine == "packets":
        print_table(["workload", ">adaptive / lce", ">failed"], rows)
    else:
        print_table(["workload", "over lce", *(f">{size}" for size in SIZES.split(","))], rows)


def drawn(first: int = 400, count: int = 20) -> None:
    """Users who move, and a dear link: each seed draws another network and trace."""
    rows = []
    with scratch() as daemons:
        for make, others in ((moving_users, ["lce"]), (short_lives, ["hash", "nrr"])):
            ratios: dict[str, list[float]] = {other: [] for other in others}
            for seed in range(first, first + count):
                flags = *make(daemons.folder, seed), f"--strategies=adaptive,{','.join(others)}"
                found = run(daemons.folder, "simulate", *flags)["strategies"]
                for other, each in ratios.items():
                    ours, theirs = (found[name]["cost_per_request"] for name in ("adaptive", other))
                    each.append(ours / theirs)
            for other, each in ratios.items():
                rows.append([make.__name__, other, *(f"{f(each):.3f}" for f in (min, median, max))])
    print_table(["workload", "over", ">least", ">median", ">most"], rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["drawn"]:
        drawn(*map(int, sys.argv[2:]))
    else:
        main(*sys.argv[1:])
