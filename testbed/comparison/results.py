"""The figures of one run, and their means over seeds. docs/experiments.md explains each."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ndnweave import charts
from ndnweave.controller.planner.plan import CUT_SHORT
from ndnweave.scenario.model import Scenario
from ndnweave.testbed.comparison.strategies import Strategy
from ndnweave.testbed.experiments.traffic import Link, Traffic, cost_of

PERCENTILES = 50, 90, 99
WINDOWS = 20
"""Points in a run's series. The phases of `shift` and `flash` start at a window's edge."""
AVERAGED = (
    "cost_per_request",
    "shortest_path_cost_per_request",
    "fill_cost",
    "hit_ratio",
    "aggregated_ratio",
    "origin_bytes",
    "hops",
    "busiest_link_bytes",
    "utilisation",
    "failed_ratio",
    *(f"seconds_p{percent}" for percent in PERCENTILES),
)

Run = dict[str, Any]


@dataclass
class Window:
    """Sums over some of the measured requests, of those that were served."""

    end: float = 0.0
    """Seconds into the measured phase."""
    requests: int = 0
    delivered: float = 0.0
    cost: float = 0.0
    hits: float = 0.0
    origin: float = 0.0

    @property
    def hit_ratio(self) -> float:
        """A mix may draw on caches for more than it saves, so the servers' share bounds it."""
        saved = min(self.hits, self.delivered - self.origin)
        return max(0.0, saved / self.delivered) if self.delivered else 0.0


def describe_run(
    scenario: Scenario,
    before: Traffic,
    during: Traffic,
    windows: Sequence[Window],
    planned: Mapping[Link, int] | None = None,
) -> Run:
    """The figures that follow from traffic, in the warm-up and in the measured phase."""
    costs, delivered = scenario.link_costs(), sum(window.delivered for window in windows)
    whole = Window(delivered=delivered, hits=during.hits.total(), origin=during.origin_bytes)
    (busiest, most), *_ = during.payload.most_common(1) or [(("", ""), 0)]
    unexplained = delivered - whole.hits - whole.origin
    seconds, links = max(window.end for window in windows), during.links(costs, planned)
    widths = {frozenset(link.ends): link.bandwidth for link in scenario.links}
    for link in links if seconds else ():
        if width := widths[frozenset((link["from"], link["to"]))]:
            link["utilisation"] = 8 * link["payload_bytes"] / seconds / width
    return {
        "cost_per_request": during.cost(costs) / (sum(w.requests for w in windows) or 1),
        "fill_cost": sum(cost_of(traffic.by_kind["fill"], costs) for traffic in (before, during)),
        "origin_bytes": during.origin_bytes,
        "hit_ratio": whole.hit_ratio,
        "aggregated_ratio": round(max(0, unexplained) / (delivered or 1), 6),
        "hops": during.payload.total() / (delivered or 1),
        "busiest_link": list(busiest) if most else None,
        "busiest_link_bytes": most,
        "utilisation": max((link.get("utilisation", 0.0) for link in links), default=0.0),
        "hit_bytes": {router.name: during.hits[router.name] for router in scenario.routers},
        "series": [
            {
                "seconds": window.end,
                "requests": window.requests,
                "cost_per_request": window.cost / window.requests,
                "hit_ratio": window.hit_ratio,
            }
            for window in windows
            if window.requests
        ],
        "accounts": during.accounts(costs),
        "links": links,
    }


def failed_percent(row: Mapping[str, Any]) -> int:
    """Whole, so that a stray failure does not rank a strategy."""
    return round(100 * float(row["failed_ratio"]))


def summarise(runs: Mapping[Strategy, Sequence[Run]]) -> dict[str, Any]:
    """Means over the seeds, each with half of its 95% confidence interval if the seeds differ."""
    rows: dict[str, dict[str, Any]] = {}
    for strategy, found in runs.items():
        counts = {key: sum(run[key] for run in found) for key in ("requests", "failed")}
        row = rows[strategy.name] = strategy.about() | counts
        row["warnings"] = list(dict.fromkeys(each for run in found for each in run["warnings"]))
        row["cut_short"] = CUT_SHORT in row["warnings"]
        for key in AVERAGED:
            mean, half = charts.interval([run[key] for run in found])
            row[key], row[f"{key}_ci95"] = mean, half or None
    costs = {name: row["cost_per_request"] for name, row in rows.items()}
    baselines = [name for name, row in rows.items() if row["kind"] == "baseline"]
    strongest = min(baselines, key=lambda n: (failed_percent(rows[n]), costs[n]), default=None)
    for row, found in zip(rows.values(), runs.values(), strict=True):
        # The fill that fell in the steady phase is part of what is to be paid for.
        late = [run["accounts"]["fill"]["cost"] / run["requests"] for run in found]
        running_cost = row["cost_per_request"] - sum(late) / len(late)
        rivals = {"lce": costs.get("lce", 0), "strongest": costs.get(strongest or "", 0)}
        for rival, cost in rivals.items():
            row[f"relative_to_{rival}"] = row["cost_per_request"] / cost if cost else None
        for rival, cost in ({"none": row["shortest_path_cost_per_request"]} | rivals).items():
            fill, saved = row["fill_cost"], cost - running_cost
            row[f"pays_off_over_{rival}"] = math.ceil(fill / saved) if fill and saved > 0 else None
        row["runs"] = found
    return {"strongest_baseline": strongest, "strategies": rows}
