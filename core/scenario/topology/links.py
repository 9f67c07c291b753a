"""The cost and the conditions of each link, and one link for each pair of routers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import median

from ndnweave.errors import BadInput
from ndnweave.scenario.model import Link
from ndnweave.scenario.schema import MAX_AMOUNT
from ndnweave.scenario.topology.attributes import LinkAttributes
from ndnweave.scenario.topology.geography import Point, apart
from ndnweave.scenario.warnings import Warnings

_FIBRE_KM_PER_MS = 200.0
"""Light in glass goes at two thirds of its speed in a vacuum."""
_LONGEST_DELAY = 10_000.0
"""Milliseconds, that a testbed emulates."""


@dataclass(frozen=True)
class Edge:
    """A link of a topology file, before its cost is known."""

    ends: tuple[str, str]
    attributes: LinkAttributes


def measured(
    edges: Sequence[Edge], cost: str | None, points: Mapping[str, Point | None], warnings: Warnings
) -> list[Link]:
    """A link for each edge. `cost` is the scenario's key."""
    measure = cost.lower() if cost else None
    costs = [_cost(edge, measure, points) for edge in edges]
    unknown = [edge for edge, found in zip(edges, costs, strict=True) if found is None]
    fallback = 1.0
    if measure:
        known = [found for found in costs if found]
        fallback = median(known) if known else fallback
        unplaced = ([end for end in edge.ends if not points[end]] or edge.ends for edge in unknown)
        warnings.add(
            f"{len(unknown)} of {len(edges)} links have no {measure}, and cost {fallback:.4g}"
            f"{', the median of the rest' if known else ''}; routers with no coordinates",
            *(end for ends in unplaced for end in ends),
        )
    elif len(unknown) < len(edges):
        warnings.add("links with no cost, among links with one, cost 1", *map(_pair, unknown))
    filled = (fallback if found is None else found for found in costs)
    return [_link(*each, is_delay=measure == "delay") for each in zip(edges, filled, strict=True)]


def merged(links: Sequence[Link], directed: bool, warnings: Warnings) -> list[Link]:
    """Of the links between two routers the cheapest stays, and of those the fastest."""
    pairs: dict[frozenset[str], list[Link]] = {}
    for link in links:
        pairs.setdefault(frozenset(link.ends), []).append(link)
    kept = []
    for first, *others in pairs.values():
        kept.append(min([first, *others], key=lambda link: (link.cost, -link.bandwidth)))
        back = [link for link in others if link.ends != first.ends]
        if directed and not back:
            warnings.add("links given in one direction work in both", _pair(first))
        if len(others) > 1 or others != back:
            warnings.add("of parallel links only the cheapest stays", _pair(first))
        elif back and replace(back[0], ends=first.ends) != first:
            warnings.add("links that differ by direction take the cheaper one", _pair(first))
    return kept


def _pair(link: Link | Edge) -> str:
    return " to ".join(link.ends)


def _cost(edge: Edge, measure: str | None, points: Mapping[str, Point | None]) -> float | None:
    attributes = edge.attributes
    if measure is None:
        column = attributes.column("cost")
        return None if column is None else attributes.number(column)
    if measure == "hops":
        return 1.0
    if measure not in ("distance", "delay"):
        return attributes.number(measure)
    if measure == "delay" and (delay := attributes.amount("delay")) is not None:
        return delay
    if (distance := attributes.amount("distance")) is None:
        distance = apart(*(points[end] for end in edge.ends))
    return distance / _FIBRE_KM_PER_MS if distance and measure == "delay" else distance


def _link(edge: Edge, cost: float, *, is_delay: bool) -> Link:
    place = edge.attributes.place
    amounts = map(edge.attributes.amount, ("delay", "loss", "bandwidth"))
    delay, loss, bandwidth = (amount or 0.0 for amount in amounts)
    if cost > MAX_AMOUNT:
        raise BadInput(f"{place}: the cost {cost:g} is more than {MAX_AMOUNT:g}")
    if loss >= 100:
        raise BadInput(f"{place}: the loss must be below 100%")
    if is_delay and not delay:  # it follows from the distance
        delay = min(cost, _LONGEST_DELAY)
    return Link(edge.ends, cost, delay / 1000, loss / 100, bandwidth * 1e6)
