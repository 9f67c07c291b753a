"""Patterns of paths, as in a `.gitignore` file."""

import os
from collections.abc import Sequence

from ndnweave.errors import BadInput


class Patterns:
    """The values of one flag, such as `--exclude`. The last that matches a path decides."""

    def __init__(self, given: Sequence[str] = (), flag: str = "--exclude") -> None:
        self._spec = None
        if given:
            from pathspec import GitIgnoreSpec  # slow to import

            for pattern in given:
                try:
                    parsed = GitIgnoreSpec.from_lines([pattern]).patterns
                except ValueError:
                    parsed = []
                if not any(each.include is not None for each in parsed):
                    raise BadInput(f"{flag} {pattern!r} is no pattern as `.gitignore` has them")
            self._spec = GitIgnoreSpec.from_lines(given)

    def __bool__(self) -> bool:
        return self._spec is not None

    def match(self, path: str | bytes, *, is_folder: bool) -> bool:
        """`path` starts below the top folder. What is in a folder that matches does too."""
        if self._spec is None:
            return False
        return self._spec.match_file(os.fsdecode(path) + "/" * is_folder, separators=())
