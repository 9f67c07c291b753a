"""A file as a stream of chunks, decompressed according to its first bytes."""

import bz2
import gzip
import lzma
import os
import re
import sys
import zlib
from collections.abc import Callable, Generator
from io import BufferedIOBase, BufferedReader
from pathlib import Path

from ndnweave.errors import BadInput, cause_of

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

CHUNK = 1 << 16
"""The cells of a larger chunk would not stay in the processor's cache."""
_ZSTD = re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18")  # a frame, or a skippable one
_BZIP2 = re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)")


def chunks(path: Path, progress: Callable[[int, int], None] | None) -> Generator[bytes]:
    """`progress` gets the bytes read and the file's size, as stored. A pipe reports nothing."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise BadInput(f"{path}: {cause_of(error)}") from None
    with file, _decompressed(file) as stream:
        size = os.fstat(file.fileno()).st_size
        while True:
            chunk = _read(path, stream)
            if progress and file.seekable():
                progress(file.tell(), size)
            if not chunk:
                return
            yield chunk


def _decompressed(file: BufferedReader) -> BufferedIOBase:
    magic = file.peek(10)
    if magic.startswith(b"\x1f\x8b\x08"):
        return gzip.GzipFile(fileobj=file)
    if _ZSTD.match(magic):
        window = zstd.DecompressionParameter.window_log_max  # as large as `zstd --long` makes it
        return zstd.ZstdFile(file, options={window: window.bounds()[1]})
    if _BZIP2.match(magic):
        return bz2.BZ2File(file)
    if magic.startswith(b"\xfd7zXZ\0"):
        return lzma.LZMAFile(file)
    return file


def _read(path: Path, stream: BufferedIOBase) -> bytes:
    try:
        return stream.read(CHUNK)
    except EOFError:
        raise BadInput(f"{path}: the compressed file is truncated") from None
    except (OSError, zlib.error, lzma.LZMAError, zstd.ZstdError) as error:
        if isinstance(error, OSError) and error.errno:
            raise BadInput(f"{path}: {cause_of(error)}") from None
        raise BadInput(f"{path}: the compressed file is damaged ({error})") from None
