"""`testbed run`: fill the caches with one round of fetches, and measure a second."""

import asyncio
import hashlib
import io
import time
from pathlib import Path
from typing import Any, BinaryIO, cast

from ndnweave.client.fetch import fetch
from ndnweave.control.messages import Status
from ndnweave.control.url import BrokerUrl
from ndnweave.controller.options import Settings
from ndnweave.errors import Failure
from ndnweave.outputs import write_json
from ndnweave.scenario.model import Scenario
from ndnweave.testbed.experiments.traffic import Traffic, cost_of, planned_bytes
from ndnweave.testbed.processes.network import ProcessNetwork, running

_QUIET_SECONDS = 30.0
"""Ample for one round's Interests to expire, so traffic after that is another client's."""


class _Digest(io.RawIOBase):
    """A file that keeps only the SHA-256 of what is written to it."""

    def __init__(self) -> None:
        self.sha256 = hashlib.sha256()

    def write(self, data: Any) -> int:
        self.sha256.update(data)
        return len(data)


async def measure(
    scenario: Scenario, out: Path, settings: Settings, broker: BrokerUrl | None = None
) -> dict[str, Any]:
    """Run the scenario, and write and return its report."""
    async with running(scenario, out, settings, broker) as network, network.guarded():
        (out / "report.json").unlink(missing_ok=True)
        digests = await asyncio.to_thread(_digests, network.scenario)
        filling = await _round(network, digests)
        filled = await _when_quiet(network)
        fetches = await _round(network, digests)
        end = await _when_quiet(network)
        placement = network.observer.placement

    costs, planned = scenario.link_costs(), planned_bytes(placement)
    first, second = Traffic({}, filled), Traffic(filled, end)
    report = {
        "objective": network.settings.objective,
        "coding": settings.coding,
        "plan_cost": placement.cost if placement else 0.0,
        "planned_cost": cost_of(planned, costs),
        "lower_bound": placement.lower_bound if placement else 0.0,
        "cut_short": bool(placement and placement.cut_short),
        "warnings": placement.warnings if placement else [],
        "measured_cost": cost_of(second.payload, costs),
        "repair_cost": cost_of(second.by_kind["repair"], costs),
        "fill_cost": cost_of(first.by_kind["fill"], costs),
        "accounts": second.accounts(costs),
        "fill_accounts": first.accounts(costs),
        "cached_chunks": {status.router: status.cached_chunks for status in end.values()},
        "links": second.links(costs, planned),
        "fetches": fetches,
        "fill_fetches": filling,
    }
    write_json(out / "report.json", report)
    from ndnweave.testbed.experiments.report import write_run  # matplotlib is slow to import

    write_run(scenario, report, out)
    return report


def _digests(scenario: Scenario) -> dict[str, str]:
    digests = {}
    for content in scenario.contents:
        with cast(Path, content.file).open("rb") as file:
            digests[content.name] = hashlib.file_digest(file, "sha256").hexdigest()
    return digests


async def _round(network: ProcessNetwork, digests: dict[str, str]) -> list[dict[str, Any]]:
    """One content after another, with its requesters together, or apart under `independent`."""
    fetches = []
    for name, digest in digests.items():
        routers = [demand.router for demand in network.scenario.demands if demand.content == name]
        if network.settings.objective == "shared":
            fetches += await asyncio.gather(*(_fetch(network, at, name, digest) for at in routers))
        else:
            fetches += [await _fetch(network, at, name, digest) for at in routers]
    return fetches


async def _fetch(network: ProcessNetwork, router: str, name: str, expected: str) -> dict[str, Any]:
    output, started, error = _Digest(), time.monotonic(), None
    try:
        await fetch(name, cast(BinaryIO, output), router=network.uris[router], trust=network.trust)
        if output.sha256.hexdigest() != expected:
            error = f"{name}: the bytes differ from the file's"
    except Failure as failure:
        error = str(failure)
    return {
        "router": router,
        "content": name,
        "ok": error is None,
        "sha256": output.sha256.hexdigest(),
        "seconds": round(time.monotonic() - started, 6),
    } | ({"error": error} if error else {})


async def _when_quiet(network: ProcessNetwork) -> dict[tuple[str, int], Status]:
    """Read the counters once no Interest is pending and no packet of the last round is held."""
    deadline = time.monotonic() + _QUIET_SECONDS
    while time.monotonic() < deadline:
        statuses = await network.reading()
        if not any(s.pending_interests or s.shared_packets for s in statuses.values()):
            return statuses
        await asyncio.sleep(0.1)
    raise Failure("the network does not fall quiet; is another client using it?")
