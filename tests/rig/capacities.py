"""Scenarios with bandwidths, and an LP for them that shares no code with the planner."""

from collections import Counter
from dataclasses import replace
from itertools import product
from random import Random

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from ndnweave.scenario.reader import load_changed


def backbone(name, contents, cache="4%", seed=1, size="128kB"):
    """With links of 10, 20 or 40 Mbit/s, and 10 requests a second at each router."""
    changes = {"topology": f"sndlib/{name}", "cache": cache, "seed": seed, "demand.rate": 10}
    scenario = load_changed("geant", changes | {"catalogue": {"count": contents, "size": size}})
    rng = Random(seed)
    links = tuple(replace(k, bandwidth=rng.choice((1e7, 2e7, 4e7))) for k in scenario.links)
    return replace(scenario, links=links)


def utilisations(scenario, result):
    """From each requester's flow, which must bring it m chunks that their holders have."""
    loads, contents, used = Counter(), {c.name: c for c in scenario.contents}, Counter()
    plans = dict(result.contents)
    for demand in scenario.demands:
        part, content = plans[demand.content], contents[demand.content]
        taken = Counter({demand.router: content.layout.chunks})
        for (tail, head), chunks in part.flows[demand.router].items():
            loads[tail, head] += 8 * demand.rate * chunks * content.layout.chunk_bytes
            taken.update({tail: chunks, head: -chunks})
        supply = part.placement | dict.fromkeys(content.servers, content.layout.chunks)
        assert all(0 <= chunks <= supply.get(router, 0) for router, chunks in taken.items())
    for name, part in plans.items():
        used.update({r: n * contents[name].layout.chunk_bytes for r, n in part.placement.items()})
    sizes = result.caches or {router.name: router.cache for router in scenario.routers}
    assert all(used[router] <= size for router, size in sizes.items())
    limited = (link for link in scenario.links if link.bandwidth)
    return {ends: loads[ends] / k.bandwidth for k in limited for ends in (k.ends, k.ends[::-1])}


def relaxed(scenario, limit=None):
    """The least utilisation, or within a limit the least cost. All that goes to one requester is
    one flow, in megabytes a second."""
    routers, costs = [router.name for router in scenario.routers], scenario.link_costs()
    contents = {content.name: content for content in scenario.contents}
    columns, rows, entries = {"u": 0}, {}, []

    def add(row, column, value):
        places = rows.setdefault(row, len(rows)), columns.setdefault(column, len(columns))
        entries.append((value, *places))

    for link in scenario.links:
        for tail, head in (link.ends, link.ends[::-1]):
            add(("link", tail, head), "u", -link.bandwidth / 8e6)
            for asker in routers:
                add(("link", tail, head), ("flow", asker, tail, head), 1)
                add(("balance", asker, head), ("flow", asker, tail, head), -1)
                add(("balance", asker, tail), ("flow", asker, tail, head), 1)
    for (at, demand), router in product(enumerate(scenario.demands), routers):
        content, draw = contents[demand.content], ("draw", at, router)
        add(("whole", at), draw, -1)
        add(("balance", demand.router, router), draw, -demand.rate * content.size / 1e6)
        add(("balance", demand.router, demand.router), draw, demand.rate * content.size / 1e6)
        if router not in content.servers:
            add(("held", at, router), draw, 1)
            add(("held", at, router), ("share", content.name, router), -1)
    for content, router in product(scenario.contents, routers):
        add(("room", router), ("share", content.name, router), content.size / 1e6)
    (chunk,) = {content.layout.chunk_bytes for content in scenario.contents}
    caches = {router.name: router.cache // chunk * chunk / 1e6 for router in scenario.routers}
    most = [caches[row[1]] if row[0] == "room" else -(row[0] == "whole") for row in rows]
    cost = [costs[c[2:]] if limit and c[0] == "flow" else c == "u" and not limit for c in columns]
    values, *places = zip(*entries, strict=True)
    bounds = [(0, limit)] + [(0, None)] * (len(columns) - 1)
    matrix = sparse.coo_array((values, places))
    return linprog(np.array(cost, float), matrix, most, bounds=bounds, method="highs-ipm").fun
