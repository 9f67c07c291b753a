"""Where to draw each router."""

import networkx as nx

from ndnweave.scenario.model import Scenario

Point = tuple[float, float]


def positions(scenario: Scenario) -> dict[str, Point]:
    """The topology's own coordinates, or a layout that spreads the routers out."""
    given = {router.name: router.position for router in scenario.routers if router.position}
    if len(set(given.values())) == len(scenario.routers):
        return given
    graph = nx.Graph(link.ends for link in scenario.links)
    graph.add_nodes_from(router.name for router in scenario.routers)
    small = len(graph) <= 300 and nx.is_connected(graph)
    laid = nx.kamada_kawai_layout(graph) if small else nx.spring_layout(graph, seed=0)
    return {name: (float(x), float(y)) for name, (x, y) in laid.items()}
