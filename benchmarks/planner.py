"""The `lp` solver beside one HiGHS model of the whole LP.

usage: planner.py [SCENARIO...]     (the paper's large case always runs)

A scenario that is too large for `shared` is planned under `independent`, as a whole command.
"""

import multiprocessing
import os
import re
import resource
import statistics
import subprocess
import sys
import time

import numpy as np
from scipy import optimize, sparse

from ndnweave import load_scenario, plan
from ndnweave.controller.figures.paper import Setting, instance
from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.solve import needs_independent
from ndnweave.scenario.model import Scenario
from ndnweave.terminal.tables import print_table

LARGE = Setting(contents=1000, requests=20)
SEEDS = 10
RSS_BYTES = 1024 if sys.platform == "linux" else 1


def whole_lp(scenario: Scenario) -> tuple[float, float]:
    """Problem P as the paper writes it, less constraint 11. Returns its cost, and the seconds
    in HiGHS alone: building the model is not counted."""
    index = {router.name: at for at, router in enumerate(scenario.routers)}
    costs = scenario.link_costs()
    nodes, links = len(index), len(costs)
    incidence = sparse.lil_array((nodes, links))
    for at, (tail, head) in enumerate(costs):
        incidence[index[head], at], incidence[index[tail], at] = 1, -1
    askers: dict[str, list[int]] = {}
    for demand in scenario.demands:
        askers.setdefault(demand.content, []).append(index[demand.router])

    # A content's columns: loads and placement, then flows and draws for each requester.
    balances, limits, spaces, needs, prices, highs = [], [], [], [], [], []
    width = links + nodes
    for content in (content for content in scenario.contents if content.name in askers):
        m, chunk, count = (
            content.layout.chunks,
            content.layout.chunk_bytes,
            len(askers[content.name]),
        )
        each = sparse.kron(sparse.eye(count), sparse.hstack([incidence, sparse.eye(nodes)]))
        balances.append(sparse.hstack([sparse.coo_array((count * nodes, width)), each]))
        shared = sparse.vstack([-sparse.eye(width)] * count)
        limits.append(sparse.hstack([shared, sparse.eye(count * width)]))
        cached = [
            router
            for router in range(nodes)
            if scenario.routers[router].name not in content.servers
        ]
        used = np.full(len(cached), chunk / 1e6), (cached, links + np.array(cached))
        spaces.append(sparse.coo_array(used, (nodes, (count + 1) * width)))
        needs.append(m * np.eye(nodes)[askers[content.name]].ravel())
        prices.append(np.pad(np.array([*costs.values()]) * chunk / 1e6, (0, nodes + count * width)))
        highs.append(np.full((count + 1) * width, m))
    below = sparse.vstack([sparse.block_diag(limits), sparse.hstack(spaces)], "csc")
    room = np.zeros(below.shape[0])
    grain = np.gcd.reduce([content.layout.chunk_bytes for content in scenario.contents])
    room[-nodes:] = [router.cache // grain * grain / 1e6 for router in scenario.routers]
    high = np.concatenate(highs)
    model = (
        np.concatenate(prices),
        below,
        room,
        sparse.block_diag(balances, "csc"),
        np.concatenate(needs),
    )
    started = time.perf_counter()
    solved = optimize.linprog(*model, bounds=np.column_stack([0 * high, high]), method="highs")
    return solved.fun, time.perf_counter() - started


def ours(scenario: Scenario) -> tuple[float, float, float, float]:
    """Cost, proven gap, seconds from the scenario to whole flows, and peak memory in GB."""
    started = time.perf_counter()
    result = plan(scenario)
    seconds = time.perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * RSS_BYTES
    return result.cost, result.gap, seconds, peak / 1e9


def compare(label: str, scenarios: list[Scenario]) -> list[str]:
    with multiprocessing.get_context("spawn").Pool(1) as fresh:
        costs, gaps, seconds, peaks = zip(*fresh.map(ours, scenarios), strict=True)
        bounds, whole = zip(*fresh.map(whole_lp, scenarios), strict=True)
    return [
        label,
        f"{max(gaps):.2%}",
        f"{max(cost / bound - 1 for cost, bound in zip(costs, bounds, strict=True)):.2%}",
        f"{statistics.median(seconds):.3g}",
        f"{statistics.median(whole):.3g}",
        f"{statistics.median(w / s for w, s in zip(whole, seconds, strict=True)):.1f}",
        f"{max(peaks):.2f}",
    ]


def whole_command(path: str) -> list[str]:
    """`ndnweave plan --objective independent`, from its start to its exit."""
    arguments = [sys.executable, "-m", "ndnweave", "plan", path, "--objective", "independent"]
    started = time.perf_counter()
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as child:
        printed = child.stdout.read()
        usage = os.wait4(child.pid, 0)[2]
    seconds = time.perf_counter() - started
    planning, gap = re.search(r"independent, (\S+) s\)\n.*gap (\S+)", printed).groups()
    return [
        path.rpartition("/")[2],
        gap,
        planning,
        f"{seconds:.3g}",
        f"{usage.ru_utime + usage.ru_stime:.3g}",
        f"{usage.ru_maxrss * RSS_BYTES / 1e9:.2f}",
    ]


def is_large(path: str) -> bool:
    return needs_independent(Problem(load_scenario(path)), "lp")


def main() -> None:
    # In another process, since a child's peak memory starts from its parent's.
    with multiprocessing.get_context("spawn").Pool(1) as fresh:
        large = [path for path in sys.argv[1:] if fresh.apply(is_large, [path])]
    if large:
        headings = ">proven gap", ">solver s", ">command s", ">CPU s", ">GB"
        print_table(["independent", *headings], [whole_command(path) for path in large])
    rows = [compare(f"large case, {SEEDS} seeds", [instance(LARGE, seed) for seed in range(SEEDS)])]
    rows += (
        compare(path.rpartition("/")[2], [load_scenario(path)])
        for path in sys.argv[1:]
        if path not in large
    )
    headings = ">proven gap", ">above the LP", ">lp s", ">whole LP s", ">times as fast", ">GB"
    print_table(["problem", *headings], rows)


if __name__ == "__main__":
    main()
