"""Chunks of bytes as blocks of whole lines of text."""

import codecs
import io
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ndnweave.testbed.traces.reading import Reading

_LONGEST_LINE = 1 << 20
"""Characters, so that a file with no line ends is refused before it fills memory."""
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# From the surrogates that stand for bytes which are not UTF-8.
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


class TextBlock(NamedTuple):
    """Consecutive whole lines of a text file."""

    line: int
    """The number of the first line."""
    text: str
    """Each line ends with a line feed."""

    def lines(self) -> list[str]:
        return self.text.split("\n")[:-1]

    def numbered(self) -> Iterator[tuple[int, str]]:
        return enumerate(self.lines(), self.line)


def marked_encoding(head: bytes) -> str | None:
    return next((name for mark, name in _MARKS if head.startswith(mark)), None)


def text_blocks(
    chunks: Iterable[bytes], encoding: str | None, reading: Reading
) -> Iterator[TextBlock]:
    """Reads any line endings. With no `encoding`, the text is UTF-8, or else Windows-1252."""
    errors = "strict" if encoding else "surrogateescape"
    decoder = io.IncrementalNewlineDecoder(
        codecs.getincrementaldecoder(encoding or "utf-8-sig")(errors), translate=True
    )
    line, rest = 1, ""
    try:
        for chunk in chunks:
            text, end, rest = (rest + decoder.decode(chunk)).rpartition("\n")
            if end:
                yield TextBlock(line, _repaired(text + end, reading))
                line += text.count("\n") + 1
            if len(rest) > _LONGEST_LINE:
                raise reading.error(line, "it is over a million characters long")
        rest += decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        line += error.object[: error.start].decode(error.encoding, "replace").count("\n")
        raise reading.error(line, f"the {encoding} text is damaged or truncated") from None
    if rest := rest.removesuffix("\n").rstrip("\x1a"):  # DOS's mark for the end of a file
        yield TextBlock(line, _repaired(rest + "\n", reading))


def _repaired(text: str, reading: Reading) -> str:
    if not text.isascii():
        try:
            text.encode()
        except UnicodeEncodeError:
            reading.note("some bytes are not UTF-8, and were read as Windows-1252")
            return text.translate(_WINDOWS_1252)
    return text
