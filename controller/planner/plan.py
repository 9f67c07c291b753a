"""A whole plan, and its JSON."""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

from ndnweave.controller.planner.contents import ContentPlans
from ndnweave.controller.planner.limits import overload

CUT_SHORT = "the time limit ended the search"


@dataclass(frozen=True)
class Plan:
    """What `ndnweave.plan` returns: a placement with its flows, its cost and a proven bound."""

    solver: str
    objective: str
    cost: float
    lower_bound: float
    seconds: float
    contents: ContentPlans
    """A mapping from the name of each wanted content to its `ContentPlan`."""
    cut_short: bool = False
    """Whether the time limit ended the search."""
    max_utilisation: float | None = None
    """The scenario's."""
    utilisation_bound: float = 0.0
    """No plan's busiest link has less."""
    has_budget: bool = False

    @cached_property
    def caches(self) -> Mapping[str, int] | None:
        """Under a budget, the bytes that each router's cache should have."""
        return self.contents.cache_bytes() if self.has_budget else None

    @cached_property
    def placement(self) -> dict[str, dict[str, int]]:
        """The chunks of each cached content at each router, as `evaluate` takes them."""
        return {name: dict(held) for name, held in self.contents.placements()}

    @cached_property
    def utilisation(self) -> dict[tuple[str, str], float]:
        """Of each directed link that has a bandwidth: its payload in a second, over that."""
        return self.contents.utilisation()

    @property
    def warnings(self) -> list[str]:
        """What a report of it must say."""
        return cautions(self.cut_short, self.utilisation, self.max_utilisation, self.objective)

    @property
    def gap(self) -> float:
        """The most by which the cost can exceed the best, as a share of the bound."""
        if self.cost <= self.lower_bound:
            return 0.0
        return self.cost / self.lower_bound - 1 if self.lower_bound else float("inf")

    def to_json(self) -> dict[str, Any]:
        """What `ndnweave plan --json` prints."""
        contents = {
            name: {"placement": dict(placement), "links": _listed(links.items())}
            for name in self.contents
            for placement, links in [self.contents.outline(name)]
        }
        return self._summary() | {"contents": contents}

    def json_text(self) -> Iterator[str]:
        """`to_json` as text, a content at a time, since it can be hundreds of megabytes."""
        links_text = lru_cache(4096)(lambda links: json.dumps(_listed(links)))
        yield json.dumps(self._summary()).removesuffix("}") + ', "contents": {'
        for at, name in enumerate(self.contents):
            placement, links = self.contents.outline(name)
            yield (
                f"{', ' if at else ''}{json.dumps(name)}: "
                f'{{"placement": {json.dumps(placement)}, '
                f'"links": {links_text(tuple(links.items()))}}}'
            )
        yield "}}"

    def _summary(self) -> dict[str, Any]:
        summary = {
            "solver": self.solver,
            "objective": self.objective,
            "cost": round(self.cost, 9),
            "lower_bound": round(self.lower_bound, 9),
            "seconds": round(self.seconds, 3),
            "cut_short": self.cut_short,
            "warnings": self.warnings,
        }
        if shares := self.utilisation:
            summary["utilisation"] = round(max(shares.values()), 9)
            summary["utilisation_bound"] = round(self.utilisation_bound, 9)
            summary["links"] = [
                {"from": tail, "to": head, "utilisation": round(share, 9)}
                for (tail, head), share in shares.items()
            ]
        return summary if self.caches is None else summary | {"caches": dict(self.caches)}


def cautions(
    is_cut_short: bool,
    utilisation: Mapping[tuple[str, str], float],
    most: float | None,
    objective: str,
) -> list[str]:
    return list(filter(None, (CUT_SHORT * is_cut_short, overload(utilisation, most, objective))))


def _listed(links: Iterable[tuple[tuple[str, str], int]]) -> list[dict[str, Any]]:
    return [{"from": tail, "to": head, "chunks": chunks} for (tail, head), chunks in links]
