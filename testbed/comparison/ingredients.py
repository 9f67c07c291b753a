"""The parts that a strategy is combined from: built in, from a user's file, or from a program."""

import inspect
import json
import os
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from ndnweave.caching.cooperative import COOPERATIVE, CooperativeStrategy
from ndnweave.caching.eviction import POLICIES, EvictionPolicy
from ndnweave.caching.strategies import STRATEGIES, CachingStrategy
from ndnweave.controller.options import SOLVERS, Solver, solver_file
from ndnweave.errors import BadInput
from ndnweave.plugins import check_complete, classes_in, function_in, with_parameters

BUILT_IN: dict[str, Any] = {**STRATEGIES, **COOPERATIVE, **POLICIES}
_ROLES = {CooperativeStrategy: "routing", CachingStrategy: "caching", EvictionPolicy: "eviction"}


@dataclass(frozen=True)
class Ingredient:
    """A class or a solver's function, with the arguments that it is to get."""

    name: str
    role: str
    """The field of a `Strategy` that it goes in."""
    file: Path | None = None
    given: Any = None
    """A program's class, instance or function."""
    parameters: Mapping[str, Any] = field(default_factory=dict)

    @property
    def is_own(self) -> bool:
        return self.file is not None or self.given is not None

    def load(self) -> Any:
        if self.file is None:
            return BUILT_IN.get(self.name) if self.given is None else self.given
        if self.role == "solver":
            return function_in(self.file, self.name, "")
        return next(kind for kind in classes_in(self.file, *_ROLES) if kind.__name__ == self.name)

    def make(self) -> Any:
        """Each run has its own."""
        found = self.load()
        return found(**self.parameters) if inspect.isclass(found) else deepcopy(found)

    def as_solver(self) -> Solver:
        """A file's is text, so that a controller's process can be given it."""
        if self.file:
            assignments = (f":{key}={json.dumps(value)}" for key, value in self.parameters.items())
            return f"{self.file.absolute()}:{self.name}{''.join(assignments)}"
        return partial(self.given, **self.parameters) if self.is_own else self.name

    def takes(self, parameter: str) -> bool:
        if not (inspect.isclass(found := self.load()) or (self.role == "solver" and self.is_own)):
            return False
        names = [*inspect.signature(found).parameters]
        return parameter in names[self.role in ("eviction", "solver") :]

    def with_parameters(self, parameters: Mapping[str, Any]) -> "Ingredient":
        for key in parameters:
            if not self.takes(key):
                raise BadInput(f"{self.name} has no parameter {key!r}")
        return replace(self, parameters={**self.parameters, **parameters})

    def explain(self) -> str:
        text = (self.load().__doc__ or "") if self.name not in SOLVERS or self.is_own else ""
        place = f"{self.name}, in {self.file}" if self.file else self.name * (not text.strip())
        given = [f"{key} = {value}" for key, value in self.parameters.items()]
        details = "; ".join(filter(None, [place, *given]))
        return (text.strip().partition("\n")[0] + f" ({details}.)" * bool(details)).lstrip()


def built_in(name: str) -> Ingredient:
    return Ingredient(name, _role(BUILT_IN[name]) if name in BUILT_IN else "solver")


def from_word(text: str) -> list[Ingredient] | None:
    """From NAME or FILE, with any `:key=value`. A file gives its last class of each kind, so that
    they may have bases in it; or else its function. None if it is neither."""
    word, parameters = with_parameters(text)
    if word in BUILT_IN or word in SOLVERS:
        return [built_in(word).with_parameters(parameters)]
    if not (os.path.isfile(word) or os.path.isfile(word.rpartition(":")[0])):
        return None
    path, name = solver_file(word)
    defined = classes_in(path, *_ROLES)
    kinds = {_role(kind): kind for kind in defined if name in ("", kind.__name__)}
    for kind in kinds.values():
        check_complete(path, kind)
    parts = [Ingredient(kind.__name__, role, path) for role, kind in kinds.items()]
    if not parts:
        try:
            parts = [Ingredient(function_in(path, name, "solve").__name__, "solver", path)]
        except BadInput:
            bases = ", ".join(base.__name__ for base in _ROLES)
            wanted = f"nothing named {name}" if name else f"no subclass of {bases}, and no function"
            raise BadInput(f"{path}: it defines {wanted}") from None
    for key, value in parameters.items():
        takers = [part for part in parts if part.takes(key)] or parts
        parts = [part.with_parameters({key: value}) if part in takers else part for part in parts]
    return parts


def from_object(given: object) -> Ingredient:
    """From a class, a `functools.partial` of one, an instance, or a solver's function."""
    if isinstance(given, partial) and not given.args:
        return from_object(given.func).with_parameters(given.keywords)
    kind = given if inspect.isclass(given) else type(given)
    if issubclass(kind, tuple(_ROLES)):
        check_complete(kind.__module__, kind)
        if isinstance(given, EvictionPolicy):
            raise BadInput(f"each cache makes its own {kind.__name__}, so give the class")
        return Ingredient(kind.__name__, _role(kind), given=given)
    if inspect.isclass(given) or not callable(given):
        bases = ", ".join(base.__name__ for base in _ROLES)
        raise BadInput(f"the strategy {given!r:.60} is no name, function, or subclass of {bases}")
    return Ingredient(getattr(given, "__name__", kind.__name__), "solver", given=given)


def _role(kind: type) -> str:
    return next(role for base, role in _ROLES.items() if issubclass(kind, base))
