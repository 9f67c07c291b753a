"""Long, lossy and parallel paths, for tests on the simulated clock and for benchmarks."""

from itertools import pairwise

from ndnweave.scenario.model import Content, Demand, Link, Router, Scenario

RTT = 0.12


def scenario_of(links, sizes, askers=("edge",), caches=None, detour=1.0):
    """Contents are at `origin`, and are named by their place in `sizes`."""
    routers = dict.fromkeys(end for link in links for end in link.ends)
    contents = tuple(Content(f"/f{n}", ("origin",), size) for n, size in enumerate(sizes))
    return Scenario(
        "paths",
        tuple(Router(name, (caches or {}).get(name, 0)) for name in routers),
        tuple(links),
        contents,
        tuple(Demand(askers[n % len(askers)], content.name) for n, content in enumerate(contents)),
        detour=detour,
    )


def long_path(sizes, loss=0.0, bandwidth=100e6, **more):
    ends = pairwise(("origin", "a", "b", "edge"))
    return scenario_of([Link(pair, 1, 0.02, loss, bandwidth) for pair in ends], sizes, **more)


def one_link(sizes, bandwidth, rtt):
    return scenario_of([Link(("origin", "edge"), 1, rtt / 2, 0, bandwidth)], sizes)


def three_paths(sizes, **more):
    ends = [(end, middle) for middle in "abc" for end in ("origin", "edge")]
    return scenario_of([Link(pair, 1, 0.005, 0, 20e6) for pair in ends], sizes, **more)


def slow_and_fast(sizes, detour):
    speeds = {("edge", "origin"): 1e6, ("edge", "mid"): 1e9, ("mid", "origin"): 1e9}
    return scenario_of([Link(e, bandwidth=b) for e, b in speeds.items()], sizes, detour=detour)


def two_rtts(sizes, bandwidth=50e6):
    """`near` is 20 ms from the origin and `far` 120 ms, behind one bottleneck."""
    links = [
        Link(("origin", "hub"), 1, 0.005, 0, bandwidth),
        Link(("hub", "near"), 1, 0.005),
        Link(("hub", "far"), 1, 0.055),
    ]
    return scenario_of(links, sizes, ("near", "far"))


def two_ways(size, cached):
    """`first` is on the cheaper way to the origin, and may have the content."""
    costs = {"first": 1, "second": 2}
    links = [Link((e, m), costs[m], 0.005, 0, 50e6) for m in costs for e in ("origin", "edge")]
    return scenario_of(links, [size], caches={"first": size * cached})


def jain(values):
    return sum(values) ** 2 / len(values) / sum(value**2 for value in values)
