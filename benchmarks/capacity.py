"""Plans within link capacities, sized caches, and large networks.

usage: capacity.py [lp | sizing | packets | large | limits] [MAP]

The last two need MAP, Rocketfuel's AS 2914: rocketfuel-2914.r0.cch in the repository fnss/fnss.
"""

import json
import subprocess
import sys
import time
from pathlib import Path

from measure import scratch

from ndnweave import load_scenario, plan
from ndnweave.scenario.reader import load_changed
from ndnweave.terminal.tables import print_table

from rig.capacities import backbone, relaxed
from rig.cases import saved
from rig.processes import NDNWEAVE

NARROW = Path(__file__).parents[1] / "tests/scenarios/capacity.toml"
LIMITS = 0.5, 2, 5, 10


def lp() -> None:
    rows = []
    for name in ("abilene", "polska", "geant"):
        least = relaxed(scenario := backbone(name, 20))
        free, best = (plan(scenario, objective=o) for o in ("independent", "congestion"))
        shares = max(free.utilisation.values()), max(best.utilisation.values()), least
        figures = *shares, best.utilisation_bound, best.cost / free.cost, best.seconds
        rows.append([name, *(f"{figure:.3f}" for figure in figures)])
    titles = "independent", "congestion", "LP", "our bound", "cost", "seconds"
    print_table(["network", *(f">{title}" for title in titles)], rows)


def sizing() -> None:
    rows = []
    for share in ("0.5%", "1%", "2%", "5%", "10%"):
        scenario = load_changed("geant", {"cache": share})
        budget = sum(router.cache for router in scenario.routers)
        equal, sized = (plan(scenario, objective="independent", budget=b) for b in (None, budget))
        used = sum(map(bool, sized.caches.values()))
        rows.append([share, f"{1 - sized.cost / equal.cost:.1%}", used, f"{sized.gap:.2%}"])
    print_table(["each cache", ">sizing saves", ">caches", ">gap"], rows)


def packets() -> None:
    """Requests come at the scenario's own rates."""
    rows = []
    with scratch() as daemons:
        tables = {"topology": "sndlib/abilene", "cache": "4%", "emulate": {"bandwidth": "5Mbps"}}
        tables |= {"catalogue": {"count": 20, "size": "32kB"}, "demand": {"zipf": 0.8, "rate": 10}}
        for file, requests in ((saved(daemons.folder, tables), 6000), (NARROW, 150)):
            scenario, out = load_scenario(file), daemons.folder / "out"
            rate = sum(demand.rate for demand in scenario.demands)
            flags = f"--rate={rate}", f"--requests={requests}", f"--warm-up={requests // 10}"
            command = "testbed", "compare", file, "--strategies=congestion", *flags, "--out", out
            subprocess.run([*NDNWEAVE, *command], check=True, capture_output=True)
            report = json.loads((out / "compare.json").read_text())
            (run,) = report["strategies"]["congestion"]["runs"]
            widths = {frozenset(link.ends): link.bandwidth for link in scenario.links}
            measured = max(
                8
                * link["payload_bytes"]
                * rate
                / requests
                / widths[frozenset((link["from"], link["to"]))]
                for link in run["links"]
            )
            planned = max(plan(scenario, objective="congestion").utilisation.values())
            figures = planned, measured, run["seconds_p99"]
            rows.append([Path(file).name, *(f"{figure:.3f}" for figure in figures), run["failed"]])
    print_table(["scenario", ">planned", ">measured", ">99% of fetches, s", ">failed"], rows)


def large(topology: str) -> None:
    rows = []
    with scratch() as daemons:
        for count, cache, flags in (
            (5, "20%", ()),
            (1000, "1%", ()),
            (1000, "1%", ("--time-limit=10",)),
        ):
            tables = {"topology": str(Path(topology).resolve()), "cache": cache}
            tables |= {"catalogue": {"count": count, "size": "128kB"}, "demand": {"zipf": 0.8}}
            command = "plan", saved(daemons.folder, tables), "--objective=independent", *flags
            started = time.monotonic()
            said = subprocess.run([*NDNWEAVE, *command], check=True, capture_output=True, text=True)
            rows.append(
                [count, *said.stdout.splitlines()[-3:-1], f"{time.monotonic() - started:.1f}"]
            )
    print_table([">contents", "solve", "result", ">seconds in all"], rows)


def limits(topology: str) -> None:
    """How long past its time limit each kind of solve ends."""
    wide = {"topology": str(Path(topology).resolve()), "cache": "1%", "demand": {"zipf": 0.8}}
    few, many = (wide | {"catalogue": {"count": n, "size": "128kB"}} for n in (5, 1000))
    small = many | {"topology": "sndlib/geant", "catalogue": {"count": 60, "size": "128kB"}}
    narrow, free = {"emulate": {"bandwidth": "100Mbps"}}, {"objective": "independent"}
    cases = {
        "map, 5 contents": (few | {"cache": "20%"}, free),
        "map, 1,000 contents": (many, free),
        "the same, protected": (many | {"protect": 1}, free),
        "the same, a budget": (many, free | {"budget": 10**9}),
        "map, 5 contents, congestion": (few | narrow, {"objective": "congestion"}),
        "map, 1,000 contents, congestion": (many | narrow, {"objective": "congestion"}),
        "GÉANT, shared": (many | {"topology": "sndlib/geant"}, {}),
        "GÉANT, shared, nccm": (small, {"solver": "nccm"}),
        "GÉANT, shared, exact": (small, {"solver": "exact"}),
        "GÉANT, shared, protected": (small | {"cache": "10%", "protect": 1}, {}),
        "GÉANT, exact": (small, free | {"solver": "exact"}),
        "GÉANT, congestion, exact": (
            small | narrow,
            {"objective": "congestion", "solver": "exact"},
        ),
    }
    rows = []
    with scratch() as daemons:
        for name, (tables, options) in cases.items():
            scenario, row = load_scenario(saved(daemons.folder, tables)), [name]
            for limit in LIMITS:
                started = time.monotonic()
                found = plan(scenario, time_limit=limit, **options)
                row.append(f"{time.monotonic() - started:.1f}{'*' if found.cut_short else ' '}")
            rows.append(row)
    print_table(["seconds; * if cut short", *(f">limit {limit}" for limit in LIMITS)], rows)


if __name__ == "__main__":
    for part in [globals()[name] for name in sys.argv[1:2]] or (lp, sizing, packets):
        part(*sys.argv[2:])
