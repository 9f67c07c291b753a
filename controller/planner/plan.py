"""A whole plan, and its JSON."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from ndnweave.controller.planner.contents import ContentPlans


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

    @property
    def gap(self) -> float:
        """The most by which the cost can exceed the best, as a share of the bound."""
        if self.cost <= self.lower_bound:
            return 0.0
        return self.cost / self.lower_bound - 1 if self.lower_bound else float("inf")

    def to_json(self) -> dict[str, Any]:
        """What `ndnweave plan --json` prints."""
        contents = {
            name: {"placement": dict(content.placement), "links": _listed(content.links.items())}
            for name, content in self.contents.items()
        }
        return self._summary() | {"contents": contents}

    def json_text(self) -> Iterator[str]:
        """`to_json` as text, a content at a time, since it can be hundreds of megabytes."""
        links_text = lru_cache(4096)(lambda links: json.dumps(_listed(links)))
        yield json.dumps(self._summary()).removesuffix("}") + ', "contents": {'
        for at, (name, content) in enumerate(self.contents.items()):
            yield (
                f"{', ' if at else ''}{json.dumps(name)}: "
                f'{{"placement": {json.dumps(content.placement)}, '
                f'"links": {links_text(tuple(content.links.items()))}}}'
            )
        yield "}}"

    def _summary(self) -> dict[str, Any]:
        return {
            "solver": self.solver,
            "objective": self.objective,
            "cost": round(self.cost, 9),
            "lower_bound": round(self.lower_bound, 9),
            "seconds": round(self.seconds, 3),
        }


def _listed(links: Iterable[tuple[tuple[str, str], int]]) -> list[dict[str, Any]]:
    return [{"from": tail, "to": head, "chunks": chunks} for (tail, head), chunks in links]
