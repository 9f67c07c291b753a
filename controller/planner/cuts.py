"""Warns where the failures that contents are to survive can cut the network."""

import networkx as nx

from ndnweave.scenario.model import Scenario

_MOST_ROUTERS = 300
"""Past this, only routers with few neighbours are looked at."""


def cut_warning(scenario: Scenario) -> str | None:
    levels = (scenario.protect, *(content.protect for content in scenario.contents))
    failures = max((level or 0 for level in levels), default=0)
    graph = nx.Graph(link.ends for link in scenario.links)
    if not failures or len(graph) < 3 or not nx.is_connected(graph):
        return None
    cut = set(min((graph[router] for router in graph), key=len))
    if len(cut) > 1 and (joint := min(nx.articulation_points(graph), default=None)):
        cut = {joint}
    elif len(cut) > failures > 1 and len(graph) <= _MOST_ROUTERS:
        cut = nx.minimum_node_cut(graph)
    if len(cut) > min(failures, len(graph) - 2):
        return None
    parts = nx.connected_components(graph.subgraph(graph.nodes - cut))
    apart = min(map(sorted, parts), key=len)
    return (
        f"the loss of {', '.join(sorted(cut))} would cut off {', '.join(apart[:5])}"
        f"{' and more' * (len(apart) > 5)}, where a protected content may then be out of reach"
    )
