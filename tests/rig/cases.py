"""Cases for comparisons, made as the commands make them."""

import json
from contextlib import contextmanager

from ndnweave.testbed.comparison import strategies
from ndnweave.testbed.comparison.cases import make_case, scanned
from ndnweave.testbed.comparison.flags import Flags
from ndnweave.testbed.comparison.sweep import point_at
from ndnweave.testbed.simulation.command import command
from ndnweave.testbed.simulation.run import simulate


@contextmanager
def opened_case(scenario, *arguments):
    given = command.make_context("simulate", [str(scenario), *map(str, arguments)]).params
    flags = Flags(**{key: given[key] for key in Flags.__dataclass_fields__})
    with scanned(flags) as trace:
        point = point_at(flags, [], {})
        yield make_case(point.flags, point.changes, trace, lambda _: 1000)


def case_of(scenario, *arguments):
    """One with no trace."""
    with opened_case(scenario, *arguments) as case:
        return case


def saved(folder, tables):
    (folder / "s.json").write_text(json.dumps(tables))
    return folder / "s.json"


def requests_of(case, seed=1):
    """Those of the warm-up, and the measured ones: each a time, a router and a content."""
    workload, routers = case.workload, case.scenario.routers
    return [
        [
            (at, routers[router].name, case.catalogue.content(content).name)
            for at, router, content in zip(*(column.tolist() for column in batch), strict=True)
        ]
        for batch in workload.batches(seed, [workload.warm_up, workload.warm_up + workload.steady])
    ]


def simulated(case, name, seed=1):
    return simulate(case, *strategies.parse(name), [seed])[0]
