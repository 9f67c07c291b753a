"""The folder that a server publishes, which may be a link that is switched between releases."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path

from ndnweave.patterns import Patterns
from ndnweave.server.source import is_empty
from ndnweave.wire.listing import mark_of

log = logging.getLogger(__name__)


class Root:
    """Where the published folder really is, and which paths are no part of it."""

    def __init__(self, given: Path, hidden: Sequence[Path], excluded: Patterns) -> None:
        self._given, self._hidden, self._excluded = os.fsencode(given.absolute()), hidden, excluded
        self.hidden: set[bytes] = set()
        self._move_to(os.path.realpath(self._given))
        self._is_link, self._refused = _has_link(self._given), b""
        self.was_empty = False
        """Whether the link led here before there were files, so that more may be still to come."""

    @property
    def release(self) -> bytes:
        """As listings have it."""
        return mark_of(self.path) * self._is_link

    def follow_link(self) -> bool:
        """Says whether it has moved. An empty folder is no release: its disk may be away."""
        if not self._is_link or (real := os.path.realpath(self._given)) == self.path:
            return False
        if _has_link(self._given) and not is_empty(real):
            log.info("switching to the release %r", os.fsdecode(real))
            self._move_to(real)
            self.was_empty, self._refused = real == self._refused, b""
            return True
        if real != self._refused:
            self._refused = real
            log.warning("not switching to %r, which is empty or no release", os.fsdecode(real))
        return False

    def excludes(self, path: bytes, *, is_folder: bool) -> bool:
        below = path[len(self.inside) :]
        return bool(below) and self._excluded.match(below, is_folder=is_folder)

    def _move_to(self, real: bytes) -> None:
        self.path, self.inside = real, os.path.join(real, b"")
        self.hidden |= {os.fsencode(path.resolve()) for path in self._hidden}


def _has_link(path: bytes) -> bool:
    return os.path.realpath(path) != os.path.normpath(path)
