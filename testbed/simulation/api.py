"""`ndnweave.simulate`."""

import inspect
import logging
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ndnweave.control.flow import Coding
from ndnweave.controller.options import Settings, Solver, checked_solver
from ndnweave.scenario.reader import Source
from ndnweave.testbed.comparison.cases import scanned
from ndnweave.testbed.comparison.cautions import cautions
from ndnweave.testbed.comparison.flags import Flags
from ndnweave.testbed.comparison.strategies import Choices
from ndnweave.testbed.comparison.sweep import axes_of
from ndnweave.testbed.simulation.experiment import USUAL, Experiment, Results

log = logging.getLogger(__name__)


def simulate(
    scenario: Source,
    strategies: Choices = USUAL,
    *,
    requests: int | None = None,
    warm_up: int | None = None,
    workload: str | None = None,
    rate: float | None = None,
    set: Mapping[str, Any] | None = None,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    seed: int = 1,
    repeats: int = 1,
    trace: str | Path | None = None,
    trace_format: str | None = None,
    trace_columns: str | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    servers: str | Sequence[str] = (),
    speed: float = 1.0,
    period: float | None = None,
    cold: bool = False,
    threshold: float | None = None,
    solver: Solver = Settings.solver,
    coding: Coding = Settings.coding,
    time_limit: float = Settings.time_limit,
    scheduler: str | None = None,
    out: str | Path | None = None,
) -> Results:
    """Compare caching strategies on a model of whole requests. The arguments are the flags of
    `ndnweave simulate`, but nothing is written without `out`.

    A strategy is a name, a class or instance of your own, a solver's function, or a tuple of those
    to combine. A mapping gives each a name. `sweep` has the values to try for each key.
    """
    given = dict(locals())
    same = {key: given[key] for key in given.keys() & Flags.__dataclass_fields__.keys()}
    same |= {"changes": set or (), "kind": workload, "solver": checked_solver(solver)}
    same |= {"out": Path(), "trace": None if trace is None else Path(trace)}
    flags, axes = Flags(**same), axes_of(sweep or ())
    with scanned(flags) as found:
        experiment = Experiment(flags, axes, found)
        for note in experiment.notes:
            log.warning("note: %s", note)
        if not experiment.run(scheduler, _call(given)):
            raise KeyboardInterrupt
    for warning in cautions(experiment.summaries):
        log.warning("warning: %s", warning)
    if out is not None:
        experiment.results.save(out)
    return experiment.results


def _call(given: Mapping[str, Any]) -> str:
    """For the report, with the arguments that are not the usual ones."""
    short, usual = reprlib.Repr(), inspect.signature(simulate).parameters
    short.maxstring = short.maxother = 80
    short.maxlist = short.maxdict = 20
    changed = (key for key in usual if given[key] is not usual[key].default)
    return f"ndnweave.simulate({', '.join(f'{key}={short.repr(given[key])}' for key in changed)})"
