"""What a plan must heed of the links' bandwidths."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ndnweave.controller.planner.arrays import Floats
from ndnweave.errors import BadInput
from ndnweave.scenario.model import Scenario

CLOSE = 1 + 1e-6
"""Utilisations within this factor are equal."""
_NAMED = 8
"""Links in one message."""


def bandwidths(scenario: Scenario) -> Floats:
    """Of each directed link, in bytes a second. Infinite where there is no limit."""
    each = [link.bandwidth / 8 or np.inf for link in scenario.links]
    return np.repeat(np.array(each, np.float64), 2)


@dataclass(frozen=True)
class Limits:
    """A link's utilisation is the payload that it carries in a second, over its bandwidth."""

    bandwidths: Floats
    most: float
    """The highest utilisation that is allowed."""
    is_minimised: bool
    """Whether it is to be as low as it can be, before cost counts."""

    def utilisation(self, link_bytes: Floats) -> float:
        """The highest."""
        return float((link_bytes / self.bandwidths).max(initial=0))

    @classmethod
    def of(cls, scenario: Scenario, objective: str) -> "Limits | None":
        """None if the plan need heed none."""
        if objective == "shared" and scenario.max_utilisation:
            cause = "max_utilisation limits loads at the demand's rates, which shared ignores"
            raise BadInput(f"{cause}: use the objective independent or congestion")
        if objective == "congestion" or scenario.max_utilisation:
            most = scenario.max_utilisation or np.inf
            return cls(bandwidths(scenario), most, objective == "congestion")
        return None


def overload(
    utilisation: Mapping[tuple[str, str], float], most: float | None, objective: str
) -> str | None:
    """A warning, if any link is past its bandwidth or past the scenario's share of that."""
    over = {link: share for link, share in utilisation.items() if share > (most or 1) * CLOSE}
    if not over:
        return None
    cause = f"the plan overloads {len(over)} link{'s' * (len(over) > 1)}: {listed(over)}"
    is_heeded = most or objective == "congestion"
    return cause if is_heeded else f"{cause}; set max_utilisation, or use the objective congestion"


def listed(utilisation: Mapping[tuple[str, str], float]) -> str:
    """The busiest first."""
    ranked = sorted(utilisation.items(), key=lambda pair: -pair[1])
    named = [f"{tail} -> {head} at {percent(share)}" for (tail, head), share in ranked[:_NAMED]]
    return ", ".join(named) + f" and {len(ranked) - _NAMED} more" * (len(ranked) > _NAMED)


def percent(share: float) -> str:
    return f"{share:,.0%}" if share >= 10 else f"{100 * share:.4g}%"
