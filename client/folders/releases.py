"""Keeps a copy to one release: when a server's link is switched, the copy starts again."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from ndnweave.client.output import partial_of


class NewRelease(Exception):
    """A server has switched since the copy began."""


def check_release(first: Mapping[str, bytes], now: Mapping[str, bytes]) -> None:
    if any(first.get(server, release) != release for server, release in now.items()):
        raise NewRelease


class Made:
    """The paths that this run has made. Those that its last release lacks are taken away again."""

    def __init__(self) -> None:
        self._all, self._unwanted = set[Path](), set[Path]()

    def add(self, path: Path, *, is_wanted: bool = True) -> None:
        self._all.add(path)
        if is_wanted:
            self.keep(path)
        else:
            self._unwanted.add(path)

    def keep(self, path: Path) -> None:
        self._unwanted.discard(path)

    def on_new_release(self) -> None:
        self._unwanted = set(self._all)

    def sweep(self) -> bool:
        """A folder stays if it has anything else. Says whether there was anything to sweep."""
        unwanted, self._unwanted = self._unwanted, set()
        for path in sorted(unwanted, reverse=True):
            with suppress(OSError):
                partial_of(path).unlink(missing_ok=True)
                path.rmdir() if path.is_dir() else path.unlink()
        self._all -= unwanted
        return bool(unwanted)
