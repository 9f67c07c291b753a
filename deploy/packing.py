"""A scenario too large for one Kubernetes Secret, as compressed pieces.

`python -m ndnweave.deploy.packing FOLDER FILE [--follow]` puts them together again.
"""

import lzma
import signal
import sys
import time
from pathlib import Path

import click

from ndnweave import outputs

_PIECE_BYTES = 180_000
"""240,000 in base64, which fits the 256 KiB that `kubectl apply` takes."""
_PAUSE = 1.0
"""Seconds between two looks at the pieces, each of which reads them all."""


def pack(text: str) -> dict[str, bytes]:
    packed = lzma.compress(text.encode(), preset=2)
    return {
        f"piece-{number:04}": packed[start : start + _PIECE_BYTES]
        for number, start in enumerate(range(0, len(packed), _PIECE_BYTES))
    }


def unpack(folder: Path, target: Path, previous: bytes | None = None) -> bytes:
    """Replace `target` unless the pieces are still `previous`, and return them."""
    packed = b"".join(piece.read_bytes() for piece in sorted(folder.glob("piece-*")))
    if packed != previous:
        outputs.write_text(target, lzma.decompress(packed).decode())
    return packed


@click.command()
@click.argument("folder", type=click.Path(path_type=Path))
@click.argument("target", type=click.Path(path_type=Path))
@click.option("--follow", is_flag=True, help="Stay, and unpack again after each change.")
def main(folder: Path, target: Path, follow: bool) -> None:
    """Unpack the pieces in FOLDER to TARGET."""
    # A container's first process gets only the signals that it handles.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    packed, has_logged = None, False
    while True:
        try:
            packed, has_logged = unpack(folder, target, packed), False
        except (OSError, lzma.LZMAError) as error:
            # Secrets change one by one, and pieces of two versions fail the checksum.
            if not follow:
                raise click.ClickException(f"cannot unpack {folder}: {error}") from None
            if not has_logged:
                click.echo(f"cannot unpack {folder} yet, so {target} stays: {error}", err=True)
            has_logged = True
        if not follow:
            return
        time.sleep(_PAUSE)


if __name__ == "__main__":
    main()
