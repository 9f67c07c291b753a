"""`--include` and `--exclude`: which paths a copy is about. It leaves all others alone."""

from collections.abc import Sequence
from pathlib import Path

from ndnweave.patterns import Patterns


class Selection:
    """Patterns start at the top of the copy."""

    def __init__(self, target: Path, include: Sequence[str], exclude: Sequence[str]) -> None:
        self._target = target
        self._included, self._excluded = Patterns(include, "--include"), Patterns(exclude)

    def __bool__(self) -> bool:
        """Whether it leaves anything out."""
        return bool(self._included or self._excluded)

    def takes(self, path: Path, is_folder: bool) -> bool:
        if not self:
            return True
        below = str(path.relative_to(self._target))
        is_included = not self._included or self._included.match(below, is_folder=is_folder)
        return is_included and not self._excluded.match(below, is_folder=is_folder)

    def enters(self, folder: Path) -> bool:
        """A folder that is not included may have files that are."""
        return not self._excluded.match(str(folder.relative_to(self._target)), is_folder=True)
