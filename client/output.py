"""Files and streams that verified bytes go to."""

import fcntl
import io
import os
import stat
from collections.abc import Callable, Iterator, Sequence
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
Find = Callable[[Manifest, int], bytes | None]
"""Gives a generation from some local file, if one has it."""


class FileSink(Sink):
    """Writes to a file or a stream. With `rewind`, it keeps the generations that the file has."""

    def __init__(self, file: BinaryIO, progress: Progress | None, *, rewind: bool = False) -> None:
        self._file, self._progress, self._rewind = file, progress, rewind
        self._size = 0
        self._takes_views = type(file) in (io.BufferedWriter, io.BufferedRandom, io.BytesIO)
        """A caller's own kind of file may count on getting bytes."""
        self._gathered: tuple[Manifest | None, Sequence[int]] | None = None
        self._places: Iterator[int] | None = None
        """Where each generation goes, unless they follow each other."""

    @property
    def partial_bytes(self) -> int:
        return self._file.seek(0, os.SEEK_END) if self._rewind and not self.written else 0

    def gather(self, manifest: Manifest | None, find: Find | None = None) -> Sequence[int]:
        """Make the file hold the generations that are at hand, and return the others. What it has
        counts only as far as it matches. This may be slow, so a thread may call it before `start`.
        """
        self.written = self.resumed = self.reused = 0
        try:
            if (length := self._file.seek(0, os.SEEK_END)) > (size := _size_of(manifest)):
                self._file.truncate(size)  # only then, since ext4 syncs a truncated file
            lacking: Sequence[int] = range(manifest.layout.generations if manifest else 0)
            if manifest and (length or find):
                lacking = [n for n in lacking if not self._has(manifest, n, length, find)]
        except OSError as error:
            raise WriteFailure(f"cannot write the output: {cause_of(error)}") from None
        self.written, self._gathered = self.resumed + self.reused, (manifest, lacking)
        return lacking

    def start(self, manifest: Manifest | None) -> Sequence[int]:
        if self.written and not self._rewind:
            raise Failure("it was replaced by a new version during the fetch")
        wanted: Sequence[int] = range(manifest.layout.generations if manifest else 0)
        if self._rewind:
            known, wanted = self._gathered or (None, ())
            if not (known and manifest and known.wire == manifest.wire):
                wanted = self.gather(manifest)
            stride, first = manifest.layout.stride if manifest else 0, wanted[0] if wanted else 0
            self._gathered, self._places = None, (number * stride for number in wanted)
            if not wanted or wanted[-1] - first < len(wanted):
                wanted, self._places = range(first, first + len(wanted)), None
            self._file.seek(first * stride)
        self._size = _size_of(manifest)
        self.write(b"")
        return wanted

    def expect(self, size: int) -> None:
        self._size = size

    def write(self, plain: bytes | memoryview) -> None:
        try:
            if self._places and plain:
                self._file.seek(next(self._places))
            self._file.write(plain if self._takes_views else bytes(plain))
            self.written += len(plain)
            if self._progress:
                self._progress(self.written, self._size)
        except OSError as error:
            raise WriteFailure(f"cannot write the output: {cause_of(error)}") from None

    def _has(self, manifest: Manifest, generation: int, length: int, find: Find | None) -> bool:
        start = generation * manifest.layout.stride
        if start + (size := manifest.layout.generation_bytes(generation)) <= length:
            self._file.seek(start)
            if manifest.matches(generation, self._file.read(size)):
                self.resumed += size
                return True
        if plain := find and find(manifest, generation):
            self._file.seek(start)
            self.reused += self._file.write(plain)
        return bool(plain)


def _size_of(manifest: Manifest | None) -> int:
    return manifest.layout.size if manifest else 0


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
    target: Path, shown: str | os.PathLike[str], progress: Progress | None, mode: int | None = None
) -> Iterator[FileSink]:
    """Write a hidden file, and rename it. If `target` is a link, the link itself is replaced. With
    no `mode`, it takes that of the file that it replaces."""
    flags, partial = os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, partial_of(target)
    file = _open(partial, flags, "r+b", shown, 0o666 if mode is None else 0o600)
    try:
        _lock(file, partial, shown)
        try:
            with suppress(FileNotFoundError):
                if mode is None and stat.S_ISREG(before := target.lstat().st_mode):
                    mode = stat.S_IMODE(before)
            if mode is not None:
                os.fchmod(file.fileno(), mode | stat.S_IRUSR | stat.S_IWUSR)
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


def partial_of(target: Path) -> Path:
    digest = sha256(os.fsencode(target.name)).hexdigest()[:8]
    return target.with_name(f".{target.name[:50]}.{digest}.part")


def _open(
    path: Path, flags: int, mode: str, shown: str | os.PathLike[str], permissions: int = 0o666
) -> BinaryIO:
    try:
        if os.fspath(shown).endswith(os.sep):
            raise OSError("it names a folder")
        return cast(BinaryIO, os.fdopen(os.open(path, flags, permissions), mode))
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
