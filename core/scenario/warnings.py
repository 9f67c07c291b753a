"""What a user's files say that was left out, or had to be guessed."""

import logging
from collections.abc import Iterator
from functools import lru_cache

_MOST_NAMED = 20
"""Cases in one warning, so that it stays readable."""


class Warnings:
    """One line for each kind of problem, which counts and names its cases."""

    def __init__(self) -> None:
        self._cases: dict[str, dict[str, None]] = {}

    def add(self, problem: str, *cases: str) -> None:
        """With no cases there is no problem."""
        if cases:
            self._cases.setdefault(problem, {}).update(dict.fromkeys(cases))

    def __iter__(self) -> Iterator[str]:
        for problem, cases in self._cases.items():
            named = "; ".join(list(cases)[:_MOST_NAMED])
            more = f"; and {len(cases) - _MOST_NAMED} more" if len(cases) > _MOST_NAMED else ""
            line = f"{problem} ({len(cases)}): {named}{more}"
            yield "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)


@lru_cache(maxsize=1024)
def log_once(source: str, warning: str) -> None:
    """A sweep loads one file many times."""
    logging.getLogger(__name__).warning("%s: warning: %s", source, warning)
