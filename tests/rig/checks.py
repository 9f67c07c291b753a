"""Checks of a plan that share no code with the planner."""

import networkx as nx
import pytest


def one_request(scenario, router, supply, m):
    """The cost of taking m chunks of 1 MB from the nearest holders."""
    graph = nx.Graph((*link.ends, {"weight": link.cost}) for link in scenario.links)
    graph.add_node(router)
    distances = nx.single_source_dijkstra_path_length(graph, router)
    return sum(sorted(far for at, far in distances.items() for _ in range(supply.get(at, 0)))[:m])


def check_plan(scenario, plan):
    """Capacities hold, each requester has a max-flow of m, and the cost is that of the loads."""
    used = dict.fromkeys((router.name for router in scenario.routers), 0)
    costs, total = scenario.link_costs(), 0.0
    for content in scenario.contents:
        demands = [demand for demand in scenario.demands if demand.content == content.name]
        if not demands or not content.size:
            continue
        planned, m = plan.contents[content.name], content.layout.chunks
        chunk = -(-content.size // m)
        for router, chunks in planned.placement.items():
            assert type(chunks) is int
            assert 0 < chunks <= m
            used[router] += chunks * chunk
        supply = planned.placement | dict.fromkeys(content.servers, m)
        for demand in demands:
            graph = nx.DiGraph()
            graph.add_node(demand.router)
            graph.add_edges_from((0, router, {"capacity": n}) for router, n in supply.items())
            graph.add_edges_from((*link, {"capacity": n}) for link, n in planned.links.items())
            assert nx.maximum_flow_value(graph, 0, demand.router) >= m
        assert all(type(chunks) is int for chunks in planned.links.values())
        if plan.objective == "shared":
            total += sum(costs[link] * n for link, n in planned.links.items()) * chunk / 1e6
        else:
            total += (
                sum(d.rate * one_request(scenario, d.router, supply, m) for d in demands)
                * chunk
                / 1e6
            )
    assert all(used[router.name] <= router.cache for router in scenario.routers)
    assert plan.cost == pytest.approx(total)
    assert 0 <= plan.lower_bound <= plan.cost
