"""`ndnweave fetch`."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

import click

from ndnweave import daemon
from ndnweave.client.fetch import fetch
from ndnweave.client.output import Progress


@contextmanager
def _progress_bar(name: str) -> Iterator[Progress | None]:
    if not sys.stderr.isatty():
        yield None
        return
    from rich import console, progress

    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.DownloadColumn(),
        progress.TransferSpeedColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
        console=console.Console(stderr=True),
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(name, total=None)
        yield lambda written, size: bar.update(task, completed=written, total=size)


@click.command()
@click.argument("name")
@click.option("-o", "--output", metavar="FILE", required=True, help='"-" is standard output.')
@click.option("--router", metavar="URI", help="[default: as for other NDN tools]")
@click.option(
    "--timeout",
    metavar="S",
    default=10.0,
    show_default=True,
    help="Give up after this long without progress.",
)
def command(name: str, output: str, router: str | None, timeout: float) -> None:
    """Fetch the content NAME, decode it and check it."""
    target = sys.stdout.buffer if output == "-" else output
    with _progress_bar(name) as progress:
        daemon.run(fetch(name, target, router=router, timeout=timeout, progress=progress))
