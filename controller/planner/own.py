"""Placements that users make, and their solvers: functions from a scenario to a placement."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ndnweave.controller.options import OwnSolver, Solver, is_own, solver_file
from ndnweave.controller.planner.arrays import Integers
from ndnweave.controller.planner.problem import Problem
from ndnweave.errors import BadInput
from ndnweave.plugins import blaming, function_in, with_parameters
from ndnweave.scenario.model import Scenario
from ndnweave.scenario.network import known_router
from ndnweave.wire import names


def name_of(solver: Solver) -> str:
    if isinstance(solver, str):
        return Path(with_parameters(solver)[0]).name
    return str(getattr(getattr(solver, "func", solver), "__name__", type(solver).__name__))


def loaded(solver: Solver) -> OwnSolver:
    if not isinstance(solver, str):
        return solver
    word, parameters = with_parameters(solver)
    path, name = solver_file(word)
    function = partial(function_in(path, name, usual="solve"), **parameters)
    return blaming(path, always=True)(function)


def tolerant(solver: Solver) -> Solver:
    """For a network that has lost parts: what it places of those is left out."""

    def solve(scenario: Scenario) -> Mapping[str, Mapping[str, int]]:
        placement, routers = loaded(solver)(scenario), {r.name for r in scenario.routers}
        listed = {names.canonical(content.name) for content in scenario.contents}
        with suppress(AttributeError, TypeError):  # `checked` says what is wrong with it
            return {
                name: {router: rows for router, rows in held.items() if router in routers}
                for name, held in placement.items()
                if names.canonical(name) in listed
            }
        return placement

    solve.__name__ = name_of(solver)
    return solve if is_own(solver) else solver


def place(solver: Solver, problem: Problem) -> Integers:
    """It is shown the room that the problem has, and each content's number of chunks."""
    scenario = problem.scenario.with_caches(problem.room())
    contents = tuple(replace(c, chunks=c.layout.chunks) for c in scenario.contents)
    found = loaded(solver)(scenario := replace(scenario, contents=contents))
    try:
        return checked(found, scenario, problem)
    except BadInput as error:
        raise BadInput(f"the solver {name_of(solver)}: {error}") from None


def checked(placement: object, scenario: Scenario, problem: Problem) -> Integers:
    """Wanted content by router. Others take room too. Raises `BadInput` if it is impossible."""
    contents, find = {c.name: c for c in scenario.contents}, _finder(scenario)
    numbers = {name: number for number, name in enumerate(problem.names)}
    places = {name: at for at, name in enumerate(problem.routers)}
    rows, used = np.zeros((len(numbers), len(places)), np.int64), dict.fromkeys(places, 0)
    for given, held in _mapping(placement, "a placement is {content: {router: chunks}}").items():
        layout = contents[name := find(given)].layout
        for router, count in _mapping(held, f"{name} needs {{router: chunks}}").items():
            if not isinstance(router, str):
                raise BadInput(f"{name}: routers are named by text, not {router!r}")
            known_router(router, places, name)
            if np.ndim(count) or count not in range(layout.chunks + 1):
                cause = f"must be a whole number from 0 to {layout.chunks}, not {count!r}"
                raise BadInput(f"the chunks of {name} at {router!r} {cause}")
            used[router] += int(count) * layout.chunk_bytes
            if name in numbers:
                rows[numbers[name], places[router]] = count
    for router in scenario.routers:
        if (size := used[router.name]) > router.cache:
            raise BadInput(f"{router.name!r} is given {size:,} bytes, but holds {router.cache:,}")
    for number in np.flatnonzero(problem.stock.losses(rows) < problem.protect)[:1]:
        name, protect = problem.names[number], problem.protect[number]
        raise BadInput(f"{name} has too few chunks in the caches for protect = {protect}")
    return rows


def _mapping(value: object, form: str) -> Mapping[object, Any]:
    if not isinstance(value, Mapping):
        raise BadInput(f"{form}, not {value!r:.60}")
    return value


def _finder(scenario: Scenario) -> Callable[[object], str]:
    """Gives the scenario's spelling of a name, and refuses a second spelling of it."""
    spelt = {names.canonical(content.name): content.name for content in scenario.contents}
    seen = set[str]()

    def find(given: object) -> str:
        if not isinstance(given, str):
            raise BadInput(f"contents are named by text, not {given!r:.60}")
        if (name := spelt.get(names.canonical(given))) is None:
            raise BadInput(f"unknown content {given}")
        if name in seen:
            raise BadInput(f"{name} is listed twice")
        seen.add(name)
        return name

    return find
