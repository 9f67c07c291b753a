"""`ndnweave fetch`."""

import signal
import sys

import click
import uvloop

from ndnweave.client.fetch import fetch
from ndnweave.client.output import is_stream
from ndnweave.daemon import lifecycle
from ndnweave.terminal.progress import progress_bar


@click.command()
@click.argument("name")
@click.option("-o", "--output", metavar="FILE", required=True, help='"-" is standard output.')
@click.option("--router", metavar="URI", help="[default: as for other NDN tools]")
@click.option("--trust", metavar="CERT", help="Accept only what this NDN certificate's key signed.")
@click.option(
    "--timeout",
    metavar="S",
    default=10.0,
    show_default=True,
    help="Give up after this long without progress.",
)
def command(name: str, output: str, router: str | None, trust: str | None, timeout: float) -> None:
    """Fetch the content NAME, decode it and check it."""
    target = sys.stdout.buffer if output == "-" else output
    with progress_bar(name, transfer=True) as update:

        def progress(written: int, size: int) -> None:
            update(completed=written, total=size)

        work = fetch(name, target, router=router, trust=trust, timeout=timeout, progress=progress)
        if output == "-" or is_stream(output):
            # A write may block, and there is nothing to clean up, so let signals end us.
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            fetched = uvloop.run(work)
        else:
            fetched = lifecycle.run(work)
    if fetched.resumed:
        click.echo(f"note: went on from {fetched.resumed:,} bytes of an earlier fetch", err=True)
    if not fetched.verified:
        click.echo("note: the publisher was not verified; see --trust", err=True)
