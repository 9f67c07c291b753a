"""Files and streams that verified bytes go to."""

import fcntl
import io
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from hashlib import sha256
from pathlib import Path
from typing import BinaryIO, cast

from ndnweave.errors import BadInput, Failure, cause_of
from ndnweave.retrieval.sink import Sink
from ndnweave.wire.manifest import Manifest


class WriteFailure(Failure):
    """The output cannot be written."""


Progress = Callable[[int, int], None]
"""Called with the bytes written so far, and the content's size."""


class FileSink(Sink):
    """Writes to a file or a stream. With `rewind`, it goes on from what the file has."""

    def __init__(self, file: BinaryIO, progress: Progress | None, *, rewind: bool = False) -> None:
        self._file, self._progress, self._rewind = file, progress, rewind
        self._size = 0
        self._takes_views = type(file) in (io.BufferedWriter, io.BufferedRandom, io.BytesIO)
        """A caller's own kind of file may count on getting bytes."""

    def start(self, manifest: Manifest | None) -> range:
        """Begin a version, and return the generations that are needed.

        What an earlier fetch left counts only as far as it matches this manifest.
        """
        if self.written and not self._rewind:
            raise Failure("it was replaced by a new version during the fetch")
        generations = self.written = 0
        if self._rewind:
            try:
                generations = self._keep_matching(manifest)
            except OSError as error:
                raise WriteFailure(f"cannot write the output: {cause_of(error)}") from None
        self._size, self.resumed = manifest.layout.size if manifest else 0, self.written
        self.write(b"")
        return range(generations, manifest.layout.generations if manifest else 0)

    def _keep_matching(self, manifest: Manifest | None) -> int:
        generations = self._file.seek(0)
        while manifest and generations < manifest.layout.generations:
            plain = self._file.read(manifest.layout.generation_bytes(generations))
            if not manifest.matches(generations, plain):
                break
            generations, self.written = generations + 1, self.written + len(plain)
        if self._file.seek(0, os.SEEK_END) > self.written:  # ext4 syncs a truncated file
            self._file.truncate(self.written)
        self._file.seek(self.written)
        return generations

    def expect(self, size: int) -> None:
        self._size = size

    def write(self, plain: bytes | memoryview) -> None:
        try:
            self._file.write(plain if self._takes_views else bytes(plain))
            self.written += len(plain)
            if self._progress:
                self._progress(self.written, self._size)
        except OSError as error:
            raise WriteFailure(f"cannot write the output: {cause_of(error)}") from None


def is_stream(path: str | os.PathLike[str]) -> bool:
    """Whether a path is written in place, like /dev/null, /dev/stdout or a pipe."""
    descriptor = os.path.abspath(path).startswith(("/dev/std", "/dev/fd/", "/proc/"))
    return descriptor or (Path(path).exists() and not os.path.isfile(path))


@contextmanager
def open_sink(
    output: str | os.PathLike[str] | BinaryIO, progress: Progress | None
) -> Iterator[FileSink]:
    """A file appears under its name only if the block ends well. Streams are written as it goes.

    Until then its verified bytes are in a hidden file beside it, from which a later fetch goes on.
    """
    if not isinstance(output, str | os.PathLike):
        yield FileSink(output, progress)
        output.flush()
    elif is_stream(output):
        with _open(Path(output), os.O_WRONLY | os.O_APPEND, "ab", output) as file:
            yield FileSink(file, progress)
    else:
        with replacing(Path(os.path.realpath(output)), output, progress) as sink:
            yield sink


@contextmanager
def replacing(
    target: Path, shown: str | os.PathLike[str], progress: Progress | None
) -> Iterator[FileSink]:
    """Write a hidden file, and rename it. If `target` is a link, the link itself is replaced."""
    digest = sha256(os.fsencode(target.name)).hexdigest()[:8]
    partial = target.with_name(f".{target.name[:50]}.{digest}.part")
    file = _open(partial, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, "r+b", shown)
    try:
        _lock(file, partial, shown)
        try:
            with suppress(FileNotFoundError):
                if stat.S_ISREG(mode := target.lstat().st_mode):
                    os.fchmod(file.fileno(), stat.S_IMODE(mode) | stat.S_IWUSR)
            yield FileSink(file, progress, rewind=True)
            file.flush()
            partial.replace(target)
        except BaseException as error:
            with suppress(OSError):
                file.flush()
            if not (kept := os.fstat(file.fileno()).st_size):
                partial.unlink(missing_ok=True)
            if not isinstance(error, WriteFailure | OSError):
                raise
            cause = str(error)
            if isinstance(error, OSError):
                cause = f"cannot write {os.fspath(shown)}: {cause_of(error)}"
            where = f"; {kept:,} bytes are in {partial}, from which the same command goes on"
            raise Failure(f"{cause}{where * bool(kept)}") from None
    finally:
        with suppress(OSError):  # it flushes again
            file.close()


def _open(path: Path, flags: int, mode: str, shown: str | os.PathLike[str]) -> BinaryIO:
    try:
        if os.fspath(shown).endswith(os.sep):
            raise OSError("it names a folder")
        return cast(BinaryIO, os.fdopen(os.open(path, flags, 0o666), mode))
    except OSError as error:
        raise BadInput(f"cannot write {os.fspath(shown)}: {cause_of(error)}") from None


def _lock(file: BinaryIO, partial: Path, shown: str | os.PathLike[str]) -> None:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        opened = os.fstat(file.fileno())
        if not os.path.samestat(opened, partial.lstat()):  # its owner has just finished
            raise BlockingIOError
    except (BlockingIOError, FileNotFoundError):
        raise Failure(f"another fetch is writing {os.fspath(shown)}") from None
    if opened.st_uid != os.geteuid() and opened.st_size:
        raise Failure(f"{partial} belongs to another user")
