"""Where verified bytes go."""

import os
import secrets
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ndnweave.errors import BadInput, Failure, cause_of

Progress = Callable[[int, int], None]
"""Called with the bytes written so far, and the content's size."""


class Sink:
    def __init__(self, file: BinaryIO, progress: Progress | None, *, rewind: bool = False) -> None:
        self._file = file
        self._progress = progress
        self._rewind = rewind
        self._size = self.written = 0

    def start(self, size: int) -> None:
        """Begin a version. If an earlier one was begun, none of it may remain."""
        if self.written:
            if not self._rewind:
                raise Failure("it was replaced by a new version during the fetch")
            self._file.seek(0)
            self._file.truncate()
        self._size, self.written = size, 0
        self.write(b"")

    def expect(self, size: int) -> None:
        self._size = size

    def write(self, plain: bytes) -> None:
        self._file.write(plain)
        self.written += len(plain)
        if self._progress:
            self._progress(self.written, self._size)


def is_stream(path: str | os.PathLike[str]) -> bool:
    """Whether a path is written in place, like /dev/null, /dev/stdout or a pipe."""
    descriptor = os.path.abspath(path).startswith(("/dev/std", "/dev/fd/", "/proc/"))
    return descriptor or (Path(path).exists() and not os.path.isfile(path))


@contextmanager
def open_sink(
    output: str | os.PathLike[str] | BinaryIO, progress: Progress | None
) -> Iterator[Sink]:
    """A file appears under its name only if the block ends well. Streams are written as it goes."""
    if not isinstance(output, str | os.PathLike):
        yield Sink(output, progress)
        output.flush()
    elif is_stream(output):
        with _create(Path(output), "ab", output) as file:
            yield Sink(file, progress)
    else:
        target = Path(os.path.realpath(output))
        partial = target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.part")
        try:
            with _create(partial, "xb", output) as file:
                with suppress(FileNotFoundError):
                    os.fchmod(file.fileno(), stat.S_IMODE(target.stat().st_mode))
                yield Sink(file, progress, rewind=True)
            partial.replace(target)
        finally:
            with suppress(OSError):
                partial.unlink()


def _create(path: Path, mode: str, shown: str | os.PathLike[str]) -> BinaryIO:
    try:
        if os.fspath(shown).endswith(os.sep):
            raise OSError("it names a folder")
        file: BinaryIO = path.open(mode)  # type: ignore[assignment]
    except OSError as error:
        raise BadInput(f"cannot write {os.fspath(shown)}: {cause_of(error)}") from None
    return file
