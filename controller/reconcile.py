"""Reconcilers, as in Kubernetes: each compares what is with what should be, whatever woke it."""

import logging
from collections.abc import Callable, Mapping

from ndnweave.backoff import Backoff
from ndnweave.errors import BadInput, Failure

_RETRY = 1.0, 30.0
"""Soon after an accident, and seldom enough that a lasting fault does not keep a core busy."""

Reconcile = Callable[[float], bool]
"""Takes the time, does what is due, and says whether all is as it should be."""

log = logging.getLogger(__name__)


class Retries:
    """Runs reconcilers. One that raises is tried again with backoff, and the others go on."""

    def __init__(self) -> None:
        self.errors: dict[str, str] = {}
        """For each reconciler, from its failure until all is as it should be."""
        self._backoffs: dict[str, Backoff] = {}

    def run(self, reconcilers: Mapping[str, Reconcile], now: float) -> bool:
        return all([self._run(name, each, now) for name, each in reconcilers.items()])  # noqa: C419

    def hurry(self) -> None:
        """What the failures came from may have changed."""
        self._backoffs.clear()

    def _run(self, name: str, reconcile: Reconcile, now: float) -> bool:
        if name in self._backoffs and now < self._backoffs[name].due:
            return False
        try:
            is_done = reconcile(now)
        except Exception as error:
            is_expected = isinstance(error, BadInput | Failure)
            self.errors[name] = str(error) if is_expected else f"{type(error).__name__}: {error}"
            log.error("%s failed, and will be retried: %s", name, error, exc_info=not is_expected)
            self._backoffs.setdefault(name, Backoff(*_RETRY)).on_try(now)
            return False
        if is_done and self.errors.pop(name, None) is not None:
            self._backoffs.pop(name, None)
        return is_done
