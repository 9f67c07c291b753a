"""Sequences of requests: drawn from a scenario's demand, or replayed from a trace."""

from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import accumulate
from pathlib import Path
from random import Random
from typing import NamedTuple

from ndnweave.errors import BadInput
from ndnweave.scenario.model import Scenario
from ndnweave.scenario.resolve import islands, known_content, known_router
from ndnweave.scenario.sheet import Row, read_sheet
from ndnweave.wire import names

KINDS = ("poisson", "shift", "flash")
_MOST_PER_SECOND = 150.0
_BYTES_PER_SECOND = 16e6
_LONGEST_TRACE = 7 * 86_400


class Request(NamedTuple):
    at: float
    """Seconds from the start of its phase."""
    router: str
    content: str


@dataclass(frozen=True)
class Workload:
    warm_up: list[Request]
    steady: list[Request]


def gentle_rate(scenario: Scenario) -> float:
    """Requests for each second that two cores can serve without queueing."""
    sizes = {content.name: content.size for content in scenario.contents}
    total = sum(demand.rate for demand in scenario.demands) or 1
    mean = sum(sizes[demand.content] * demand.rate for demand in scenario.demands) / total
    return min(_MOST_PER_SECOND, _BYTES_PER_SECOND / max(mean, 1))


def draw(
    scenario: Scenario, kind: str, warm_up: int, steady: int, rate: float, seed: int
) -> Workload:
    """Poisson arrivals, `rate` a second in all.

    Under `shift`, the contents swap their popularity at random halfway through the steady phase.
    Under `flash`, its middle fifth comes at twice the rate, and half of that is for the content
    that was wanted least.
    """
    if not scenario.demands:
        raise BadInput(f"{scenario.name}: there is no demand to draw requests from; give --trace")
    rng, island = Random(seed), islands(scenario)
    weights = list(accumulate(demand.rate for demand in scenario.demands))
    servers = {content.name: content.servers for content in scenario.contents}
    swapped = dict(
        zip(servers, Random(f"shift {seed}").sample(list(servers), len(servers)), strict=True)
    )
    wanted = dict.fromkeys(servers, 0.0)
    for demand in scenario.demands:
        wanted[demand.content] += demand.rate
    sudden = min(wanted, key=wanted.__getitem__)

    def phase(count: int, kind: str) -> list[Request]:
        requests, at = [], 0.0
        for index, demand in enumerate(rng.choices(scenario.demands, cum_weights=weights, k=count)):
            crowded = kind == "flash" and 0.4 <= index / count < 0.6
            at += rng.expovariate(rate * (1 + crowded))
            content = demand.content
            if kind == "shift" and index >= count / 2:
                content = swapped[content]
            elif crowded and rng.random() < 0.5:
                content = sudden
            reachable = not island[demand.router].isdisjoint(servers[content])
            requests.append(Request(at, demand.router, content if reachable else demand.content))
        return requests

    return Workload(phase(warm_up, "poisson"), phase(steady, kind))


def replay(
    scenario: Scenario, path: Path, warm_up: int | None, steady: int | None, speed: float
) -> Workload:
    """A CSV trace. Unless `warm_up` says otherwise, its first third is the warm-up."""
    island = islands(scenario)
    contents = {names.parse(content.name): content for content in scenario.contents}
    rows = read_sheet(path, {"time": ("timestamp",), "router": ("node",), "content": ()})
    requests = []
    for row in rows:
        router = known_router(row.text("router"), island, row.place)
        content = known_content(row.text("content"), contents, row.place)
        if island[router].isdisjoint(content.servers):
            raise BadInput(f"{row.place}: no server of {content.name} is reachable from {router!r}")
        requests.append(Request(_seconds(row, rows[0]) / speed, router, content.name))
    requests.sort(key=lambda request: request.at)
    warm_up = len(requests) // 3 if warm_up is None else warm_up
    if len(requests) <= warm_up:
        raise BadInput(f"{path}: its {len(requests)} requests leave none after the warm-up")
    if (span := requests[-1].at - requests[0].at) > _LONGEST_TRACE:
        raise BadInput(
            f"{path}: it would take {span / 86_400:.0f} days; are its times seconds? See --speed"
        )
    phases = requests[:warm_up], requests[warm_up:][:steady]
    return Workload(*([r._replace(at=r.at - phase[0].at) for r in phase] for phase in phases))


def _seconds(row: Row, first: Row) -> float:
    """Seconds, or an ISO 8601 time, whichever the first row has."""
    if ":" not in first.text("time"):
        return row.number("time")
    try:
        moment = datetime.fromisoformat(text := row.text("time"))
        if ":" not in text:
            raise ValueError
    except ValueError:
        raise BadInput(
            f"{row.place}: the time {row.cells['time']!r} is not like 2026-01-31T12:00:00"
        ) from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
