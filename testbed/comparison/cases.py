"""A case: one scenario under one workload, for any strategy and seed."""

import shlex
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ndnweave.controller.options import Settings
from ndnweave.scenario.model import Scenario
from ndnweave.scenario.reader import load_changed
from ndnweave.terminal.progress import progress_bar
from ndnweave.testbed.comparison.catalogue import ContentArrays, with_trace
from ndnweave.testbed.comparison.flags import Flags
from ndnweave.testbed.comparison.workload import Drawn, Replayed, Workload
from ndnweave.testbed.traces.spool import Trace, scan

_WARM_UP_PERIODS = 10
"""So that a controller with learned demand has had several reports before measuring starts."""

Scanned = tuple[Trace, Sequence[str]]


@dataclass(frozen=True)
class Case:
    """One scenario under one workload, for any strategy and seed."""

    scenario: Scenario
    catalogue: ContentArrays
    workload: Workload
    settings: Settings
    notes: list[str]

    def about(self, flags: Flags, engine: str, command: str) -> dict[str, Any]:
        """What a reader needs to repeat it."""
        caches = [router.cache for router in self.scenario.routers]
        return {
            "scenario": self.scenario.name,
            "engine": engine,
            "version": version("ndnweave"),
            "command": command,
            "workload": self.workload.description,
            "warm_up": self.workload.warm_up,
            "requests": self.workload.steady,
            "seeds": list(flags.seeds),
            "seeds_vary": self.workload.seeds_vary,
            "cold": self.settings.cold,
            "contents": len(self.catalogue.sizes),
            "content_bytes": int(self.catalogue.sizes.sum()),
            "caches": sum(map(bool, caches)),
            "cache_bytes": sum(caches),
            "notes": [*self.scenario.warnings, *self.notes],
        }


def command_line() -> str:
    return shlex.join(["ndnweave", *sys.argv[1:]])


@contextmanager
def scanned(flags: Flags) -> Iterator[Scanned | None]:
    """The trace, if there is one, in a temporary folder."""
    if flags.trace is None:
        yield None
        return
    with tempfile.TemporaryDirectory(prefix="ndnweave-") as folder:
        with progress_bar(f"reading {flags.trace.name}") as update:
            found = scan(
                flags.trace,
                Path(folder),
                format=flags.trace_format,
                columns=flags.trace_columns,
                time_unit=flags.time_unit,
                date_order=flags.date_order,
                progress=lambda done, size: update(completed=done, total=size),
            )
        yield found


def make_case(
    flags: Flags,
    changes: Mapping[str, Any],
    found: Scanned | None,
    usual_requests: Callable[[Scenario], int],
) -> Case:
    scenario = load_changed(flags.scenario, changes)
    workload: Workload
    if found:
        trace, ids = found
        listed = flags.servers.split(",") if isinstance(flags.servers, str) else flags.servers
        servers = list(filter(None, map(str.strip, listed)))
        scenario, catalogue, index, notes = with_trace(scenario, ids, trace.sizes, servers)
        workload, notes = Replayed(scenario, catalogue, flags, trace, index), [*trace.notes, *notes]
    else:
        catalogue, notes = ContentArrays.of(scenario.contents), []
        workload = Drawn(scenario, catalogue, flags, flags.requests or usual_requests(scenario))
    if (period := flags.period) is None:
        learning = workload.seconds(workload.warm_up or workload.steady)
        period = min(max(0.5, learning / _WARM_UP_PERIODS), 1e6)
    settings = Settings(
        solver=flags.solver,
        coding=flags.coding,
        time_limit=flags.time_limit,
        cold=flags.cold or not scenario.demands,
        period=period,
        threshold=flags.threshold,
    )
    return Case(scenario, catalogue, workload, settings, notes)
