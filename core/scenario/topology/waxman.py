"""Random topologies."""

from random import Random

import networkx as nx

from ndnweave.errors import BadInput
from ndnweave.scenario.schema import WaxmanTable
from ndnweave.scenario.topology.graph import Graph, as_row

_SIDE = 20
"""Of the square, as in the paper."""
_DRAWS = 200
"""Past so many, the parameters are taken to give no connected graph."""


def waxman(table: WaxmanTable, rng: Random) -> Graph:
    """Nodes at random on a square, redrawn until they are connected."""
    for _ in range(_DRAWS):
        square = 0, 0, _SIDE, _SIDE
        drawn = nx.waxman_graph(table.waxman, table.beta, table.alpha, domain=square, seed=rng)
        if nx.is_connected(drawn):
            nodes = {n: {"name": f"r{n}", "x": x, "y": y} for n, (x, y) in drawn.nodes.data("pos")}
            return Graph(nodes, [(one, other, as_row({})) for one, other in drawn.edges])
    raise BadInput(f"none of {_DRAWS} Waxman graphs was connected; raise alpha or beta")
