"""Traces for tests and benchmarks."""

import csv
from pathlib import Path
from random import Random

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
