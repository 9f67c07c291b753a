"""Traces for tests and benchmarks."""

import csv
from pathlib import Path
from random import Random

from ndnweave import load_scenario

from rig.cases import saved

CASES = Path(__file__).parents[1] / "scenarios"


def mixed(folder):
    """The requests of bursty.csv, and as many more with steady Zipf demand for other contents."""
    with (CASES / "bursty.csv").open() as file:
        requests = [(float(at), *rest) for at, *rest in list(csv.reader(file))[1:]]
    rng, routers = Random(1), sorted({router for _, router, _ in requests})
    weights = [rank**-0.8 for rank in range(1, 301)]
    for number in rng.choices(range(300), weights, k=len(requests)):
        requests.append((rng.uniform(0, 90), rng.choice(routers), f"/steady/f{number}"))
    lines = (f"{at:.3f},{router},{content}\n" for at, router, content in sorted(requests))
    (folder / "mix.csv").write_text("time,router,content\n" + "".join(lines))
    return folder / "mix.csv"


def _network(folder, topology):
    found = load_scenario(saved(folder, {"topology": f"sndlib/{topology}"}))
    return [router.name for router in found.routers], [list(link.ends) for link in found.links]


def _trace(folder, requests, size):
    lines = (f"{at:.3f},{router},{content},{size}\n" for at, router, content in sorted(requests))
    (folder / "trace.csv").write_text("time,router,content,size\n" + "".join(lines))
    return "--trace", folder / "trace.csv"


def _with_transit(folder, topology, cost, rng):
    routers, links = _network(folder, topology)
    transit = {"ends": ["far", rng.choice(routers)], "cost": cost}
    return routers, {
        "router": [*({"name": name} for name in routers), {"name": "far", "cache": 0}],
        "link": [*({"ends": ends} for ends in links), transit],
    }


def moving_users(folder, seed, requests=24_000):
    """A group of users at each router has its own taste, and now and then two groups swap places.
    The seed picks all the figures. Returns the arguments of `simulate`."""
    rng = Random(seed)
    topology, tastes = rng.choice(["abilene", "polska", "nobel-us"]), rng.choice([30, 60, 120])
    between, skew = rng.choice([100, 300, 1000]), rng.choice([0.7, 1.0, 1.2])
    homes, made = _network(folder, topology)[0], []
    weights = [rank**-skew for rank in range(1, tastes + 1)]
    for number, rank in enumerate(rng.choices(range(tastes), weights, k=requests)):
        if not number % between:
            one, other = rng.sample(range(len(homes)), 2)
            homes[one], homes[other] = homes[other], homes[one]
        group = rng.randrange(len(homes))
        made.append((number / 100, homes[group], f"/g{group}/f{rank}"))
    tables = {"topology": f"sndlib/{topology}", "cache": rng.choice(["2%", "4%", "7%"])}
    return saved(folder, tables), *_trace(folder, made, rng.choice([16_000, 128_000]))


def short_lives(folder, seed, contents=1500):
    """Contents that are wanted for some seconds each, from a server behind a dear link."""
    rng = Random(seed)
    topology, cost = rng.choice(["abilene", "polska", "nobel-us"]), rng.choice([10, 20, 50])
    routers, tables = _with_transit(folder, topology, cost, rng)
    life, seconds, made = rng.choice([3, 8, 20]), contents / 7, []
    for number in range(contents):
        born = rng.uniform(0, seconds)
        for _ in range(min(500, round(4 * rng.paretovariate(1.2) - 3))):
            at = (born + rng.expovariate(1 / life)) % seconds
            made.append((at, rng.choice(routers), f"/f{number}"))
    scenario = saved(folder, tables | {"cache": rng.choice(["1%", "2%", "4%"])})
    return scenario, *_trace(folder, made, rng.choice([16_000, 128_000])), "--servers=far"


def steady_behind_a_dear_link(folder, cost):
    routers, tables = _with_transit(folder, "abilene", cost, Random(0))
    names = [f"/survey/2026/images/part-{n:04}.fits" for n in range(30)]
    contents = [{"name": name, "size": 16_000, "servers": ["far"]} for name in names]
    demands = [
        {"router": router, "content": name, "rate": 1 / (n + 1)}
        for router in routers
        for n, name in enumerate(names)
    ]
    return saved(folder, tables | {"content": contents, "demand": demands, "cache": "8%"})
