"""Where to draw each router."""

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from ndnweave.scenario.model import Scenario

Point = tuple[float, float]


def positions(scenario: Scenario) -> dict[str, Point]:
    """The topology's own coordinates, or a layout that spreads the routers out."""
    given = {router.name: router.position for router in scenario.routers if router.position}
    if len(set(given.values())) == len(scenario.routers):
        xs, ys = map(_spread, np.array(list(given.values())).T)
        return {name: (x, y) for name, x, y in zip(given, xs, ys, strict=True)}
    graph = nx.Graph(link.ends for link in scenario.links)
    graph.add_nodes_from(router.name for router in scenario.routers)
    small = len(graph) <= 300 and nx.is_connected(graph)
    laid = nx.kamada_kawai_layout(graph) if small else nx.spring_layout(graph, seed=0)
    return {name: (float(x), float(y)) for name, (x, y) in laid.items()}


def _spread(values: NDArray[np.float64]) -> list[float]:
    """Mostly by rank, so that one far router does not crowd all the others together."""
    ranks = np.unique(values, return_inverse=True)[1]
    scaled = (values - values.min()) / (np.ptp(values) or 1)
    return list(map(float, 0.8 * ranks / (ranks.max() or 1) + 0.2 * scaled))
